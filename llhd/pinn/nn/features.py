"""First-layer features that magnify one place: a hole, a corner or a narrow source.

With s = (x − centre)/radii, one gives 2/(1 + |s|²), and its dipoles 2sₖ/(1 + |s|²). Together
they are the stereographic map, which spreads that place over half a sphere.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from llhd.pinn.problem.field import Key


class LocalFeature(NamedTuple):
    inputs: tuple[int, ...]
    centre: tuple[float, ...]
    radii: tuple[float, ...]
    dipoles: bool = True


class LocalFeatures:
    """``periods`` has an entry per input, which is 0 unless that input is periodic."""

    def __init__(self, local_features: Sequence[LocalFeature], periods: Sequence[float]) -> None:
        self.periods = periods
        rows = [
            (local, k) for local in local_features for k in (None, *local.inputs * local.dipoles)
        ]
        self.count = len(rows)
        self.inputs = sorted({k for x in local_features for k in x.inputs})
        #: By input and feature: the centre, 1/radius, and whether it is that input's dipole.
        self.table = torch.zeros(3, len(periods), self.count, 1, dtype=torch.float64, device="cpu")
        for row, (local, dipole) in enumerate(rows):
            for k, centre, radius in zip(local.inputs, local.centre, local.radii, strict=True):
                self.table[:, k, row, 0] = self.table.new_tensor([centre, 1 / radius, k == dipole])
        self._placed = self.table

    def jets(self, x: Tensor, keys: Sequence[Key]) -> list[Tensor]:
        """Each derivative ``(..., features, n)``, by Leibniz's rule on feature·denominator =
        numerator.
        """
        if (self._placed.device, self._placed.dtype) != (x.device, x.dtype):
            self._placed = self.table.to(x)
        centres, rates, dipoles = self._placed
        order = max(map(len, keys))
        parts = {}
        for k in self.inputs:
            parts[k] = _offsets(x[..., None, :, k] - centres[k], rates[k], self.periods[k], order)
        bottom = sum((squares[0] for _, squares in parts.values()), x.new_ones(()))
        found: dict[Key, Tensor] = {}
        for key in keys:
            top = torch.zeros_like(bottom) + (0 if key else 2 * (1 - dipoles.sum(0)))
            for k, (offsets, squares) in parts.items():
                if key.count(k) == len(key) < len(offsets):
                    top = top + 2 * dipoles[k] * offsets[len(key)]
                for times in range(1, min(key.count(k), len(squares) - 1) + 1):
                    lower = key[: key.index(k)] + key[key.index(k) + times :]
                    top = top - math.comb(key.count(k), times) * squares[times] * found[lower]
            found[key] = top / bottom
        return list(found.values())


def _offsets(
    gap: Tensor, rate: Tensor, period: float, order: int
) -> tuple[list[Tensor], list[Tensor]]:
    """The derivatives of s and of s² that are not zero, or of their periodic counterparts."""
    if not period:
        s = gap * rate
        return [s, rate], [s * s, 2 * rate * s, 2 * rate * rate]
    turn = 2 * math.pi / period
    angles = [turn * gap + m * math.pi / 2 for m in range(order + 1)]
    offsets = [rate * turn ** (m - 1) * angle.sin() for m, angle in enumerate(angles)]
    squares = [-2 * rate**2 * turn ** (m - 2) * angle.cos() for m, angle in enumerate(angles)]
    squares[0] = (2 * rate / turn * (angles[0] / 2).sin()) ** 2
    return offsets, squares


def distinct(
    known: Sequence[LocalFeature], found: Iterable[LocalFeature]
) -> tuple[LocalFeature, ...]:
    """The ``known`` local features, plus the ``found`` ones with another centre or radius."""
    kept = list(known)
    for local in found:
        if not any(other.inputs == local.inputs and _alike(local, other) for other in kept):
            kept.append(local)
    return tuple(kept)


def _alike(local: LocalFeature, other: LocalFeature) -> bool:
    pairs = zip(local.centre, other.centre, other.radii, strict=True)
    near = all(abs(own - theirs) < radius for own, theirs, radius in pairs)
    return near and 0.4 < local.radii[0] / other.radii[0] < 2.5
