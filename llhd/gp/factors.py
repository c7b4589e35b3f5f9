"""One Cholesky factor, many windows: solves with exact corrections for failed runs.

With K = LLᵀ and Q an orthonormal basis of the columns of L⁻¹ at a window's failed runs, the
inverse of the kernel matrix of its other runs is L⁻ᵀ(I − QQᵀ)L⁻¹. Working through L, never K⁻¹,
keeps this accurate down to the smallest nugget.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._memory import chunk_size


class NumericalError(ArithmeticError):
    """A kernel matrix that is not positive definite."""


class Solved(NamedTuple):
    """Per window: the weights ``(W, m)``, the constant mean, and (y − μ)ᵀK⁻¹(y − μ)."""

    weights: Tensor
    mean: Tensor
    squares: Tensor
    #: The number of usable runs, and what the failed ones add to log det K.
    usable: Tensor
    log_det: Tensor


def cholesky(matrices: Tensor, nugget: float) -> Tensor:
    """Factors of correlation matrices ``(…, m, m)`` plus the nugget, which is added in place."""
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    diagonal += nugget
    for jitter in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9):
        # The transpose of a symmetric matrix is in LAPACK's layout already.
        lower, info = torch.linalg.cholesky_ex(matrices.mT)
        if not info.any():
            return lower
        diagonal += jitter * (info != 0)[..., None].double()
    raise NumericalError(
        "the kernel matrix is not positive definite; use a larger nugget or another kernel"
    )


def whiten(lower: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹ applied to each row."""
    return torch.linalg.solve_triangular(lower, rows.mT, upper=False).mT


def colour(lower: Tensor, rows: Tensor) -> Tensor:
    """L⁻ᵀ applied to each row."""
    return torch.linalg.solve_triangular(lower.mT, rows.mT, upper=True).mT


def failure_bases(lower: Tensor, failed: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """In batches, the windows with failed runs: their numbers, Qᵀ ``(w, f, m)`` and log det."""
    counts = failed.sum(1)
    damaged = counts.nonzero()[:, 0]
    damaged = damaged[counts[damaged].argsort(descending=True, stable=True)]
    sizes, m, at = counts[damaged].tolist(), len(lower), 0
    while at < len(sizes):
        part = damaged[at : at + chunk_size(lower.device, sizes[at] * m, 2**20)]
        real, where = failed[part].double().topk(sizes[at], dim=1)
        # Windows with fewer failures are padded with zero columns at the end.
        units = lower.new_zeros(len(part), sizes[at], m).scatter_(
            2, where[..., None], real[..., None]
        )
        q, r = torch.linalg.qr(whiten(lower, units.flatten(0, 1)).view(units.shape).mT)
        pivots = r.diagonal(dim1=1, dim2=2).abs().where(real > 0, 1.0)
        yield part, q.mT * real[..., None], 2 * pivots.log().sum(1)
        at += len(part)


def solve(lower: Tensor, y: Tensor, mean: Tensor | None = None) -> Solved:
    """Condition on outputs ``(W, m)`` with NaN for failed runs. The mean is by least squares."""
    failed = y.isnan()
    count = (~failed).sum(1)
    level = y.nansum(1) / count.clamp(min=1)
    values = whiten(lower, (y - level[:, None]).nan_to_num_(0.0))
    ones = whiten(lower, lower.new_ones(1, len(lower))).repeat(len(y), 1)
    log_det = torch.zeros_like(level)
    for part, basis, extra in failure_bases(lower, failed):
        both = torch.stack([values[part], ones[part]], 1)
        both -= both @ basis.mT @ basis
        values[part], ones[part], log_det[part] = both[:, 0], both[:, 1], extra
    if mean is None:
        mean = level + ((values * ones).sum(1) / ones.square().sum(1)).where(count > 1, 0.0)
    values.addcmul_(ones, (level - mean)[:, None]).mul_((count > 0)[:, None])
    return Solved(colour(lower, values), mean, values.square().sum(1), count, log_det)


def inverse_diagonal(lower: Tensor, failed: Tensor) -> Tensor:
    """The diagonal ``(W, m)`` of each window's inverse: the leave-one-out precisions."""
    inverse = whiten(lower, torch.eye(len(lower), dtype=lower.dtype, device=lower.device))
    diagonal = inverse.square().sum(1).repeat(len(failed), 1)
    for part, basis, _ in failure_bases(lower, failed):
        diagonal[part] -= (basis @ inverse.T).square().sum(1)
    # No run is less certain than under the prior.
    return diagonal.clamp(min=1 / lower[0, 0] ** 2)
