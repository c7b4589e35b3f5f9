"""Simulators whose result is a series or a field, on the unit cube."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Series(NamedTuple):
    #: From points ``(n, d)`` and places ``(K,)`` in (0, 1] to values ``(n, K)``.
    formula: Callable[[Tensor, Tensor], Tensor]
    d: int

    def __call__(self, unit: Tensor, outputs: int) -> Tensor:
        return self.formula(unit, torch.linspace(0, 1, outputs + 1).to(unit)[1:])


def _ranges(unit: Tensor, *bounds: tuple[float, float]) -> list[Tensor]:
    return [low + (high - low) * unit[:, k, None] for k, (low, high) in enumerate(bounds)]


def ringing(unit: Tensor, t: Tensor) -> Tensor:
    """A damped spring. Late times oscillate far more with the inputs than early ones."""
    mass, stiffness, damping, start = _ranges(unit, (1, 2), (2, 6), (0.1, 0.8), (0.5, 1.5))
    decay = damping / (2 * mass)
    return (
        start
        * torch.exp(-10 * decay * t)
        * torch.cos(10 * (stiffness / mass - decay**2).sqrt() * t)
    )


def spill(unit: Tensor, t: Tensor) -> Tensor:
    """Two spills into a channel (Bliznyuk et al., 2008), seen at 1.5 downstream."""
    mass, diffusion, place, time = _ranges(unit, (7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295))

    def plume(distance: Tensor | float, age: Tensor) -> Tensor:
        spread = 4 * diffusion * age.clamp(min=1e-9)
        return mass * torch.exp(-(distance**2) / spread) / (math.pi * spread).sqrt() * (age > 0)

    return plume(1.5, 60 * t) + plume(1.5 - place, 60 * t - time)


def epidemic(unit: Tensor, t: Tensor) -> Tensor:
    """The infectious share over 120 days of an SEIR model, by explicit midpoint steps."""
    contact, onset, recovery, first = _ranges(
        unit, (0.3, 0.7), (0.2, 0.5), (0.08, 0.2), (1e-4, 1e-3)
    )

    def rates(state: Tensor) -> Tensor:
        s, e, i = state
        return torch.stack(
            [-contact * s * i, contact * s * i - onset * e, onset * e - recovery * i]
        )

    state, found = torch.stack([1 - first, 0 * first, first]), []
    for days in 120 * t.diff(prepend=t.new_zeros(1)):
        state = state + days * rates(state + days / 2 * rates(state))
        found.append(state[2])
    return torch.cat(found, 1)


def pulse(unit: Tensor, x: Tensor) -> Tensor:
    """A travelling pulse on a sloping bed, which needs many basis functions."""
    place, width, height, slope, tilt = _ranges(
        unit, (0.2, 0.8), (0.05, 0.12), (1, 2), (-1, 1), (0, 3)
    )
    return height * torch.exp(-(((x - place) / width) ** 2)) + slope * torch.sin(tilt * x)


def rod(unit: Tensor, x: Tensor) -> Tensor:
    """The temperature along a rod whose conductivity depends on eight inputs."""
    modes = torch.arange(1, 9).to(x)[:, None]
    resistance = torch.exp((2 * unit - 1) @ (torch.cos(math.pi * modes * x) / modes)).cumsum(1)
    return 300 + 80 * resistance / (resistance[:, -1:] + 0.1 * len(x))


def dose(unit: Tensor, t: Tensor) -> Tensor:
    """A drug's concentration in the blood over two days, across several decades."""
    amount, uptake, clearance, volume = _ranges(unit, (50, 200), (0.8, 3), (1, 5), (15, 60))
    rate = clearance / volume
    decay = torch.exp(-48 * rate * t) - torch.exp(-48 * uptake * t)
    return amount * uptake / (volume * (uptake - rate)) * decay


#: The defaults were tuned on the first three.
SERIES = {
    formula.__name__: Series(formula, d)
    for formula, d in ((ringing, 4), (spill, 4), (rod, 8), (epidemic, 4), (pulse, 5), (dose, 4))
}
