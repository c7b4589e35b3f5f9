"""A simulator's noise where it varies over the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from llhd._common.containers import is_symbolic
from llhd._device.budget import chunk_size
from llhd._device.state import State, with_fields
from llhd._ops import stationary

FAMILY = "matern52"


@with_fields
class NoiseField(State):
    """The log variance of one output's run on the standardised scale, as a kernel expansion."""

    KEYS = ("centres", "rate", "weights", "constant", "limits")

    #: ``(m, D)``, centred.
    centres: Tensor
    rate: Tensor
    weights: Tensor
    constant: Tensor
    #: The bounds on the log variance, which keep it from diverging beyond the runs.
    limits: Tensor

    def forward(self, unit: Tensor) -> Tensor:
        if is_symbolic(unit):
            return self._at(unit)
        step = chunk_size(unit.device, len(self.centres), 2**18)
        return torch.cat([self._at(part) for part in unit.split(step)])

    def _at(self, unit: Tensor) -> Tensor:
        square = stationary.squared_distances((unit - 0.5) * self.rate, self.centres * self.rate)
        value = self.constant + stationary.profile_of(FAMILY, square) @ self.weights
        return value.clamp(self.limits[:1], self.limits[1:])


@with_fields
class UnevenNoise(State):
    """The ``fields`` of some ``outputs``. The others keep their nugget."""

    outputs: Sequence[int]
    fields: Sequence[NoiseField]
    #: ``(K,)``, the factor on the standard deviation.
    calibration: Tensor

    def __post_init__(self) -> None:
        self.fields = cast(Sequence[NoiseField], torch.nn.ModuleList(self.fields))

    def forward(self, unit: Tensor) -> Tensor:
        """The variance ``(K, q)`` that a run adds, or 0 for an output without a field."""
        return self.calibration[:, None] ** 2 * self._logs(unit, -torch.inf).exp()

    def size(self, unit: Tensor) -> Tensor:
        """The std ``(K, q)`` before calibration, or 1 for an output without a field."""
        return (self._logs(unit, 0.0) / 2).exp()

    def even(self) -> Tensor:
        """``(K,)``: 0 for an output with a field, and 1 for one that keeps its nugget."""
        outputs = range(len(self.calibration))
        return self.calibration.new_tensor([k not in self.outputs for k in outputs])

    def _logs(self, unit: Tensor, otherwise: float) -> Tensor:
        rows = [torch.full_like(unit[:, 0], otherwise)] * len(self.calibration)
        for output, field in zip(self.outputs, self.fields, strict=True):
            rows[output] = field(unit)
        return torch.stack(rows)
