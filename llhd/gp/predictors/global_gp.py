"""The global layer: one kernel expansion over the whole box, exact or on chosen centres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._memory import chunk_size
from llhd.gp import linalg
from llhd.gp.backends.cache import Solved, padded
from llhd.gp.backends.dispatch import evaluate
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.state import State

#: The most centres, how many are added at once, and the most runs that they are chosen from.
MAX_CENTRES, BLOCK, MAX_CANDIDATES = 2048, 256, 30_000
#: Further runs join the least squares until runs·centres² reaches this.
MAX_WORK = 1.3e11


class Expansion(NamedTuple):
    """level + Σ weights·k(x, centres) for one output."""

    centres: Tensor
    weights: Tensor
    level: Tensor


class Exact(NamedTuple):
    expansion: Expansion
    variance: Tensor
    #: For the last runs: the leave-one-out errors, and their variances as shares of ``variance``.
    errors: Tensor
    shares: Tensor


class Overall(State):
    """The means of K outputs. ``centres`` ``(K, M, D)`` are centred points of the unit cube."""

    def __init__(
        self, covariance: Covariance, centres: Tensor, weights: Tensor, level: Tensor
    ) -> None:
        super().__init__()
        self.covariance, self.centres, self.weights = covariance, centres, weights
        own = [(covariance[k : k + 1], points) for k, points in enumerate(centres)]
        points = torch.cat([part.coordinates(x) for part, x in own])
        features = torch.cat([part.features(x) for part, x in own])
        #: The additive term is a short series of its own, which no kernel row needs to hold.
        self.series = (features * weights[..., None]).sum(1)[..., None]
        spare, level = (0, padded(weights.shape[1]) - weights.shape[1]), level[:, None]
        self.solved = Solved(
            pad(points.mT, spare)[:, None].contiguous(),
            covariance.codes.new_zeros(1),
            pad(weights, spare)[:, None].contiguous(),
            level,
            level,
            level,
        )

    @classmethod
    def of(cls, covariance: Covariance, expansions: list[Expansion]) -> Overall:
        most = max(len(part.weights) for part in expansions)
        centres = [pad(part.centres, (0, 0, 0, most - len(part.weights))) for part in expansions]
        weights = [pad(part.weights, (0, most - len(part.weights))) for part in expansions]
        levels = [part.level for part in expansions]
        return cls(covariance, *map(torch.stack, (centres, weights, levels)))

    def forward(self, unit: Tensor) -> Tensor:
        covariance, x = self.covariance, unit - 0.5
        window = covariance.codes.new_zeros(len(x))
        mean = evaluate(covariance, self.solved, covariance.coordinates(x), window, None)[0]
        if covariance.width:
            parts = x.split(chunk_size(x.device, len(covariance) * covariance.width, 2**18))
            mean = (
                mean + torch.cat([covariance.features(p) @ self.series for p in parts], 1)[..., 0]
            )
        return mean + self.solved.level


def exact(covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, last: int) -> Exact:
    """The exact GP of one output at centred points, and leave-one-out for its ``last`` runs."""
    lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * noise)
    found = linalg.solve(lower, y[None])
    precision = linalg.last_precisions(lower, len(y) - last)
    errors = found.weights[0, len(y) - last :] / precision
    expansion = Expansion(x, found.weights[0], found.mean[0])
    return Exact(expansion, found.squares[0] / len(y), errors, 1 / precision)


def least_squares(
    covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, rng: np.random.Generator
) -> tuple[Expansion, float]:
    """One output ``(n,)``, or several ``(k, n)``, on chosen centres, and the mean leverage.

    The runs come in random order. In the basis of a pivoted Cholesky factor's columns, the normal
    equations are well conditioned.
    """
    first = min(len(x), MAX_CANDIDATES)
    basis, centres = _pivoted_cholesky(covariance, x[:first], rng)
    lower, count = basis[:, centres].T.tril(), len(centres)
    gram, right = basis.new_zeros(count, count), basis.new_zeros(*y.shape[:-1], count)
    used = min(len(x), max(first, int(MAX_WORK / count**2)))
    step = chunk_size(x.device, count, 2**23)
    for rows in (slice(0, first), *(slice(at, at + step) for at in range(first, used, step))):
        if rows.start:
            basis = linalg.whiten(lower, covariance.between(x[rows], x[centres])[0]).T
        root = noise[rows].rsqrt()
        basis *= root
        right += (y[..., rows] * root) @ basis.T
        for at in range(0, count, BLOCK):  # the lower triangle is all that Cholesky reads
            gram[at:, at : at + BLOCK].addmm_(basis[at:], basis[at : at + BLOCK].T)
    sizes = gram.diagonal().clone()
    unit = (sizes + covariance.nugget).rsqrt()
    gram = gram.tril() + gram.tril(-1).T
    normal = linalg.cholesky(gram * unit * unit[:, None], covariance.nugget * unit**2)
    coefficients = unit * linalg.colour(
        normal, linalg.whiten(normal, (unit * right).view(-1, count))
    )
    leverage = float((sizes * unit**2).sum()) / used
    weights = linalg.colour(lower, coefficients).reshape(right.shape)
    return Expansion(x[centres], weights, y.new_zeros(())), leverage


def _pivoted_cholesky(
    covariance: Covariance, x: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The factor's columns ``(M, n)`` and the pivots.

    Each round draws candidates in proportion to the variance that is left, and keeps the best.
    """
    z, features = covariance.coordinates(x), covariance.features(x)[0]
    left = 1 + features.square().sum(1)
    # What is left below this is rounding, or is drowned by the noise of all runs together.
    enough = max(2e-14 * float(left.max()), min(0.1, 3 * float(covariance.nugget) / len(x)))
    basis = x.new_empty(min(MAX_CENTRES, len(x)), len(x))
    pivots: list[int] = []

    def unexplained(rows: Tensor, columns: Tensor | slice) -> Tensor:
        block = covariance.correlation(z[:, rows], z[:, columns])[0]
        block.addmm_(features[rows], features[columns].T)
        known = basis[: len(pivots)]
        return block.addmm_(known[:, rows].T, known[:, columns], alpha=-1)

    while len(pivots) < len(basis):
        clocks = x.new_tensor(rng.standard_exponential(len(x)))
        candidates = (left / clocks).topk(min(3 * BLOCK, len(x))).indices
        most = min(BLOCK, len(basis) - len(pivots))
        order, corner = _best_pivots(unexplained(candidates, candidates).cpu(), most, enough)
        if not order:
            break
        chosen, corner, rank = (
            candidates[candidates.new_tensor(order)],
            corner.to(x.device),
            len(order),
        )
        new = basis[len(pivots) : len(pivots) + rank]
        new[:] = torch.linalg.solve_triangular(
            corner, unexplained(chosen, slice(None)), upper=False
        )
        new[:, chosen] = corner.T
        left = (left - new.square().sum(0)).clamp_(min=0).index_fill_(0, chosen, 0.0)
        pivots += chosen.tolist()
    return basis[: len(pivots)], covariance.codes.new_tensor(pivots)


def _best_pivots(block: Tensor, most: int, enough: float) -> tuple[list[int], Tensor]:
    """Greedy pivots of a small matrix on the host, and their Cholesky factor."""
    left, columns, order = block.diagonal().clone(), block.new_zeros(most, len(block)), []
    # Tiny pivots beside large ones would be poor choices that a later round can better.
    least = max(enough, 1e-6 * float(left.max()))
    for column in columns:
        pivot = int(left.argmax())
        if left[pivot] <= least:
            break
        column.copy_((block[pivot] - columns[:, pivot] @ columns) / left[pivot].sqrt())
        left -= column**2
        left[pivot] = 0
        order.append(pivot)
    return order, columns[: len(order), order].T.tril()
