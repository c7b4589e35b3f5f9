"""The hyperparameters of one output, by Newton steps on its likelihood."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from llhd.gp import linalg
from llhd.gp.hyperparameters import trust_region
from llhd.gp.hyperparameters.composite_likelihood import MAX_NUGGET, MIN_NUGGET
from llhd.gp.hyperparameters.evaluation import Evaluation, evaluate
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, Hyperparameters, Likelihood

MAX_STEPS = 40
#: The search ends after two steps that each gain less log likelihood than this per run.
TOLERANCE = 1e-3
LOWEST = -16.0, -5.0, -40.0, 0.1, math.log(MIN_NUGGET), -1.0, -1e4
HIGHEST = 9.0, 5.0, 1.0, 6.0, math.log(MAX_NUGGET), 2.0, 1e4
#: The initial half-widths of the trust region, for each part of the hyperparameters.
REACH = 1.0, 0.7, 2.5, 0.4, 4.0, 0.4


class Descent:
    """At most ``steps`` Newton steps in a box-shaped trust region.

    Attributes:
        best: the candidate so far, once there has been a call of ``step``.
        values: the value at the start, and after each step.
    """

    best: Candidate
    here: Evaluation

    def __init__(
        self,
        family: str,
        data: Data,
        start: Hyperparameters,
        fixed_nugget: bool = False,
        steps: int = MAX_STEPS,
        was_optimal: bool = False,
    ) -> None:
        """A start that ``was_optimal`` for nearly the same data ends after one flat step."""
        self._likelihood = likelihood = Likelihood(family, data, start)
        self._start = start
        self._steps = steps
        self._limits = start.filled(*LOWEST), start.filled(*HIGHEST)
        self._reach = start.filled(*REACH, likelihood.blend_width / 2)
        self._free = free = start.filled(1, 1, 1, 1, not fixed_nugget, 1, 1) > 0
        self._blend_prior = np.diag(start.filled(*[0] * 6, likelihood.blend_width**-2)[free])
        self._radius = 1.0
        self._was_flat = was_optimal
        self.values: list[float] = []

    @property
    def pace(self) -> float:
        """The larger gain of the last two steps."""
        return max(-np.diff(self.values[-3:]), default=0.0)

    async def step(self) -> bool:
        """Take one step, and tell whether there was one to take."""
        likelihood = self._likelihood
        if not self.values:
            self.here = await evaluate(likelihood, self._start, math.inf)
            self.best = Candidate(likelihood.family, self._start, self.here.value)
            self.values.append(self.here.value)
        here, free = self.here, self._free
        # The last step of a search is evaluated without derivatives.
        if here.gradient is None:
            return False
        gradient, curvature = here.gradient[free], here.curvature[free][:, free]
        flat = TOLERANCE * likelihood.data.runs
        goes_on_below = here.value - flat * self._was_flat
        if len(self.values) == self._steps:
            goes_on_below = -math.inf
        for _ in range(4):
            moved, expected = self._trial(gradient, curvature)
            with contextlib.suppress(linalg.NumericalError):
                there = await evaluate(likelihood, moved, goes_on_below)
                if there.value < here.value:
                    break
            self._radius /= 4
        else:
            self.here = here._replace(gradient=None)
            return False
        gain = here.value - there.value
        if gain > expected / 2:
            self._radius = min(2 * self._radius, 2.0)
        self._was_flat = gain < flat
        # For the Occam factor, each prior's std is taken as twice the initial trust radius.
        information = trust_region.information(curvature - self._blend_prior, 2 * self._reach[free])
        complexity = (information / (1 + information)).sum(), np.log1p(information).sum() / 2
        self.best = Candidate(likelihood.family, moved, there.value, *map(float, complexity))
        self.here = there
        self.values.append(there.value)
        return True

    def _trial(self, gradient: np.ndarray, curvature: np.ndarray) -> tuple[Hyperparameters, float]:
        """The best point in the trust region by the quadratic model, and its predicted gain."""
        now = self.here.hyper.flat()
        lowest, highest = self._limits
        below = np.maximum(np.minimum(lowest - now, 0), -self._radius * self._reach)[self._free]
        above = np.minimum(np.maximum(highest - now, 0), self._radius * self._reach)[self._free]
        step, expected = trust_region.bounded_step(gradient, curvature, below, above)
        now[self._free] += step
        return self.here.hyper.like(now), expected

    async def to_the_end(self) -> Candidate:
        while await self.step():
            pass
        return self.best
