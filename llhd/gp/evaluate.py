"""The inner loops of prediction: kernel rows, means and variances for a chunk of queries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._memory import chunk_size
from llhd.gp.kernels import correlation, family_of, lift, profile, profile_, stretch

BAND = 96


class Rows:
    """Correlations between a block of queries and the points of one class after another.

    For the built-in families it works in two buffers that stay in the cache.
    """

    def __init__(self, kernel: Kernel, queries: Tensor, m: int) -> None:
        self.kernel, self.queries = kernel, queries
        self.chunk = max(32, chunk_size(queries.device, m, 2**18))
        known = None if queries.requires_grad else family_of(kernel)
        self.lower: Tensor | None = None
        self.inverse: Tensor | None = None
        self.family = known[0] if known else None
        if known:
            self.rate = stretch(*known)
            self.queries = lift(queries * self.rate, True)
            self.buffers = queries.new_empty(2, min(self.chunk, len(queries)), m)

    def use(self, offsets: Tensor, lower: Tensor | None, count: int) -> None:
        """Turn to a class with these points and factor, for ``count`` queries."""
        self.points = lift(offsets * self.rate, False).T.contiguous() if self.family else offsets
        if lower is not self.lower:
            self.lower, self.inverse = lower, None
        # Products with L⁻¹ beat triangular solves, once there are enough to pay for it.
        if self.family and lower is not None and self.inverse is None and count > 4 * len(lower):
            eye = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
            self.inverse = torch.linalg.solve_triangular(lower, eye, upper=False).contiguous()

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

    def explained(self, rows: Tensor, basis: Tensor | None) -> Tensor:
        """kᵀK⁻¹k for each row k, without the failed runs whose ``basis`` is given."""
        count, m = rows.shape
        if self.inverse is None:
            white = torch.linalg.solve_triangular(self.lower, rows.T, upper=False)
        else:
            white = self.buffers[1, :count].view(m, count)
            band = BAND if rows.device.type == "cpu" else -(-m // 2)
            for at in range(0, m, band):  # L⁻¹ is triangular: skip its zeros
                end = at + band
                torch.mm(self.inverse[at:end, :end], rows.T[:end], out=white[at:end])
        if basis is not None:
            white = white - basis.T @ (basis @ white)
        return (white.square() if white.requires_grad else white.square_()).sum(0)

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
