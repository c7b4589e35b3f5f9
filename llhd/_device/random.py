"""Random numbers that are made on the device, so that the host neither copies nor waits."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for

#: SplitMix64's increment and its two multipliers, as signed integers.
INCREMENT, *MULTIPLIERS = (
    value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def uniform_at(key: int, counters: Tensor) -> Tensor:
    """The numbers in (0, 1) at these int64 places of SplitMix64's stream for ``key`` < 2⁶³.

    They are a function of their places, so they need no state, and a CUDA graph can make them.
    """
    bits = (counters * INCREMENT).add_(key)
    for shift, multiplier in zip((30, 27), MULTIPLIERS, strict=True):
        bits = bits.bitwise_xor_(_shifted(bits, shift)).mul_(multiplier)
    return _shifted(bits.bitwise_xor_(_shifted(bits, 31)), 12).double().add_(0.5).mul_(2.0**-52)


def _shifted(bits: Tensor, places: int) -> Tensor:
    """A logical shift to the right. torch's own keeps the sign."""
    return (bits >> places).bitwise_and_(2 ** (64 - places) - 1)


class Random:
    """Float64 draws on a device. The host takes them from ``rng`` itself, which is faster there."""

    def __init__(self, rng: np.random.Generator, device: torch.device) -> None:
        self.rng = rng
        self.device = device
        self._key = None if budget_for(device).is_host else int(rng.integers(2**63))
        self._drawn = 0

    def uniform(self, *shape: int) -> Tensor:
        if self._key is None:
            return torch.from_numpy(self.rng.random(shape)).to(self.device)
        first, self._drawn = self._drawn, self._drawn + math.prod(shape)
        return uniform_at(self._key, torch.arange(first, self._drawn, device=self.device)).view(
            shape
        )

    def normal(self, *shape: int) -> Tensor:
        if self._key is None:
            return torch.from_numpy(self.rng.standard_normal(shape)).to(self.device)
        return torch.special.ndtri(self.uniform(*shape))

    def exponential(self, *shape: int) -> Tensor:
        if self._key is None:
            return torch.from_numpy(self.rng.standard_exponential(shape)).to(self.device)
        return self.uniform(*shape).log_().neg_()

    def chi_square(self, freedom: int, *shape: int) -> Tensor:
        if self._key is None:
            return torch.from_numpy(self.rng.chisquare(freedom, shape)).to(self.device)
        return self.normal(*shape, freedom).square_().sum(-1)
