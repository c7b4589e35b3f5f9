"""What to expect of a fitted emulator at new points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.statistics import rms
from llhd.gp.validation import calibration, leave_one_out

#: The roughest runs that are all looked at, and how much leaving one out overstates its error.
EXTREMES = 2000
HOLE = 1.5
#: By how much a std that holds 96% of the errors usually exceeds their root mean square.
CAUTION = 1.5


class Assessment(NamedTuple):
    """The lists have an entry per output, as in ``Accuracy``."""

    rmse: list[float]
    coverage: list[float]
    #: Why the errors at new points may be larger than the runs show.
    doubt: str | None = None
    #: Runs, their errors and their stds, for a plot just after the fit. They are not saved.
    held_out: tuple[Tensor, Tensor, Tensor] | None = None
    #: Whether new points are taken to be like the runs, and not to fill the space.
    like_runs: bool = False

    def at_least(self, rmse: Tensor) -> Assessment:
        return self._replace(rmse=rmse.maximum(rmse.new_tensor(self.rmse)).tolist())


def describe(found: Assessment | None) -> dict[str, Any]:
    if found is None:
        return {"accuracy": None, "doubt": None}
    accuracy = {"rmse": found.rmse, "coverage": found.coverage, "like runs": found.like_runs}
    return {"accuracy": accuracy, "doubt": found.doubt}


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
    """Carry errors with calibrated stds over to ``count`` new points.

    Unless those runs are ``typical`` of new points, they cannot show that the std is too large.
    """
    elsewhere = fitted.predict(fitted.encoding.uniform(count, rng), std=True, noise=True)[1]
    rmse = calibration.expected_rmse(errors, std, elsewhere)
    coverage = calibration.coverage(errors, std).nan_to_num(0.0)
    found = Assessment(rmse.tolist(), coverage.tolist(), held_out=(rows, errors, std))
    return found if typical else found.at_least(rms(elsewhere) / CAUTION)


def like_the_runs(rows: Tensor, errors: Tensor, std: Tensor) -> Assessment:
    """At new points that lie as the held-out runs do."""
    figures = rms(errors), calibration.coverage(errors, std)
    rmse, coverage = (part.nan_to_num(0.0).tolist() for part in figures)
    return Assessment(rmse, coverage, held_out=(rows, errors, std), like_runs=True)


def with_extremes(found: Assessment, fitted: FittedGP, unit: Tensor) -> Assessment:
    """Raise the RMSE to what the roughest runs alone add, given all runs' points.

    Among very many runs, a sample misses the few peaks that make nearly all of the error.
    """
    roughness = fitted.local_gp.roughness(unit) if len(unit) > 3 * EXTREMES else None
    if roughness is None:
        return found
    z = fitted.transform(fitted.outputs)
    slope = fitted.transform.slope(z)
    size = (slope * roughness.sqrt()).where(~z.isnan(), 0.0)
    rows = size.topk(max(50, EXTREMES // len(size)), dim=1).indices.unique()
    errors = leave_one_out.errors_at(fitted, rows)[0].nan_to_num(0.0)
    return found.at_least(rms(errors) * (len(rows) / (~z.isnan()).sum(1)).sqrt() / HOLE)


def noiseless_share(fitted: FittedGP, rng: np.random.Generator) -> Tensor:
    """The factor ``(K,)`` that takes the simulator's noise out of an RMSE."""
    points = fitted.encoding.uniform(500, rng)
    plain, noisy = (rms(fitted.predict(points, std=True, noise=own)[1]) for own in (False, True))
    return (plain / noisy).nan_to_num(1.0)


def doubt_over_space(fitted: FittedGP, rng: np.random.Generator) -> Tensor:
    """The RMSE ``(K,)`` that the model's own std implies over the whole space."""
    return (
        rms(fitted.predict(fitted.encoding.uniform(2000, rng), std=True, noise=True)[1]) / CAUTION
    )
