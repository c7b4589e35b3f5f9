"""Choosing the batch of new runs that lowers the emulator's squared error most.

The expected squared error is the GP's variance, which is large where runs are sparse, times the
nearby standardised leave-one-out errors, which are large where the simulator is rough. Candidates
are drawn where it is large, and each pick lowers its sum over the candidates most.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_count
from llhd._device.budget import chunk_size, require_memory
from llhd.designs.constrained import Condition
from llhd.gp import linalg
from llhd.gp.analysis.candidates import CANDIDATES, CELL, Candidates, find_candidates, is_met
from llhd.gp.analysis.failures import safe_places
from llhd.gp.analysis.joint_posterior import ROUNDING, nearest_to
from llhd.gp.analysis.limit_state import undecided_points
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.statistics import spread
from llhd.gp.validation.leave_one_out import errors_at
from llhd.gp.windows.kdtree import compact_blocks

#: The most runs that the candidates' covariance is conditioned on.
KNOWN = 2000
#: The most runs whose leave-one-out errors are used, and the neighbours that give a point's
#: roughness.
CHECKED = 50_000
NEIGHBOURS = 6
#: Roughness is at least this share of the median one, since smooth places can hide detail.
FLOOR = 0.3
#: A new run's noise is increased by this share of the median variance. Otherwise a run right beside
#: an old one would look valuable, as a measurement of the gradient.
PICK_NOISE = 0.05
#: Picks keep this share of their local spacing apart, even where noise would favour repeats.
APART = 0.4
#: A pick becomes a repeat of a noisy run if their posterior correlation is above this. The repeat
#: is nearly as informative about the mean, and more about the noise.
ALIKE = 0.98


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
        noise = fitted.local_gp.noise
        #: Each site's multiple of the nugget.
        self.noise = torch.ones_like(self.runs[:, 0]) if noise is None else noise[k]
        self.output = hardest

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

    def noise_at(self, unit: Tensor) -> Tensor:
        """A new run's multiple of the nugget."""
        uneven = self.predictor.noise
        if uneven is None or self.output not in uneven.outputs:
            return torch.ones_like(unit[:, 0])
        usual = self.predictor.local_gp.process_variance[self.output] * self.covariance.nugget
        return uneven.size(unit)[self.output] ** 2 / (usual * self.predictor.gain[self.output] ** 2)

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
def suggest(
    fitted: FittedGP, rmse: Tensor, n: int, seed: int, where: Condition | None, keep_to_runs: bool
) -> Tensor:
    """Points ``(n, d)``, the most useful first."""
    n = as_count(n, "n")
    # The stream depends on the number of runs, or the same candidates would come up after `add`.
    rng = np.random.default_rng([as_count(seed, "seed", 0), fitted.outputs.shape[1]])
    needed = 100 * CANDIDATES * n * len(fitted.encoding.inputs)
    require_memory(needed, f"suggesting {n:,} runs", "ask for fewer at a time", fitted.y.device)
    errors = ErrorMap(fitted, rmse, rng)
    candidates = find_candidates(fitted, errors, n, rng, where, keep_to_runs)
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
    return _with_repeats(fitted, errors, candidates.at(torch.cat(rows)[best]), where)


@torch.inference_mode(False)
@torch.no_grad()
def suggest_near(
    fitted: FittedGP,
    rmse: Tensor,
    n: int,
    seed: int,
    where: Condition | None,
    near: Any,
    inputs: Mapping[str, Any],
) -> Tensor:
    """Points ``(n, d)`` that lower the error most where an output may cross its limit."""
    n = as_count(n, "n")
    rng = np.random.default_rng([as_count(seed, "seed", 0), fitted.outputs.shape[1]])
    if 4 * n > CELL:
        raise ValueError(f"near= suggests at most {CELL // 4} runs at a time; add them, and go on")
    points = undecided_points(fitted, near, inputs, CELL, rng)
    points = points[is_met(fitted, where, points)]
    if len(points) < max(n, 2):
        raise ValueError(
            f"only {len(points)} points near the limit are distinct and allowed; ask for fewer"
        )
    return points[pick_among(fitted, rmse, points, n, seed)]


