"""The unknown coefficients, and the numbers that training moves in their place.

Such a number is the value in units of its start, or its logarithm, or under a prior its normal
score. A prior is then a plain penalty on the square.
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
    """Of one coefficient."""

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
    """Tensors are ``(S, unknowns)``."""

    def __init__(self, unknowns: Mapping[str, float], tensor: Callable[..., Tensor]) -> None:
        self._scales = [_Scale(*item) for item in unknowns.items()]
        self._tensor = tensor
        self._units = tensor([abs(value) or 1.0 for value in unknowns.values()])
        self._is_linear = not any(scale.log or scale.prior for scale in self._scales)
        self.has_prior = tensor([scale.prior is not None for scale in self._scales])
        limits = [scale.limits() for scale in self._scales]
        is_bounded = any(math.isfinite(end) for ends in limits for end in ends)
        #: ``(2, 1, unknowns)``, if there are any.
        self.limits = tensor(limits).T[:, None] if is_bounded else None

    def values(self, raw: Tensor) -> Tensor:
        if self._is_linear:
            return raw * self._units
        pairs = zip(self._scales, raw.unbind(1), strict=True)
        return torch.stack([scale.value(column) for scale, column in pairs], 1)

    def slopes(self, raw: Tensor) -> Tensor:
        if self._is_linear:
            return self._units.expand_as(raw)
        leaf = raw.detach().clone().requires_grad_()
        return gradient(self.values(leaf), [leaf])[0]

    def raw(self, values: Iterable[float]) -> Tensor:
        """``(unknowns,)``. A value that the scale cannot take gives way to the start."""
        found = []
        for scale, value in zip(self._scales, values, strict=True):
            low, high = scale.bounds
            raw = scale.raw(min(max(value, low), high))
            found.append(scale.raw(scale.start) if math.isinf(raw) and scale.log else raw)
        return self._tensor(found)


def into_limits(point: Tensor, place: slice, limits: Tensor, columns: Tensor) -> Tensor:
    """The nearest ``point`` ``(S, P)`` whose entries at ``place`` keep to the ``limits``.

    Nearness is by the matrix whose inverse has these ``columns`` ``(S, P, unknowns)`` at that
    place. So the least of a quadratic becomes its least within the limits.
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
