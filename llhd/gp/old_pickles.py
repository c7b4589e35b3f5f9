"""A model that was pickled attribute by attribute, before pickles had a version."""

from __future__ import annotations

from typing import Any

import torch

from llhd.gp.predictors.fitted import FittedGP, ListedRuns
from llhd.gp.predictors.parts import Parts
from llhd.gp.validation import assessment


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The module's attributes, with those of the fit gathered into a ``FittedGP``."""
    modules, buffers = state["_modules"], state["_buffers"]
    header = {"accuracy": state.pop("_accuracy"), "doubt": state.pop("_doubt", None)}
    found = assessment.rebuild(header)
    held_out = state.pop("held_out", None)
    state["_assessment"] = found and found._replace(held_out=held_out)
    y, names = buffers.pop("y"), state.pop("names")
    if y is None:
        return state | {"_fitted": None}

    layer = modules.pop("layer")
    state.pop("overall", None)
    gain = buffers.pop("_gain", torch.ones_like(layer.pooled))
    exact = state.pop("_exact", False)
    parts = Parts(modules.pop("transform"), modules.pop("overall", None), layer, gain, exact)
    runs = None
    if "_points" in buffers:
        runs = ListedRuns(*(buffers.pop(name) for name in ("_points", "_site", "_first")))
    modules["_fitted"] = FittedGP(modules["encoding"], parts, y, names, state["plan"], runs)
    return state
