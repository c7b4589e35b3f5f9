"""One Cholesky factor, many windows: solves with exact corrections for failed runs.

With K = LLᵀ and Q an orthonormal basis of the columns of L⁻¹ at a window's failed runs, the
inverse of the kernel matrix of its other runs is L⁻ᵀ(I − QQᵀ)L⁻¹. Working through L, never K⁻¹,
keeps this accurate down to the smallest nugget.

A factor is ``(…, m, m)`` and its W windows are ``(…, W, m)``, with any batch shape in front.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

#: What is added to the diagonal, one after the other, until a matrix has a factor.
JITTERS = (1e-13, 1e-12, 1e-11, 1e-10)
NOT_DEFINITE = "the kernel matrix is not positive definite; use a larger nugget or another kernel"


class NumericalError(ArithmeticError):
    """A kernel matrix that is not positive definite."""


class Conditioned(NamedTuple):
    """Per window: the weights ``(…, W, m)``, the constant mean, and (y − μ)ᵀK⁻¹(y − μ)."""

    weights: Tensor
    mean: Tensor
    squares: Tensor
    #: The number of usable runs, and what the failed ones add to log det K.
    usable: Tensor
    log_det: Tensor
    #: B = QᵀL⁻¹ ``(…, W, f, m)``, so that the failed runs take BᵀB from K⁻¹. Spare rows are 0.
    repairs: Tensor


def cholesky(matrices: Tensor, nugget: float | Tensor) -> Tensor:
    """Factors of correlation matrices ``(…, m, m)`` plus the nugget, which is added in place."""
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    diagonal += nugget
    for jitter in (*JITTERS, 0.0):
        # The transpose of a symmetric matrix is in LAPACK's layout already.
        lower, info = torch.linalg.cholesky_ex(matrices.mT)
        if not info.any():
            return lower
        del lower  # or the next attempt would hold a third matrix
        diagonal += jitter * (info != 0)[..., None].double()
    raise NumericalError(NOT_DEFINITE)


def whiten(lower: Tensor, rows: Tensor) -> Tensor:
    """L⁻¹ applied to each row."""
    return torch.linalg.solve_triangular(lower, rows.mT, upper=False).mT


def solve_transposed(lower: Tensor, rows: Tensor) -> Tensor:
    """L⁻ᵀ applied to each row."""
    return torch.linalg.solve_triangular(lower.mT, rows.mT, upper=True).mT


def inverse_transpose(lower: Tensor) -> Tensor:
    """L⁻ᵀ. In strips, each of which skips its zeros, it takes under half of a whole solve."""
    m = lower.shape[-1]
    result = lower.new_zeros(lower.shape)
    width = max(128, -(-m // 8))
    for at in range(0, m, width):
        end = min(at + width, m)
        units = lower.new_zeros(end - at, end)
        units[:, at:].fill_diagonal_(1.0)
        result[..., :end, at:end] = solve_transposed(lower[..., :end, :end], units).mT
    return result


def last_precisions(lower: Tensor, first: int) -> Tensor:
    """The diagonal of K⁻¹ from row ``first`` on, which depends on the end of L alone."""
    return inverse_transpose(lower[first:, first:]).square().sum(1)


def _failure_bases(lower: Tensor, failed: Tensor) -> tuple[Tensor, Tensor]:
    """Qᵀ ``(…, W, f, m)`` for the most failures f of any window, and the change in log det."""
    most = int(failed.sum(-1).max())
    units = lower.new_zeros(*failed.shape[:-1], most, failed.shape[-1])
    if not most:
        return units, units.sum((-1, -2))
    # Windows with fewer failures are padded with zero columns at the end.
    real, where = failed.double().topk(most, dim=-1)
    units.scatter_(-1, where[..., None], real[..., None])
    q, r = torch.linalg.qr(whiten(lower, units.flatten(-3, -2)).reshape(units.shape).mT)
    pivots = r.diagonal(dim1=-2, dim2=-1).abs().where(real > 0, 1.0)
    return q.mT * real[..., None], 2 * pivots.log().sum(-1)


def solve(lower: Tensor, y: Tensor, least_runs: int = 0) -> Conditioned:
    """Condition on outputs with NaN for failed runs.

    Each window's mean is by least squares, or 0 if it has fewer than ``least_runs`` usable runs.
    """
    failed = y.isnan()
    count = (~failed).sum(-1)
    constant = y.nansum(-1) / count.clamp(min=1)
    values = whiten(lower, (y - constant[..., None]).nan_to_num_(0.0))
    ones = whiten(lower, lower.new_ones(1, y.shape[-1])).expand_as(values)
    repairs, log_det = _failure_bases(lower, failed)
    if repairs.numel():
        basis = repairs
        both = torch.stack([values, ones], -2)
        values, ones = (both - both @ basis.mT @ basis).unbind(-2)
        repairs = solve_transposed(lower, basis.flatten(-3, -2)).reshape(basis.shape)
    mean = constant + ((values * ones).sum(-1) / ones.square().sum(-1)).where(count > 1, 0.0)
    mean = mean.where(count >= least_runs, 0.0)
    values = torch.addcmul(values, ones, (constant - mean)[..., None]).mul_((count > 0)[..., None])
    weights = solve_transposed(lower, values)
    return Conditioned(weights, mean, values.square().sum(-1), count, log_det, repairs)


def inverse_diagonal(lower: Tensor, repairs: Tensor) -> Tensor:
    """The diagonal ``(…, W, m)`` of each window's inverse: the leave-one-out precisions."""
    whole = inverse_transpose(lower).square_().sum(-1)[..., None, :]
    # A leave-one-out precision is at least the prior's, whatever the rounding.
    return (whole - repairs.square().sum(-2)).clamp(min=lower[..., :1, :1] ** -2)
