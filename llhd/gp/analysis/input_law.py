"""The inputs' distribution as the runs show it.

Each input's values are ranked and turned into normal scores. Those follow a mixture of Gaussians:
one is a Gaussian copula, and several can follow a constraint or a tie.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.validation.region import largest_correlation

MOST_RUNS = 4000
#: The numbers of components to try, the EM steps for each, and the ridge on their covariances.
COMPONENTS = (2, 4, 8, 16)
STEPS = 40
RIDGE = 1e-6
#: The significance level of the tests for dependence and for a departure from the declared law.
FALSE_ALARM = 2e-3


class Mixture(NamedTuple):
    #: ``(C,)``, ``(C, d)`` and ``(C, d, d)``.
    log_weights: Tensor
    means: Tensor
    covariances: Tensor

    @classmethod
    def of(cls, x: Tensor, shares: Tensor) -> Mixture:
        """EM's M-step, from the responsibilities ``shares`` ``(C, n)``."""
        totals = shares.sum(1).clamp(min=1e-12)
        means = shares @ x / totals[:, None]
        gaps = x - means[:, None]
        covariances = (shares[..., None] * gaps).mT @ gaps / totals[:, None, None]
        covariances.diagonal(dim1=1, dim2=2).add_(RIDGE)
        return cls((totals / totals.sum()).log(), means, covariances)

    def in_order(self, order: list[int]) -> Mixture:
        return Mixture(
            self.log_weights, self.means[:, order], self.covariances[:, order][..., order]
        )

    def innovations(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """``(C, n, d)``: each input's standard score given those before it, and its log density."""
        lower = torch.linalg.cholesky(self.covariances)
        scores = torch.linalg.solve_triangular(lower, (x - self.means[:, None]).mT, upper=False).mT
        return scores, -scores.square() / 2 - lower.diagonal(dim1=1, dim2=2).log()[:, None]

    def log_joint(self, x: Tensor) -> Tensor:
        return self.log_weights[:, None] + self.innovations(x)[1].sum(2)

    def completed(self, x: Tensor, kept: Tensor, cube: Tensor) -> Tensor:
        """Redraw each row's inputs after its first ``kept``, given those, from a ``cube``."""
        scores, logs = self.innovations(x)
        stays = torch.arange(x.shape[1], device=CPU) < kept[:, None]
        chances = (self.log_weights[:, None] + (logs * stays).sum(2)).softmax(0)
        component = (chances.cumsum(0) < cube[:, -1]).sum(0).clamp(max=len(chances) - 1)
        scores = scores.where(stays, torch.special.ndtri(cube[:, :-1]))
        every = self.means[:, None] + scores @ torch.linalg.cholesky(self.covariances).mT
        return every[component, torch.arange(len(x), device=CPU)]

    def draw(self, cube: Tensor) -> Tensor:
        return self.completed(torch.zeros_like(cube[:, 1:]), torch.zeros_like(cube[:, 0]), cube)


class InputLaw:
    """``mixture`` is None if the inputs are independent. All of it is on the host."""

    def __init__(self, fitted: FittedGP, rng: np.random.Generator) -> None:
        from scipy import stats

        self.encoding = fitted.encoding
        points = fitted.listed.points[fitted.listed.first].cpu().numpy()
        points = rng.permutation(points)[:MOST_RUNS]  # which also breaks ties at random
        count, d = points.shape
        self.values = torch.from_numpy(np.sort(points, 0))
        even = self.encoding.uniform(MOST_RUNS, rng).cpu().numpy()
        chances = stats.ks_2samp(points, even, method="asymp").pvalue
        #: The inputs that are distributed as the space says.
        self.as_declared = torch.from_numpy(np.atleast_1d(chances) > FALSE_ALARM)
        ranks = np.stack([np.lexsort((rng.random(count), c)).argsort() for c in points.T], 1)
        self.scores = torch.from_numpy(stats.norm.ppf((ranks + 0.5) / count))
        mixture = _best_mixture(self.scores, rng)
        by_chance = stats.norm.isf(FALSE_ALARM / d**2) / math.sqrt(count)
        correlated = largest_correlation(self.scores.numpy()) > math.tanh(by_chance)
        self.mixture = mixture if correlated or len(mixture.means) > 1 else None

    def from_cube(self, cube: Tensor) -> Tensor:
        """Points from each input's quantile."""
        seen = self.values.gather(
            0, (cube * len(self.values)).long().clamp(max=len(self.values) - 1)
        )
        declared = self.encoding.from_cube(cube)
        own = self.as_declared if self.mixture is None else torch.zeros_like(self.as_declared)
        return declared.where(own.to(declared.device), seen.to(declared.device))

    def from_scores(self, scores: Tensor) -> Tensor:
        places = (torch.special.ndtr(scores) * len(self.values) - 0.5).clamp(
            0, len(self.values) - 1
        )
        below = self.values.gather(0, places.floor().long())
        above = self.values.gather(0, places.ceil().long())
        between = torch.lerp(below, above, places.frac())
        nearest = below.where(places.frac() < 0.5, above)
        whole = (self.values == self.values.round()).all(0)
        return nearest.where(whole, between).to(self.encoding.low.device)

    def sample(self, count: int, rng: np.random.Generator) -> Tensor:
        cube = torch.from_numpy(rng.random((count, self.scores.shape[1] + 1)))
        if self.mixture is None:
            return self.from_cube(cube[:, 1:])
        return self.from_scores(self.mixture.draw(cube))

    def resampled(self, rng: np.random.Generator) -> Mixture:
        """The mixture as other runs might have shown it, by the Bayesian bootstrap."""
        assert self.mixture is not None
        weights = torch.from_numpy(rng.standard_exponential(len(self.scores)))
        return Mixture.of(self.scores, self.mixture.log_joint(self.scores).softmax(0) * weights)


def _best_mixture(x: Tensor, rng: np.random.Generator) -> Mixture:
    """The Gaussian mixture with the lowest Bayesian information criterion."""
    count, d = x.shape

    def criterion(mixture: Mixture) -> float:
        parameters = len(mixture.means) * (d + 1) * (d + 2) / 2
        return parameters * math.log(count) / 2 - float(mixture.log_joint(x).logsumexp(0).sum())

    found = [Mixture.of(x, torch.ones_like(x.T[:1]))]
    for components in COMPONENTS:
        if count < 4 * components * (d + 1):
            break
        nearest = torch.cdist(x, x[rng.permutation(count)[:components]]).argmin(1)
        shares = torch.nn.functional.one_hot(nearest, components).T.double() + 0.01
        for _ in range(STEPS):
            # A component on d points or fewer would be infinitely likely.
            mixture = Mixture.of(x, shares[shares.sum(1) > d + 2])
            shares = mixture.log_joint(x).softmax(0)
        found.append(mixture)
    return min(found, key=criterion)
