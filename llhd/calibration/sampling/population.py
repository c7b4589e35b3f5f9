"""Particles, and the Metropolis–Hastings moves that spread them over a target.

Each half of them takes its proposals from a mixture that was fitted to the other half. A mixture
fitted to the particles that it moves would bias the result towards where they already are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.calibration.sampling import mixture as mixtures
from llhd.calibration.sampling.charts import best_chart
from llhd.calibration.sampling.mixture import Mixture
from llhd.calibration.sampling.paths import Path

#: Acceptance rates. A jump is an independent proposal from the mixture. Below `FEW_JUMPS` more
#: components are tried. Below `RARE_JUMPS` half of the moves are local, with a length tuned to
#: `LOCAL_RATE`.
FEW_JUMPS = 0.45
RARE_JUMPS = 0.15
LOCAL_RATE = 0.3
#: After this many accepted jumps per particle, any correlation left means that the sampler is
#: stuck.
OVERDUE = 3.0
#: More components are kept if they raise the mean log density of the other half by this.
GAIN = 0.03
#: Steps between fits of the mixture.
ROUND = 6


class Mixing(NamedTuple):
    """How well some steps have mixed, for each coordinate and then for the target's value."""

    #: The correlation with the start, and how far the mean has moved in standard deviations.
    memory: Tensor
    drift: Tensor
    steps: int


class Population:
    def __init__(
        self, scores: Tensor, values: Tensor, bounded: list[bool], rng: np.random.Generator
    ) -> None:
        """``values`` ``(n,)`` are the target's at the ``scores`` ``(n, d)``."""
        self.scores = scores
        self.values = values
        self.bounded = bounded
        self.rng = rng
        self.chart = best_chart(scores, [False] * len(bounded))
        self.mixture: Mixture | None = None
        #: The share of the last jumps that were accepted, and the length of a local step.
        self.jump_rate = 1.0
        self.reach = 0.5
        #: Fits to go before more components are tried again.
        self.wait = 0
        #: The share of the last proposals at which the model gave no value.
        self.failures = 0.0

    def resample(self, log_weights: Tensor, count: int) -> None:
        """Systematic resampling, in order, so each half mostly descends from itself."""
        totals = (log_weights - log_weights.max()).exp().cumsum(0)
        marks = torch.arange(count, dtype=totals.dtype, device=totals.device) + self.rng.random()
        rows = torch.searchsorted(totals, marks * (totals[-1] / count)).clamp(max=len(totals) - 1)
        self.scores = self.scores[rows]
        self.values = self.values[rows]

    def mix(self, target: Path, memory: float, most: int, adapt: bool = True) -> Mixing:
        """Move until the correlation with the start is at most ``memory``, or ``most`` steps."""
        best = self.values.max()
        start = self._statistics(best)
        centre = start.mean(0)
        spread = start.std(0) + 1e-300
        start = (start - centre) / spread
        for step in range(most):
            # Correlation that outlasts the jumps comes from a tail that the mixture does not cover.
            is_stuck = self.jump_rate < RARE_JUMPS or step * self.jump_rate > OVERDUE
            if adapt and step % ROUND == 0:
                self._refit(is_stuck)
            self._step(target, is_stuck)
            now = (self._statistics(best) - centre) / spread
            drift = now.mean(0)
            kept = (start * now).mean(0) / (now.square().mean(0) - drift**2 + 1e-30).sqrt()
            if not kept.max() > memory:
                break
        return Mixing(kept, drift.abs(), step + 1)

    def _statistics(self, best: Tensor) -> Tensor:
        """The scores and the target's value, under asinh so that a few poor particles do not
        dominate.
        """
        return torch.cat([self.scores, (best - self.values).asinh()[:, None]], 1)

    def _halves(self) -> Tensor:
        return self.chart.coordinates(self.scores).unflatten(0, (2, -1))

    def _refit(self, is_stuck: bool) -> None:
        shares = torch.ones_like(self.values).view(2, 1, -1)
        if self.mixture is not None and self.mixture.components > 1:
            shares = self.mixture.shares(self._halves().flip(0))
        self.chart = best_chart(self.scores, self.bounded)
        own = self._halves()
        other = own.flip(0)
        self.mixture = mixtures.fitted(other, shares, 1)
        self.wait -= 1
        most = mixtures.most_components(*own.shape[1:])
        is_poor = is_stuck or (self.jump_rate < FEW_JUMPS and self.wait < 0)
        if is_poor and self.mixture.components < most:
            finer = mixtures.fitted(other, mixtures.split_shares(other, self.mixture, self.rng), 6)
            gain = finer.log_density(own).mean() - self.mixture.log_density(own).mean()
            # A symmetric shape, such as a ring, may gain only from the second doubling.
            if gain > (-GAIN if is_stuck else GAIN):
                self.mixture = finer
            else:
                self.wait = 3

    def _step(self, target: Path, is_stuck: bool) -> None:
        mixture = self.mixture
        assert mixture is not None
        x = self._halves()
        reach = None
        if is_stuck:
            is_local = self.rng.random(x.shape[:2]) < 0.5
            reach = torch.from_numpy(np.where(is_local, self.reach, 1.0)).to(x)
        proposed = mixture.propose(x, reach, self.rng)
        scores = self.chart.scores(proposed).flatten(0, 1)
        log_prior = self.chart.log_prior(scores)
        possible = log_prior.isfinite()
        scores = scores.where(possible[:, None], self.scores)
        values = target.evaluate(scores)
        gain = log_prior - self.chart.log_prior(self.scores)
        gain += target.tilt(values) - target.tilt(self.values)
        gain += (mixture.log_density(x) - mixture.log_density(proposed)).flatten()
        accepted = gain > -torch.from_numpy(self.rng.standard_exponential(len(gain))).to(gain)
        self.scores = scores.where(accepted[:, None], self.scores)
        self.values = values.where(accepted, self.values)
        self.failures = 1 - float(values.isfinite().double().mean())
        rates = accepted.double()
        if reach is None:
            self.jump_rate = float(rates.mean())
        else:
            self.jump_rate = float(rates[reach.flatten() == 1].mean())
            local_rate = float(rates[reach.flatten() < 1].mean())
            self.reach = min(0.9, self.reach * math.exp(2 * (local_rate - LOCAL_RATE)))
