"""Particles, and the Metropolis–Hastings moves that spread them over a target.

Each half of them takes its proposals from a mixture that was fitted to the other half. A mixture
fitted to the particles that it moves would bias the result towards where they already are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd._device.random import Random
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
#: Steps between fits of the mixture. It is a multiple of the moves between looks.
ROUND = 6


class Mixing(NamedTuple):
    """How well some steps have mixed, for each coordinate and then for the target's value."""

    #: The correlation with the start, and how far the mean has moved in standard deviations.
    memory: Tensor
    drift: Tensor
    steps: int


class Population:
    def __init__(self, scores: Tensor, values: Tensor, bounded: list[bool], random: Random) -> None:
        """``values`` ``(n,)`` are the target's at the ``scores`` ``(n, d)``."""
        self.scores = scores
        self.values = values
        self.bounded = bounded
        self.random = random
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
        marks = torch.arange(count, dtype=totals.dtype, device=totals.device)
        marks += self.random.uniform(1)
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
        moves = budget_for(start.device).moves_between_looks
        for step in range(0, most, moves):
            # Correlation that outlasts the jumps comes from a tail that the mixture does not cover.
            is_stuck = self.jump_rate < RARE_JUMPS or step * self.jump_rate > OVERDUE
            if adapt and step % ROUND == 0:
                self._refit(is_stuck)
            for _ in range(moves):
                rates = self._step(target, is_stuck)
            now = (self._statistics(best) - centre) / spread
            drift = now.mean(0)
            kept = (start * now).mean(0) / (now.square().mean(0) - drift**2 + 1e-30).sqrt()
            left, self.failures, self.jump_rate, *local = torch.stack([kept.max(), *rates]).tolist()
            for rate in local:
                self.reach = min(0.9, self.reach * math.exp(2 * (rate - LOCAL_RATE)))
            if not left > memory:
                break
        return Mixing(kept, drift.abs(), step + moves)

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
            split = mixtures.split_shares(other, self.mixture, self.random)
            finer = mixtures.fitted(other, split, 6)
            gain = finer.log_density(own).mean() - self.mixture.log_density(own).mean()
            # A symmetric shape, such as a ring, may gain only from the second doubling.
            if gain > (-GAIN if is_stuck else GAIN):
                self.mixture = finer
            else:
                self.wait = 3

    def _step(self, target: Path, is_stuck: bool) -> list[Tensor]:
        """One move. It gives the shares of failures, of accepted jumps, and of any local steps."""
        mixture = self.mixture
        assert mixture is not None
        x = self._halves()
        reach = None
        if is_stuck:
            is_local = self.random.uniform(*x.shape[:2]) < 0.5
            reach = torch.ones_like(x[:, :, 0]).masked_fill_(is_local, self.reach)
        proposed = mixture.propose(x, reach, self.random)
        scores = self.chart.scores(proposed).flatten(0, 1)
        log_prior = self.chart.log_prior(scores)
        possible = log_prior.isfinite()
        scores = scores.where(possible[:, None], self.scores)
        values = target.evaluate(scores)
        gain = log_prior - self.chart.log_prior(self.scores)
        gain += target.tilt(values) - target.tilt(self.values)
        gain += (mixture.log_density(x) - mixture.log_density(proposed)).flatten()
        accepted = gain > -self.random.exponential(len(gain))
        self.scores = scores.where(accepted[:, None], self.scores)
        self.values = values.where(accepted, self.values)
        failures, rates = 1 - values.isfinite().double().mean(), accepted.double()
        if reach is None:
            return [failures, rates.mean()]
        kinds = ~is_local.flatten(), is_local.flatten()
        return [failures, *(rates.where(kind, torch.nan).nanmean() for kind in kinds)]
