"""The points among which new runs are picked."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.designs.columns import as_columns
from llhd.designs.constrained import Condition, allowed_points, meets
from llhd.gp.analysis.failures import safe_places
from llhd.gp.analysis.input_law import InputLaw
from llhd.gp.predictors.fitted import FittedGP

#: The points that candidates are drawn from, and the candidates for each run asked for.
POOL = 40_000
CANDIDATES = 8
#: The most candidates that are compared in one covariance matrix.
CELL = 2500


class Candidates(NamedTuple):
    #: In the design's unit cube, in the user's units, and as the kernel sees them.
    cube: Tensor
    points: Tensor
    unit: Tensor
    #: The share of the inputs' distribution that each stands for.
    mass: Tensor

    def at(self, rows: Tensor) -> Candidates:
        return Candidates(*(part[rows.to(part.device)] for part in self))


def is_met(fitted: FittedGP, where: Condition | None, points: Tensor) -> Tensor:
    if where is None or not len(points):
        return torch.ones_like(points[:, 0]).bool()
    space = fitted.encoding.space
    return torch.from_numpy(meets(where, space, as_columns(space, points.cpu().numpy()))).to(
        points.device
    )


def find_candidates(
    fitted: FittedGP,
    errors: Callable[[Tensor], Tensor],
    n: int,
    rng: np.random.Generator,
    where: Condition | None,
    keep_to_runs: bool,
) -> Candidates:
    """New points where runs do not fail, and more where the squared ``errors`` are large."""
    count = max(CELL, CANDIDATES * n)
    size = max(POOL, 2 * count)
    space = fitted.encoding.space
    is_safe = safe_places(fitted.encoding, fitted.listed.points, fitted.outputs.isnan().any(0), rng)

    def allowed(found: Candidates) -> Candidates:
        return (
            found.at(is_safe(found.unit) & is_met(fitted, where, found.points))
            if len(found.cube)
            else found
        )

    if keep_to_runs and fitted.predictor.extrapolation is not None:
        pool = allowed(_like_runs(fitted, size, rng))
        found = pool.at(torch.arange(min(count, len(pool.cube)), device=CPU))
    else:
        even = (
            rng.random((size, space.d))
            if where is None
            else allowed_points(where, space, n, size, rng)
        )
        cube = torch.from_numpy(even)
        found = pool = allowed(
            _at(fitted, cube, fitted.encoding.from_cube(cube), torch.ones_like(cube[:, 0]))
        )
        # Resample in rounds, to find a peak or a kink that is smaller than the pool's spacing.
        reach = min(0.05, size ** (-1 / space.d) / 2)
        for wanted in (size // 3, size // 3, count):
            if len(found.cube):
                found = allowed(
                    _resampled(fitted, found, errors(found.unit).sqrt(), wanted, reach, rng)
                )
            reach = 0.7 * reach
    found = _new(fitted, found)
    if len(found.cube) < 2 * n:  # few distinct points, or a thin region
        found = _new(fitted, pool)
    if len(found.cube) < n:
        remedy = (
            "give where=, or the bounds of the space" if keep_to_runs else f"ask for fewer than {n}"
        )
        raise ValueError(
            f"only {len(found.cube)} points were found that are allowed, have not been run and are "
            f"unlikely to fail; {remedy}"
        )
    return found


def _at(fitted: FittedGP, cube: Tensor, points: Tensor, mass: Tensor) -> Candidates:
    return Candidates(cube, points, fitted.encoding(points), mass.to(points.device))


def _like_runs(fitted: FittedGP, count: int, rng: np.random.Generator) -> Candidates:
    """Candidates that are distributed like the runs.

    They are never moved, so ``cube`` is unused.
    """
    points = InputLaw(fitted, rng).sample(count, rng)
    found = _at(fitted, points.cpu(), points, torch.ones_like(points[:, 0]))
    assert fitted.predictor.extrapolation is not None
    return found.at(fitted.predictor.extrapolation(found.unit) == 0)


def _resampled(
    fitted: FittedGP,
    old: Candidates,
    need: Tensor,
    count: int,
    reach: float,
    rng: np.random.Generator,
) -> Candidates:
    """Points at a density in proportion to ``need``, each within ``reach`` of an old one."""
    density = (old.mass * need.clamp(min=1e-100)).to(CPU)
    expected = count * density / density.sum()
    draws = torch.arange(count, device=CPU, dtype=torch.float64) + rng.random()
    parents = torch.searchsorted(expected.cumsum(0), draws).clamp(max=len(expected) - 1)
    moved = old.cube[parents] + torch.from_numpy(
        rng.uniform(-reach, reach, (count, old.cube.shape[1]))
    )
    moved = (1 - (1 - moved.abs()).abs()).clamp(2.0**-53, 1 - 2.0**-53)  # mirrored at the faces
    mass = (old.mass.to(CPU) / expected)[parents]
    return _at(fitted, moved, fitted.encoding.from_cube(moved), mass)


def _new(fitted: FittedGP, candidates: Candidates) -> Candidates:
    """The candidates that repeat neither a run nor each other, as integers and categories can."""
    runs = fitted.encoding(fitted.listed.points)
    both = torch.cat([runs, candidates.unit]).cpu().numpy()
    first = np.unique(both, axis=0, return_index=True)[1]
    return candidates.at(torch.from_numpy(np.sort(first[first >= len(runs)]) - len(runs)))
