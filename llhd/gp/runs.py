"""A simulator's runs as they come into an ``Emulator``."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.designs.auto import CheckedDesign
from llhd.designs.base import Design
from llhd.gp import exact_fit
from llhd.gp.encoding import Encoding
from llhd.space import Space

FEW_RUNS = 10


def read_runs(encoding: Encoding, x: Any) -> Tensor:
    if isinstance(x, (list, tuple)) and any(isinstance(part, Design) for part in x):
        return torch.cat([read_runs(encoding, part) for part in x])
    return encoding.read(x.table() if isinstance(x, Design) else x, "x").detach().clone()


def lattice_of(plan: Design | None) -> RepeatedDesign | None:
    core = plan.repeated if isinstance(plan, CheckedDesign) else plan
    return core if isinstance(core, RepeatedDesign) else None


def shared_lattice(plan: Design | None, space: Space) -> RepeatedDesign | None:
    """The repeated design whose windows can share factors, if the runs are too many to be exact."""
    core = lattice_of(plan)
    if core is None or len(core) <= exact_fit.EXACT_MEAN or core.space != space:
        return None
    # Windows that are huge, or nearly all different, are better made as for scattered runs.
    return core if core.window <= 2000 and core.d <= 8 else None


def warn_of_runs(encoding: Encoding, points: Tensor, values: Tensor) -> None:
    outside = encoding.count_outside(points)
    if outside:
        warnings.warn(
            f"{outside} of {len(points)} runs lie outside the bounds of the space; they are used, "
            "but check the units, or widen the bounds",
            stacklevel=5,
        )
    fewest = int((~values.isnan()).sum(0).min())
    if fewest < FEW_RUNS:
        warnings.warn(
            f"{fewest} runs are too few to judge an emulator's error; give at least {FEW_RUNS}",
            stacklevel=5,
        )
