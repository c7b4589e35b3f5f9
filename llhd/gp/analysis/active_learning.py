"""Where to run next: the batch that takes most from the emulator's squared error.

A stationary GP's variance knows where runs are sparse, and leave-one-out errors know where the
simulator is rough. Their product is the error to expect. Candidates are drawn where it is large,
and each pick is the one that would lower it most over all candidates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._checks import CPU, as_count
from llhd._memory import chunk_size, require_memory
from llhd.gp import linalg
from llhd.gp.analysis.failures import safe_places
from llhd.gp.analysis.joint_posterior import ROUNDING, nearest_to
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.statistics import spread
from llhd.gp.validation.leave_one_out import errors_at
from llhd.gp.windows.kdtree import compact_blocks

#: The uniform points that candidates are drawn from, and the candidates for each run asked for.
POOL = 40_000
CANDIDATES = 8
#: The most candidates that are weighed against each other, and the runs that they are given.
CELL = 2500
KNOWN = 2000
#: The most runs whose leave-one-out errors are looked at, and how many tell a point's roughness.
CHECKED = 50_000
NEIGHBOURS = 6
#: Roughness is at least this share of the median one, since smooth places can hide detail.
FLOOR = 0.3
#: A new run counts as noisy by this share of the typical variance. Without that, one right beside
#: an old run would seem to tell a slope.
DOUBT = 0.05
#: Picks keep this share of their local spacing apart, even where noise would favour repeats.
APART = 0.4


class Candidates(NamedTuple):
    #: In the design's unit cube, and as the kernel sees them.
    cube: Tensor
    unit: Tensor
    #: The share of the inputs' distribution that each stands for.
    mass: Tensor

    def at(self, rows: Tensor) -> Candidates:
        return Candidates(*(part[rows.to(part.device)] for part in self))


class ErrorMap:
    """The squared error to expect, summed over the outputs in units of their variances."""

    def __init__(self, fitted: FittedGP, rmse: Tensor, rng: np.random.Generator) -> None:
        from scipy.spatial import KDTree

        y = fitted.outputs
        self.predictor = fitted.predictor
        self.spread = spread(y).clamp(min=1e-300)[:, None]
        hardest = int((rmse / self.spread[:, 0]).argmax())
        k = self.predictor.kernel_rows()[hardest]
        self.covariance: Covariance = fitted.local_gp.covariance[k : k + 1]
        self.runs = fitted.encoding(fitted.listed.points[fitted.listed.first])
        self.scaled_runs = self.scaled(self.runs)

        rows = fitted.listed.first[
            fitted.listed.first.new_tensor(rng.permutation(len(self.runs))[:CHECKED])
        ]
        errors, std = errors_at(fitted, rows)
        found, expected = ((part / self.spread).square().nansum(0) for part in (errors, std))
        usable = expected > 0
        scores = (found / expected).where(usable, 1.0)
        self.scores = scores + FLOOR * scores.median()
        self.tree = KDTree(self.scaled(fitted.encoding(fitted.listed.points[rows])).cpu().numpy())

    def scaled(self, unit: Tensor) -> Tensor:
        return self.covariance.coordinates(unit - 0.5)[0]

    def roughness(self, unit: Tensor) -> Tensor:
        """The factor on the variance, from the nearest runs' leave-one-out errors."""
        ranks = range(1, min(NEIGHBOURS, len(self.scores)) + 1)
        distance, nearest = self.tree.query(self.scaled(unit).cpu().numpy(), ranks, eps=0.5)
        weights = unit.new_tensor(distance).clamp(min=1e-100) ** -2
        return (weights * self.scores[nearest]).sum(1) / weights.sum(1)

    def __call__(self, unit: Tensor) -> Tensor:
        step = chunk_size(unit.device, len(self.spread) + unit.shape[1], 2**21)
        return self.roughness(unit) * torch.cat(list(map(self._variance, unit.split(step))))

    def _variance(self, unit: Tensor) -> Tensor:
        std = self.predictor.predict(unit, std=True, noise=False)[1]
        assert std is not None
        return (std / self.spread).square().sum(0)


@torch.inference_mode(False)
@torch.no_grad()
def suggest(fitted: FittedGP, rmse: Tensor, n: int, seed: int) -> Tensor:
    """Points ``(n, d)`` of the design's unit cube, the most useful first."""
    n = as_count(n, "n")
    # A new stream once runs are added, or the same candidates would come up again.
    rng = np.random.default_rng([as_count(seed, "seed", 0), fitted.outputs.shape[1]])
    needed = 100 * CANDIDATES * n * len(fitted.encoding.inputs)
    require_memory(needed, f"suggesting {n:,} runs", "ask for fewer at a time", fitted.y.device)
    errors = ErrorMap(fitted, rmse, rng)
    candidates = _candidates(fitted, errors, n, rng)
    squares = errors(candidates.unit) * candidates.mass
    squares = squares / squares.max() if squares.max() > 0 else candidates.mass
    cells = compact_blocks(errors.scaled(candidates.unit), CELL)
    spacing = (candidates.mass / candidates.mass.mean() / n) ** (1 / fitted.encoding.space.d)
    gains = []
    rows = []
    for cell in cells:
        share = n if len(cells) == 1 else math.ceil(2 * n * len(cell) / len(squares))
        own = candidates.unit[cell], squares[cell], APART * spacing[cell]
        gain, picked = _greedy(errors, *own, min(share, len(cell)))
        gains.append(gain.cummin(0).values)  # so that a cell's picks are taken in their order
        rows.append(cell[picked])
    best = torch.cat(gains).argsort(descending=True, stable=True)[:n]
    return candidates.at(torch.cat(rows)[best]).cube


