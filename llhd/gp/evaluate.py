"""The inner loops of prediction: kernel rows, means and variances for a chunk of queries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._checks import chunk_size
from llhd.gp.kernels import correlation, family_of, lift, profile, profile_, stretch


class Rows:
    """Correlations between a block of queries and the points of one class after another.

    For the built-in families it works in two buffers that stay in the cache.
    """

    def __init__(self, kernel: Kernel, queries: Tensor, m: int, variances: bool) -> None:
        self.kernel, self.queries = kernel, queries
        self.chunk = max(32, chunk_size(queries.device, m, 2**18 if variances else 2**17))
        known = None if queries.requires_grad else family_of(kernel)
        self.family = known[0] if known else None
        if known:
            self.rate = stretch(*known)
            self.queries = lift(queries * self.rate, True)
            self.buffers = queries.new_empty(2, min(self.chunk, len(queries)), m)

    def use(self, offsets: Tensor) -> None:
        self.points = lift(offsets * self.rate, False).T.contiguous() if self.family else offsets

    def __call__(self, start: int, stop: int) -> Tensor:
        """``(stop − start, m)``, valid until the next call."""
        if self.family is None:
            return correlation(self.kernel, self.queries[start:stop], self.points)
        square, spare = self.buffers[:, : stop - start]
        torch.mm(self.queries[start:stop], self.points, out=square)
        return profile_(self.family, square, spare)

    def dot(self, rows: Tensor, weights: Tensor, window: Tensor) -> Tensor:
        """Each row times the weights of its own window."""
        if self.family is None:
            return (rows * weights[window]).sum(1)
        own = torch.index_select(weights, 0, window, out=self.buffers[1, : len(rows)])
        return own.mul_(rows).sum(1)

    def fused_means(self, start: int, stop: int, weights: Tensor, window: Tensor) -> Tensor:
        """The means by one compiled loop, which never stores a kernel row."""
        d = self.queries.shape[1] - 2
        queries, points = self.queries[start:stop, :d].contiguous(), self.points[:d] / -2
        for tensor in (queries, weights, window):
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
        return _fused(self.family, d)(queries, points, weights, window)


@cache
def _fused(family: str, d: int) -> Callable[..., Tensor]:
    def means(queries: Tensor, points: Tensor, weights: Tensor, window: Tensor) -> Tensor:
        square = (queries[:, :1] - points[0]) ** 2
        for k in range(1, d):
            square = square + (queries[:, k, None] - points[k]) ** 2
        return (profile(family, square) * weights[window]).sum(1)

    return torch.compile(means)


def explained(lower: Tensor, rows: Tensor, basis: Tensor | None) -> Tensor:
    """kᵀK⁻¹k for each row k, without the failed runs whose ``basis`` is given."""
    if rows.requires_grad:
        white = torch.linalg.solve_triangular(lower, rows.T, upper=False).T
    else:
        white = torch.linalg.solve_triangular(lower, rows.T, upper=False, out=rows.T).T
    if basis is not None:
        white = white - white @ basis.T @ basis
    return torch.linalg.vector_norm(white, dim=1).square()
