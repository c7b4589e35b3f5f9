"""An ``Emulator``'s fit as plain data, with its runs and any coarse fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from llhd._storage.plans import describe_plan, rebuild_plan
from llhd.designs.base import Design
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import read_runs
from llhd.gp.fitting import route
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Hyperparameters
from llhd.gp.predictors import storage
from llhd.gp.predictors.fitted import FittedGP, ListedRuns, Searched
from llhd.gp.predictors.storage import Record
from llhd.gp.validation import assessment
from llhd.gp.windows.lattice import GridWindows


def describe(fitted: FittedGP) -> Record:
    """The record of a fit.

    The caller adds its space and its plan; a coarse fit's plan is included.
    """
    header, arrays = storage.describe(fitted.predictor)
    header["outputs"] = [{"name": name} for name in fitted.names]
    arrays["y"] = fitted.y
    if not isinstance(fitted.local_gp.windows, GridWindows):
        arrays["points"] = fitted.listed.points
    if fitted.listed.stds is not None:
        arrays["stds"] = fitted.listed.stds
    if fitted.searched is not None:
        kernels = list(map(_describe_candidate, fitted.searched.candidates))
        header["searched"] = fitted.searched._replace(candidates=kernels)._asdict()
    if fitted.coarse is not None:
        coarse = describe(fitted.coarse)
        if "points" not in coarse[1]:
            coarse[0]["plan"] = describe_plan(fitted.coarse.plan)
        more_header, more_arrays = storage.nested(coarse, "coarse")
        header |= more_header
        arrays |= more_arrays
    return header, arrays


def rebuild(
    header: dict[str, Any], arrays: dict[str, torch.Tensor], encoding: Encoding, plan: Design | None
) -> FittedGP:
    plan = rebuild_plan(header["plan"]) if header.get("plan") else plan
    y = arrays["y"]
    names = tuple(output["name"] for output in header["outputs"])
    points = arrays["points"] if "points" in arrays else read_runs(encoding, plan or ())
    if y.numel() != len(points) * len(names):
        raise ValueError("its outputs do not match its runs")
    coarse = None
    if "coarse" in header:
        coarse = rebuild(*storage.unnested((header, arrays), "coarse"), encoding, None)
    sites = Replicates(encoding(points), y.view(len(y), -1).T, merge="points" in arrays)
    below = None if coarse is None else coarse.predictor
    predictor = storage.rebuild(header, arrays, sites, route.lattice_of(plan), below)
    runs = ListedRuns(points, sites.site, sites.first, arrays.get("stds"))
    searched = None
    if "searched" in header:
        searched = Searched(**header["searched"])
        searched = searched._replace(candidates=list(map(_candidate, searched.candidates)))
    found = assessment.rebuild(header)
    return FittedGP(encoding, predictor, y, names, plan, runs, coarse, found, searched)


def _describe_candidate(candidate: Candidate) -> dict[str, Any]:
    hyper = {name: part.tolist() for name, part in candidate.hyper._asdict().items()}
    return candidate._asdict() | {"hyper": hyper}


def _candidate(described: dict[str, Any]) -> Candidate:
    hyper = {name: np.array(part, float) for name, part in described["hyper"].items()}
    return Candidate(**described)._replace(hyper=Hyperparameters(**hyper))