def pick_among(fitted: FittedGP, rmse: Tensor, points: Tensor, n: int, seed: int) -> Tensor:
    """The rows of the n points that lower the error at all of them most.

    Points where runs are likely to fail are left out, unless too few others remain.
    """
    rng = np.random.default_rng(seed)
    errors = ErrorMap(fitted, rmse, rng)
    unit = fitted.encoding(points)
    is_safe = safe_places(fitted.encoding, fitted.listed.points, fitted.outputs.isnan().any(0), rng)
    rows = is_safe(unit).nonzero()[:, 0]
    rows = rows if len(rows) >= max(n, 2) else torch.arange(len(unit), device=unit.device)
    unit = unit[rows]
    squares = errors(unit).clamp(min=1e-300)
    widths = (12 * torch.linalg.eigvalsh(unit.T.cov().view(unit.shape[1], -1))).clamp(min=0).sqrt()
    widths = widths[widths > 1e-6 * widths.max()]
    spacing = (widths.log().mean().exp() * n ** (-1 / max(1, len(widths)))).nan_to_num(1.0)
    radius = APART * spacing.expand(len(unit))
    return rows[_greedy(errors, unit, squares / squares.max(), radius, n)[1]]


def _with_repeats(
    fitted: FittedGP, errors: ErrorMap, picks: Candidates, where: Condition | None
) -> Tensor:
    """The picks, with those close to a noisy run replaced by a repeat of that run.

    That is done only if the user has repeated runs or stated their noise, or if the noise varies.
    """
    runs = fitted.listed
    is_repeated = bool((errors.noise < 1).any()) and fitted.predictor.weights is None
    if fitted.predictor.noise is None and not is_repeated:
        return picks.points
    points = picks.points.clone()
    for part in compact_blocks(errors.scaled(picks.unit), CELL // 4):
        unit = picks.unit[part]
        nearest = torch.cdist(errors.scaled(unit), errors.scaled_runs).argmin(1)
        matrix, noise = _posterior(errors, torch.cat([unit, errors.runs[nearest]]))
        own, theirs = matrix.diagonal().chunk(2)
        alike = matrix.diagonal(len(unit)) > ALIKE * (own * theirs).sqrt()
        # A repeat helps only while the noise exceeds the variance.
        alike &= noise[len(unit) :] > theirs
        repeats = runs.points[runs.first[nearest]]
        alike &= is_met(fitted, where, repeats)
        points[part] = repeats.where(alike[:, None], points[part])
    return points


def _posterior(errors: ErrorMap, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance of the candidates given the runs nearest to them, and a new run's noise."""
    covariance = errors.covariance
    runs = errors.runs
    noise = errors.noise
    if len(runs) > KNOWN:
        rows = nearest_to(errors.scaled(unit), errors.scaled_runs, KNOWN)
        runs = runs[rows]
        noise = noise[rows]
    nugget = (covariance.nugget * noise).clamp(min=ROUNDING)
    lower = linalg.cholesky(covariance.matrix(runs - 0.5)[0], nugget)
    known = linalg.whiten(lower, covariance.between(unit - 0.5, runs - 0.5)[0])
    matrix = covariance.matrix(unit - 0.5)[0].addmm_(known, known.T, alpha=-1)
    own = (covariance.nugget * errors.noise_at(unit)).clamp(min=ROUNDING)
    return matrix, own + PICK_NOISE * max(0.0, float(matrix.diagonal().median()))


def _greedy(
    errors: ErrorMap, unit: Tensor, squares: Tensor, radius: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Greedy picks by Cohn's criterion (ALC), which lowers Σ ``squares``, with their gains."""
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
        new = (matrix[pick] - earlier[:, pick] @ earlier) / (variance[pick] + nugget[pick]).sqrt()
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
