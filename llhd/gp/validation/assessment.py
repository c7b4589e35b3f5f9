"""What to expect of a fitted emulator at new points."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp.predictors.fitted import Assessment, FittedGP
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.statistics import rms
from llhd.gp.validation import calibration, leave_one_out

#: The number of roughest runs that are checked, and the factor by which leave-one-out overstates
#: their error.
EXTREMES = 2000
HOLE = 1.5
#: By how much a std that holds 96% of the errors usually exceeds their root mean square.
CAUTION = 1.5


class Findings(NamedTuple):
    """What validation returns: a predictor with calibrated intervals, and what to expect of it."""

    predictor: TwoLevelGP
    assessment: Assessment


def describe(found: Assessment | None) -> dict[str, Any]:
    if found is None:
        return {"accuracy": None, "doubt": None}
    accuracy = {"rmse": found.rmse, "coverage": found.coverage, "like runs": found.like_runs}
    return {"accuracy": accuracy, "doubt": found.caveat}


def rebuild(header: dict[str, Any]) -> Assessment | None:
    """None for a model that was never judged."""
    accuracy = header.get("accuracy")
    if not accuracy:
        return None
    figures = accuracy["rmse"], accuracy["coverage"]
    return Assessment(*figures, header.get("doubt"), like_runs=accuracy.get("like runs", False))


def from_held_out(
    fitted: FittedGP,
    rows: Tensor,
    errors: Tensor,
    std: Tensor,
    rng: np.random.Generator,
    count: int,
    typical: bool = True,
) -> Assessment:
    """Extrapolate held-out errors, with calibrated stds, to ``count`` new points.

    If the held-out runs are not ``typical`` of new points, the RMSE is at least what the std
    implies.
    """
    elsewhere = fitted.predict(fitted.encoding.uniform(count, rng), std=True, noise=True)[1]
    rmse = calibration.expected_rmse(errors, std, elsewhere)
    coverage = calibration.coverage(errors, std).nan_to_num(0.0)
    found = Assessment(rmse.tolist(), coverage.tolist(), held_out=(rows, errors, std))
    return found if typical else found.at_least(rms(elsewhere) / CAUTION)


def like_the_runs(rows: Tensor, errors: Tensor, std: Tensor) -> Assessment:
    """The assessment for new points that are distributed like the held-out runs."""
    figures = rms(errors), calibration.coverage(errors, std)
    rmse, coverage = (part.nan_to_num(0.0).tolist() for part in figures)
    return Assessment(rmse, coverage, held_out=(rows, errors, std), like_runs=True)


def with_extremes(found: Findings, draft: FittedGP, unit: Tensor) -> Findings:
    """Raise the RMSE to what the roughest runs alone add, given all runs' points.

    Among very many runs, a sample misses the few peaks that make nearly all of the error.
    """
    fitted = replace(draft, predictor=found.predictor)
    roughness = fitted.local_gp.roughness(unit) if len(unit) > 3 * EXTREMES else None
    if roughness is None:
        return found
    z = fitted.transform(fitted.outputs)
    derivative = fitted.transform.derivative(z)
    size = (derivative * roughness.sqrt()).where(~z.isnan(), 0.0)
    rows = size.topk(max(50, EXTREMES // len(size)), dim=1).indices.unique()
    errors = leave_one_out.errors_at(fitted, rows)[0].nan_to_num(0.0)
    least = rms(errors) * (len(rows) / (~z.isnan()).sum(1)).sqrt() / HOLE
    return found._replace(assessment=found.assessment.at_least(least))


def with_coarse_error(found: Findings, draft: FittedGP, unit: Tensor) -> Findings:
    """Add the part of the coarse emulator's error that the fine runs at ``unit`` cannot show.

    A fine run that is also a coarse run meets none of that error, though a new point does.
    """
    fitted, rng = replace(draft, predictor=found.predictor), np.random.default_rng(0)
    assert fitted.coarse is not None
    new = fitted.encoding(fitted.encoding.uniform(2000, rng))
    some = unit[:: -(-len(unit) // 2000)]
    at_runs, elsewhere = (rms(_coarse_std(fitted, own)) for own in (some, new))
    unseen = (1 - (at_runs / elsewhere) ** 2).nan_to_num(0.0).clamp(min=0).sqrt()
    error = gain_of_coarse(fitted, new) * fitted.coarse.rmse * noiseless_share(fitted.coarse, rng)
    rmse = torch.hypot(error.new_tensor(found.assessment.rmse), unseen * error)
    return found._replace(assessment=found.assessment.at_least(rmse))


def _coarse_std(fitted: FittedGP, unit: Tensor) -> Tensor:
    assert fitted.predictor.coarse is not None
    std = fitted.predictor.coarse.predict(unit, std=True, noise=False)[1]
    assert std is not None
    return std


def gain_of_coarse(fitted: FittedGP, unit: Tensor) -> Tensor:
    """The RMS derivative ``(K,)`` of each output by the coarse one, both in the user's units."""
    own = fitted.predictor
    assert own.coarse is not None and own.link is not None
    coarse = own.coarse.predict(unit, std=False, noise=False)[0]
    moved = own.link(own.transform, coarse, torch.ones_like(coarse))[1]
    z = own.moments(unit, std=False, noise=False, blend=False).mean
    return rms(moved * own.transform.derivative(z))


def noiseless_share(fitted: FittedGP, rng: np.random.Generator) -> Tensor:
    """The factor ``(K,)`` that takes the simulator's noise out of an RMSE."""
    points = fitted.encoding.uniform(500, rng)
    plain, noisy = (rms(fitted.predict(points, std=True, noise=own)[1]) for own in (False, True))
    return (plain / noisy).nan_to_num(1.0)


def rmse_over_space(fitted: FittedGP, rng: np.random.Generator) -> Tensor:
    """The RMSE ``(K,)`` that the model's own std implies over the whole space."""
    return (
        rms(fitted.predict(fitted.encoding.uniform(2000, rng), std=True, noise=True)[1]) / CAUTION
    )