def _encoded(fitted: FittedGP, cube: Tensor) -> Tensor:
    return fitted.encoding(fitted.encoding.from_cube(cube))


def _candidates(fitted: FittedGP, errors: ErrorMap, n: int, rng: np.random.Generator) -> Candidates:
    """New points where runs do not fail, and more of them where the error is large."""
    count = max(CELL, CANDIDATES * n)
    d = fitted.encoding.space.d
    is_safe = safe_places(fitted.encoding, fitted.listed.points, fitted.outputs.isnan().any(0), rng)
    cube = torch.from_numpy(rng.random((max(POOL, 2 * count), d)))
    unit = _encoded(fitted, cube)
    found = pool = Candidates(cube, unit, torch.ones_like(unit[:, 0])).at(is_safe(unit))
    # In rounds, which home in on a peak or a kink that is smaller than the pool's spacing.
    reach = min(0.05, len(cube) ** (-1 / d) / 2)
    for size in (len(cube) // 3, len(cube) // 3, count):
        found = _resampled(fitted, found, errors(found.unit).sqrt(), size, reach, rng)
        found = found.at(is_safe(found.unit))
        reach = 0.7 * reach
    found = _new(fitted, found)
    if len(found.cube) < n:  # few distinct points, all of which the pool may have
        found = _new(fitted, pool)
    if len(found.cube) < n:
        raise ValueError(
            f"only {len(found.cube)} points were found that have not been run and are unlikely to "
            f"fail; ask for fewer than {n}"
        )
    return found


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
    return Candidates(moved, _encoded(fitted, moved), mass.to(fitted.y.device))


def _new(fitted: FittedGP, candidates: Candidates) -> Candidates:
    """Whole numbers and categories can repeat a run, or each other."""
    runs = fitted.encoding(fitted.listed.points)
    both = torch.cat([runs, candidates.unit]).cpu().numpy()
    first = np.unique(both, axis=0, return_index=True)[1]
    return candidates.at(torch.from_numpy(np.sort(first[first >= len(runs)]) - len(runs)))


def _posterior(errors: ErrorMap, unit: Tensor) -> tuple[Tensor, float]:
    """The covariance of the candidates given the runs nearest to them, and a new run's noise."""
    covariance = errors.covariance
    runs = errors.runs
    if len(runs) > KNOWN:
        runs = runs[nearest_to(errors.scaled(unit), errors.scaled_runs, KNOWN)]
    nugget = max(float(covariance.nugget), ROUNDING)
    lower = linalg.cholesky(covariance.matrix(runs - 0.5)[0], nugget)
    known = linalg.whiten(lower, covariance.between(unit - 0.5, runs - 0.5)[0])
    matrix = covariance.matrix(unit - 0.5)[0].addmm_(known, known.T, alpha=-1)
    return matrix, nugget + DOUBT * max(0.0, float(matrix.diagonal().median()))


def _greedy(
    errors: ErrorMap, unit: Tensor, squares: Tensor, radius: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Cohn's rule: each pick takes most from the sum of ``squares``. Gives the gains and picks."""
    matrix, nugget = _posterior(errors, unit)
    variance = matrix.diagonal().clamp(min=1e-3 * ROUNDING)
    weights = squares / variance
    reach = matrix.square() @ weights
    columns = matrix.new_zeros(count, len(unit))
    gains = []
    picks = []
    taken = torch.zeros_like(variance).bool()
    room = torch.ones_like(variance)
    for k in range(count):
        gain, pick = (room * reach.abs() / (variance + nugget)).masked_fill(taken, -math.inf).max(0)
        earlier = columns[:k]
        new = (matrix[pick] - earlier[:, pick] @ earlier) / (variance[pick] + nugget).sqrt()
        # The covariance falls by new·newᵀ, and ``reach`` holds the weighted squares of its rows.
        weighted = weights * new
        product = matrix @ weighted - (earlier @ weighted) @ earlier
        reach = reach - 2 * new * product + new**2 * (weighted @ new)
        variance = (variance - new**2).clamp(min=0)
        columns[k] = new
        taken[pick] = True
        room = room.minimum(((unit - unit[pick]).norm(dim=1) / radius) ** 4)
        gains.append(gain)
        picks.append(pick)
    return torch.stack(gains), torch.stack(picks)
