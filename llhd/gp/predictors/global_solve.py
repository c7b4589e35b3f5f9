"""The weights of a global expansion: exactly, or by least squares on chosen centres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for, chunk_size
from llhd.gp import linalg
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors.global_gp import Expansion

#: The centres that are added at once.
BLOCK = 256


class Exact(NamedTuple):
    expansion: Expansion
    #: For k outputs: the process variances, and leave-one-out errors ``(k, r)``.
    variance: Tensor
    errors: Tensor
    #: Those errors' variances ``(r,)``, as shares of the process variance.
    shares: Tensor


def exact(
    covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, last: int, whole: int | None = None
) -> Exact:
    """The exact GP at centred points, for outputs ``(k, n)`` with no NaN in the first ``whole``
    runs.

    Leave-one-out errors are computed for the ``last`` of those runs.
    """
    whole = len(x) if whole is None else whole
    lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * noise)
    found = linalg.solve(lower[:whole, :whole], y[:, :whole])
    weights = found.weights
    if whole < len(x):
        centred = _filled(lower, y - found.mean[:, None], whole)
        weights = linalg.solve_transposed(lower, linalg.whiten(lower, centred))
    precision = linalg.last_precisions(lower, whole - last)[:last]
    errors = weights[:, whole - last : whole] / precision
    expansion = Expansion(x, weights.T.contiguous(), found.mean)
    return Exact(expansion, found.squares / whole, errors, 1 / precision)


def _filled(lower: Tensor, y: Tensor, whole: int) -> Tensor:
    """Centred outputs with each NaN replaced by its posterior mean, which leaves the mean
    unchanged.
    """
    head = lower[:whole, :whole]
    corner = lower[whole:, whole:]
    expected = linalg.whiten(head, y[:, :whole]) @ lower[whole:, :whole].T
    parts = (y[:, whole:] - expected).split(chunk_size(y.device, corner.numel(), 2**22))
    weights = torch.cat([linalg.solve(corner, p, len(corner) + 1).weights for p in parts])
    guesses = torch.cat([y[:, :whole], expected + weights @ corner @ corner.T], 1)
    return y.where(~y.isnan(), guesses)


def least_squares(
    covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, rng: np.random.Generator
) -> tuple[Expansion, float]:
    """Fit outputs ``(k, n)`` by least squares on chosen centres. Also returns the mean leverage.

    The runs come in random order. In the basis of a pivoted Cholesky factor's columns, the normal
    equations are well conditioned.
    """
    budget = budget_for(x.device)
    first = min(len(x), budget.candidates)
    basis, centres = _pivoted_cholesky(covariance, x[:first], rng)
    lower = basis[:, centres].T.tril()
    count = len(centres)
    gram = basis.new_zeros(count, count)
    right = basis.new_zeros(len(y), count)
    used = min(len(x), max(first, int(budget.least_squares_work / count**2)))
    step = chunk_size(x.device, count, 2**23)
    for rows in (slice(0, first), *(slice(at, at + step) for at in range(first, used, step))):
        if rows.start:
            basis = linalg.whiten(lower, covariance.between(x[rows], x[centres])[0]).T
        root = noise[rows].rsqrt()
        basis *= root
        right += (y[:, rows] * root) @ basis.T
        for at in range(0, count, BLOCK):  # the lower triangle is all that Cholesky reads
            gram[at:, at : at + BLOCK].addmm_(basis[at:], basis[at : at + BLOCK].T)
    sizes = gram.diagonal().clone()
    unit = (sizes + covariance.nugget).rsqrt()
    gram = gram.tril() + gram.tril(-1).T
    normal = linalg.cholesky(gram * unit * unit[:, None], covariance.nugget * unit**2)
    coefficients = unit * linalg.solve_transposed(normal, linalg.whiten(normal, unit * right))
    leverage = float((sizes * unit**2).sum()) / used
    weights = linalg.solve_transposed(lower, coefficients).T.contiguous()
    return Expansion(x[centres], weights, y.new_zeros(len(y))), leverage


def _pivoted_cholesky(
    covariance: Covariance, x: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The factor's columns ``(M, n)`` and the pivots.

    Each round draws candidates in proportion to the variance that is left, and keeps the best.
    """
    z = covariance.coordinates(x)
    features = covariance.features(x)[0]
    left = 1 + features.square().sum(1)
    # Stop at a residual variance that is rounding, or below the noise of all runs averaged.
    enough = max(2e-14 * float(left.max()), min(0.1, 3 * float(covariance.nugget) / len(x)))
    basis = x.new_empty(min(budget_for(x.device).centres, len(x)), len(x))
    pivots: list[int] = []

    def unexplained(rows: Tensor, columns: Tensor | slice) -> Tensor:
        block = covariance.correlation(z[:, rows], z[:, columns])[0]
        block.addmm_(features[rows], features[columns].T)
        known = basis[: len(pivots)]
        return block.addmm_(known[:, rows].T, known[:, columns], alpha=-1)

    while len(pivots) < len(basis):
        exponential_keys = x.new_tensor(rng.standard_exponential(len(x)))
        candidates = (left / exponential_keys).topk(min(3 * BLOCK, len(x))).indices
        most = min(BLOCK, len(basis) - len(pivots))
        order, corner = _best_pivots(unexplained(candidates, candidates).cpu(), most, enough)
        if not order:
            break
        chosen = candidates[candidates.new_tensor(order)]
        corner = corner.to(x.device)
        rank = len(order)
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
    left = block.diagonal().clone()
    columns = block.new_zeros(most, len(block))
    order = []
    # Leave tiny pivots to a later round, which has better candidates.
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
