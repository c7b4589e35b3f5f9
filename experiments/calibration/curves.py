"""Simulators of a curve in time, with emulators and measurements of them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import llhd
from llhd import Log, Space
from llhd.gp import Emulator

TIMES = torch.linspace(0.05, 1, 20, dtype=torch.float64, device="cpu")


class Curve(NamedTuple):
    #: Of the time and the parameters, element by element.
    function: Callable[..., Tensor]
    ranges: dict[str, Any]
    noise: float

    @property
    def space(self) -> Space:
        return Space.of(self.ranges)

    def series(self, parameters: Tensor) -> Tensor:
        """``(n, times)``."""
        return self.function(TIMES, *parameters.T[:, :, None])

    def emulator(self, layout: str, runs: int, seed: int, device: str = "cpu") -> Emulator:
        """Of the whole ``"series"``, or of one value with the time as a ``"controlled"`` input."""
        ranges = self.ranges if layout == "series" else {"t": (0, 1)} | self.ranges
        with warnings.catch_warnings():  # a poor one is meant to be poor
            warnings.simplefilter("ignore", UserWarning)
            x = llhd.auto_design(runs, ranges, seed=seed).points()
            y = self.series(x) if layout == "series" else self.function(*x.T)
            return Emulator(ranges, seed=seed, device=device).fit(x, y, progress=False)

    def measured(self, rng: np.random.Generator, margin: float = 0.0) -> tuple[Tensor, Tensor]:
        """Parameters from the prior, less a margin at each end, and noisy values at the times."""
        unit = rng.uniform(margin, 1 - margin, (1, len(self.ranges)))
        truth = self.space.from_unit(torch.from_numpy(unit))
        noise = self.noise * torch.from_numpy(rng.standard_normal(len(TIMES)))
        return truth[0], self.series(truth)[0] + noise

    def exact_moments(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's means and stds, on a grid that closes in on it."""
        d = len(self.ranges)
        low = y.new_zeros(d)
        high = y.new_ones(d)
        levels = (torch.arange(round(2e5 ** (1 / d))).to(y) + 0.5) / round(2e5 ** (1 / d))
        for _ in range(3):
            unit = low + (high - low) * torch.cartesian_prod(*[levels] * d)
            x = self.space.from_unit(unit)
            logs = -0.5 * ((self.series(x) - y) / self.noise).square().sum(1)
            near = unit[logs > logs.max() - 20]
            step = 2 * (high - low) / len(levels)
            low = (near.amin(0) - step).clamp(min=0)
            high = (near.amax(0) + step).clamp(max=1)
        weights = logs.softmax(0)
        mean = weights @ x
        return mean, (weights @ (x - mean).square()).sqrt()


def as_data(layout: str, y: Tensor) -> dict[str, Tensor]:
    return {"y": y} if layout == "series" else {"t": TIMES, "y": y}


CURVES = {
    "growth": Curve(
        lambda t, r, K: K / (1 + (10 * K - 1) * (-r * t).exp()), {"r": (3, 12), "K": (1, 3)}, 0.02
    ),
    "ringing": Curve(
        lambda t, a, c, w: a * (-c * t).exp() * (w * t).cos(),
        {"a": (0.5, 1.5), "c": (0.5, 3), "w": (5, 12)},
        0.02,
    ),
    "pulse": Curve(
        lambda t, a, at, width: a * (-0.5 * ((t - at) / width) ** 2).exp(),
        {"a": (1, 2), "at": (0.3, 0.7), "width": (0.1, 0.25)},
        0.03,
    ),
    "dose": Curve(
        lambda t, uptake, loss: (
            uptake / (uptake - loss) * ((-loss * t).exp() - (-uptake * t).exp())
        ),
        {"uptake": Log(5, 30), "loss": Log(0.3, 4)},
        0.01,
    ),
}
#: The defaults were tuned on these alone.
TUNED = ("growth", "ringing")
LAYOUTS = ("series", "controlled")


def runs_for(name: str, layout: str, quality: str) -> int:
    """For a ``"good"`` or a ``"poor"`` emulator."""
    inputs = len(CURVES[name].ranges) + (layout == "controlled")
    if quality == "good":
        return (25 if layout == "series" else 60) * inputs**2
    return 4 * inputs if layout == "series" else 3 * inputs**2
