"""The sequences of targets that lead from the prior to the one that is wanted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

#: Each stage keeps this effective sample size, as a share of the particles.
KEPT = 0.4
#: A noise floor that would fall by more than e to this power in one stage is set to 0.
LAST_FALL = 6.0


class Path(Protocol):
    """One target: the prior, times the exponential of ``tilt(evaluate(scores))``."""

    @property
    def arrived(self) -> bool: ...

    def evaluate(self, scores: Tensor, /) -> Tensor:
        """Values ``(n,)``, which are −inf where the model fails."""

    def tilt(self, values: Tensor) -> Tensor: ...

    def advanced(self, scores: Tensor, values: Tensor) -> tuple[Path, Tensor] | None:
        """The next target, and these particles' values under it. None if there is no way on."""


class Tempering(NamedTuple):
    """Tempering: the likelihood's power rises to 1, and then a floor on any inferred noise falls to
    0.

    Without the floor, at a power near parameters/measurements every size of the misfit has the same
    mass. Particles cannot descend that funnel.
    """

    #: The log likelihood of scores, under a floor.
    likelihood: Callable[[Tensor, float], Tensor]
    floor: float
    power: float = 0.0
    #: The logarithm of the factor by which the floor is expected to fall next.
    fall: float = 0.5

    @property
    def arrived(self) -> bool:
        return self.power == 1 and not self.floor

    def evaluate(self, scores: Tensor) -> Tensor:
        return self.likelihood(scores, self.floor)

    def tilt(self, values: Tensor) -> Tensor:
        return self.power * values if self.power else torch.zeros_like(values)

    def advanced(self, scores: Tensor, values: Tensor) -> tuple[Tempering, Tensor]:
        if self.power < 1:
            return self._replace(power=self._next_power(values.cpu().numpy())), values
        fall = self.fall
        for tries in range(8):
            lower = self._replace(floor=self.floor * math.exp(-fall) * (fall < LAST_FALL))
            found = lower.evaluate(scores)
            kept = _effective_share((found - values).cpu().numpy())
            factor = math.sqrt(math.log(KEPT) / math.log(min(kept, 0.99)))
            fall = min(fall, LAST_FALL) * min(max(factor, 0.3), 2.5)
            if kept > KEPT / 2 and (kept < 2 * KEPT or tries > 2 or lower.arrived):
                break
        return lower._replace(fall=fall), found

    def _next_power(self, values: np.ndarray) -> float:
        excess = lambda log_step: _effective_share(math.exp(log_step) * values) - KEPT
        whole = math.log(1 - self.power)
        if excess(whole) >= 0:
            return 1.0
        least = min(whole, math.log(0.1) - math.log(np.ptp(values)))
        return self.power + math.exp(brentq(excess, least, whole, xtol=0.03))


def _effective_share(log_weights: np.ndarray) -> float:
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -300))
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))


class Thresholds(NamedTuple):
    """The target is the prior where the value reaches a ``level``, which rises to the ``goal``."""

    function: Callable[[Tensor], Tensor]
    goal: float
    level: float = -math.inf

    @property
    def arrived(self) -> bool:
        return self.level == self.goal

    def evaluate(self, scores: Tensor) -> Tensor:
        return self.function(scores)

    def tilt(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values).where(values >= self.level, -torch.inf)

    def advanced(self, scores: Tensor, values: Tensor) -> tuple[Thresholds, Tensor] | None:
        ordered = np.sort(values.cpu().numpy())
        worst, best = ordered[[0, -1]]
        if best < self.goal and best - worst <= 1e-3 * (self.goal - best):
            return None
        level = ordered[int((1 - KEPT) * len(ordered))]
        if level == worst < best:  # a plateau
            level = ordered[ordered > worst][0]
        return self._replace(level=min(float(level), self.goal)), values
