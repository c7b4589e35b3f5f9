"""Adam, of Kingma and Ba."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from llhd._common.checks import as_positive
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.base import Schedule, Scheduled, State, Step


@dataclass(frozen=True)
class Adam(Scheduled, name="adam"):
    """The optimiser for networks too large for ``GaussNewton``. It reaches far fewer digits.

    Args:
        steps: how many.
        lr: the first learning rate.
        decay: let the rate fall to 0 along a cosine.

    >>> import llhd
    >>> llhd.pinn.Adam(5000, lr=0.01).steps
    5000
    """

    steps: int = 10_000
    _: KW_ONLY
    lr: float = 1e-3
    decay: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_positive(self.lr, "lr")

    def _schedule(self, t: int) -> tuple[float, ...]:
        """The signed rate over the mean's bias correction, and the square's bias correction."""
        rate = self.lr * ((1 + math.cos(math.pi * t / self.steps)) / 2 if self.decay else 1)
        return -rate / (1 - 0.9 ** (t + 1)), 1 - 0.999 ** (t + 1)

    def _advance(
        self, objective: Objective, batch: Batch, theta: Tensor, state: State, schedule: Schedule
    ) -> Step:
        rate, correction = schedule
        residuals, half = objective.pull_back(theta, batch)
        gradient = 2 * half
        state = state or dict.fromkeys(("mean", "square"), torch.zeros_like(theta))
        mean = torch.lerp(state["mean"], gradient, 0.1)
        square = torch.lerp(state["square"], gradient.square(), 0.001)
        spread = (square / correction).sqrt_().add_(1e-8)
        return theta.addcdiv(rate * mean, spread), {"mean": mean, "square": square}, residuals
