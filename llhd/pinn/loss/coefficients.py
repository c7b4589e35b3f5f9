"""The unknown coefficients, and the raw parameters that training optimises for them.

A raw parameter is the value divided by its start, or its logarithm, or under a prior its normal
score. A prior then becomes a quadratic penalty.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

from llhd._statistics.priors import REACH, as_prior
from llhd.pinn.problem.field import gradient
from llhd.pinn.problem.unknowns import Unknown, bounds_of, prior_of


class _Scale:
    """The map between one coefficient and its raw parameter."""

    def __init__(self, name: str, start: float) -> None:
        self.start = float(start)
        self.bounds = bounds_of(start)
        self.log = isinstance(start, Unknown) and start.log
        law = prior_of(start)
        self.prior = None if law is None else as_prior(law, name, self.bounds)

    def value(self, raw: Tensor) -> Tensor:
        if self.prior is not None:
            return self.prior(raw)
        return self.start * (raw - 1).exp() if self.log else raw * (abs(self.start) or 1.0)

    def raw(self, value: float) -> float:
        if self.prior is not None:
            return self.prior.score(value)
        if not self.log:
            return value / (abs(self.start) or 1.0)
        return 1 + math.log(value / self.start) if value / self.start > 0 else -math.inf

    def limits(self) -> list[float]:
        return [1 - REACH, REACH - 1] if self.prior else sorted(map(self.raw, self.bounds))


class Coefficients:
    """The maps for all coefficients. Tensors are ``(S, unknowns)``."""

    def __init__(self, unknowns: Mapping[str, float], tensor: Callable[..., Tensor]) -> None:
        self._scales = [_Scale(*item) for item in unknowns.items()]
        self._tensor = tensor
        self._units = tensor([abs(value) or 1.0 for value in unknowns.values()])
        self._is_linear = not any(scale.log or scale.prior for scale in self._scales)
        self.has_prior = tensor([scale.prior is not None for scale in self._scales])
        limits = [scale.limits() for scale in self._scales]
        is_bounded = any(math.isfinite(end) for ends in limits for end in ends)
        #: The raw parameters' lower and upper bounds ``(2, 1, unknowns)``, or None without any.
        self.limits = tensor(limits).T[:, None] if is_bounded else None

    def values(self, raw: Tensor) -> Tensor:
        if self._is_linear:
            return raw * self._units
        pairs = zip(self._scales, raw.unbind(1), strict=True)
        return torch.stack([scale.value(column) for scale, column in pairs], 1)

    def partials(self, raw: Tensor) -> Tensor:
        if self._is_linear:
            return self._units.expand_as(raw)
        leaf = raw.detach().clone().requires_grad_()
        return gradient(self.values(leaf), [leaf])[0]

    def raw(self, values: Iterable[float]) -> Tensor:
        """The raw parameters ``(unknowns,)``. A value with no logarithm gets the start."""
        found = []
        for scale, value in zip(self._scales, values, strict=True):
            low, high = scale.bounds
            raw = scale.raw(min(max(value, low), high))
            found.append(scale.raw(scale.start) if math.isinf(raw) and scale.log else raw)
        return self._tensor(found)


def into_limits(point: Tensor, place: slice, limits: Tensor, columns: Tensor) -> Tensor:
    """Project ``point`` ``(S, P)`` so that its entries at ``place`` lie within ``limits``.

    The metric is a matrix A, and ``columns`` ``(S, P, unknowns)`` are those of A⁻¹ at ``place``. So
    the minimum of a quadratic with Hessian A becomes its minimum within the limits.
    """
    held = torch.zeros_like(point[:, place]).bool()
    identity = point.new_ones(held.shape[1]).diag()
    for _ in range(held.shape[1]):
        gap = point[:, place].clamp(*limits) - point[:, place]
        held |= gap != 0
        matrix = columns[:, place].where(held[:, None] & held[:, :, None], identity)
        point = point + (columns @ torch.linalg.solve_ex(matrix, gap[:, :, None])[0])[:, :, 0]
    point[:, place] = point[:, place].clamp(*limits)
    return point
