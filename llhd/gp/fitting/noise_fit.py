"""The noise of one output as a function of the inputs, from known stds or from the runs' scatter.

The log variance g is a Gaussian process. It is observed through the scatter of repeats, and through
the noise's share of each leave-one-out error. A Newton step on that likelihood gives each site a
Gaussian pseudo-observation of g, as in Laplace's approximation.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp.hyperparameters.model_selection import first_guess
from llhd.gp.hyperparameters.newton import Descent
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, covariance_of
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.uneven_noise import FAMILY, NoiseField

#: A known noise enters the likelihood as if this many repeats had measured it.
CERTAIN = 1e6
#: No variance counts as less than this share of the mean one.
QUIETEST = 1e-5
#: The Newton steps on g, and those on its hyperparameters for each.
ROUNDS = 4
STEPS = 2
#: The number of sites on which those hyperparameters are fitted.
SEARCH_SITES = 500
#: The held-out log likelihood must gain this much, and this many of its own standard errors.
GAIN = 3.0
SIGNIFICANCE = 2.0


class Scatter(NamedTuple):
    """The statistics of n sites that bear on their noise."""

    #: The number of its runs, and their sum of squares about their mean.
    counts: Tensor
    squares: Tensor
    #: Their mean less its prediction from the other sites, and that prediction's own variance.
    errors: Tensor
    error_variance: Tensor

    def log_likelihood(self, g: Tensor) -> Tensor:
        total = self.error_variance + g.exp() / self.counts
        of_mean = total.log() + self.errors**2 / total
        return -(of_mean + (self.counts - 1) * g + self.squares / g.exp()) / 2

    def measurements(self, g: Tensor, first: bool) -> tuple[Tensor, Tensor]:
        """Pseudo-observations of g at each site, from one Newton step, and their variances."""
        total = self.error_variance + g.exp() / self.counts
        share = 1 - self.error_variance / total
        of_mean = share * self.errors**2 / total
        of_repeats = self.squares / g.exp()
        freedom = self.counts - 1
        score = of_mean + of_repeats - share - freedom
        expected = (share**2 + freedom).clamp(min=1e-6)
        # Use the larger of Fisher's and the observed curvature, so an outlier cannot move g far.
        curvature = expected.maximum(share * of_mean + of_repeats)
        step = score / curvature
        if first:  # with repeats, jump straight to their log variance
            step = step.where(freedom < 2, (of_repeats / freedom).log() + 1 / freedom)
            return g + step, 2 / expected
        return g + step, 2 / curvature


class Learned(NamedTuple):
    field: NoiseField
    candidate: Candidate


async def learn(
    x: Tensor, scatter: Scatter, even: float, earlier: Learned | None
) -> Learned | None:
    """Learn a noise field at centred sites. None unless it beats an ``even`` variance held out."""
    constant = torch.full_like(x[:, 0], math.log(even))
    scatter = scatter._replace(squares=_above_resolution(scatter, even))
    g = constant if earlier is None else earlier.field(x + 0.5)
    candidate = None if earlier is None else earlier.candidate
    for step in range(ROUNDS if earlier is None else 2):
        values, variance = scatter.measurements(g, first=candidate is None)
        data = Data(x[None], values[None], variance[None], pure_error=(CERTAIN, CERTAIN))
        start = first_guess(data, 1.0) if candidate is None else candidate.hyper
        steps = STEPS if step < 2 and not earlier else 1
        candidate = await Descent(FAMILY, _first_of(data), start, steps=steps).to_the_end()
        field, left_out = _regression(data, candidate)
        g = field(x + 0.5)
        gains = scatter.log_likelihood(left_out) - scatter.log_likelihood(constant)
        if step and not gains.sum() > 0:
            return None
    assert candidate is not None
    needed = max(
        GAIN + candidate.effective_parameters, SIGNIFICANCE * float(gains.std()) * len(x) ** 0.5
    )
    return Learned(field, candidate) if gains.sum() > needed else None


def _above_resolution(scatter: Scatter, even: float) -> Tensor:
    """The sums of squares, where repeats that are all equal get half of the least that was seen.

    Of a count or a share, equal repeats show only that the noise is under one step, not that it
    is 0. Taken as 0, one run that differs nearby would outweigh all other evidence.
    """
    floor = QUIETEST * even * (scatter.counts - 1)
    is_seen = scatter.squares > floor
    least = scatter.squares.where(is_seen, math.inf).min().nan_to_num(posinf=0.0)
    return floor + scatter.squares.where(is_seen | (scatter.counts < 2), least / 2)


async def from_known(x: Tensor, variances: Tensor) -> NoiseField:
    """The variance to expect of a new run, given those ``(n,)`` at centred sites."""
    logs = variances.clamp(min=QUIETEST * float(variances.mean())).log()
    if float(logs.max() - logs.min()) < 1e-6:
        return NoiseField(x[:1], x[0] * 0, logs[:1] * 0, logs[:1], logs[:1].repeat(2))
    data = Data(x[None], logs[None], torch.ones_like(logs)[None])
    descent = Descent(FAMILY, _first_of(data), first_guess(data, 0.01), steps=4 * STEPS)
    field, left_out = _regression(data, await descent.to_the_end())
    # Add the residuals' log mean exp, so that the field predicts the mean variance and not the
    # median.
    lift = (logs - left_out).exp().mean().log().clamp(min=0)
    limits = torch.stack([logs.min(), logs.max() + 1])
    return replace(field, constant=field.constant + lift, limits=limits)


def follows_readings(y: Tensor, stds: Tensor) -> bool:
    """Whether the stds rise with the size of each reading, as a share of it or its root does."""
    in_order = _by_size(y, stds)[1]
    return bool(in_order[0] < in_order[-1] and (np.diff(in_order) >= 0).all())


def at_fitted(y: Tensor, stds: Tensor, fitted: Tensor) -> Tensor:
    """The stds, re-evaluated at the ``fitted`` values by the rule that they follow in the readings.

    Stds taken at the readings give more weight to those that came out low, which biases the fit.
    """
    sizes, in_order = _by_size(y, stds)
    rule = lambda values: y.new_tensor(np.interp(values.abs().numpy(), sizes, in_order))
    # Keep the fitted value within 3 stds of the reading, which is more reliable beyond that.
    reach = 3 * rule(fitted).maximum(stds)
    return rule(fitted.clamp(y - reach, y + reach)).where(~y.isnan(), stds)


def _by_size(y: Tensor, stds: Tensor) -> np.ndarray:
    """The sizes and the stds ``(2, n)`` of the runs that did not fail, smallest first."""
    pairs = torch.stack([stds, y.abs()])[:, ~y.isnan()].numpy()
    return pairs[::-1, np.lexsort(pairs)]


def _first_of(data: Data) -> Data:
    x, y, noise = (part[:, :SEARCH_SITES] for part in data[:3])
    return data._replace(x=x, y=y, noise=noise)


def _regression(data: Data, candidate: Candidate) -> tuple[NoiseField, Tensor]:
    """The regression's noise field, and its leave-one-out value at each site."""
    x = data.x[0]
    covariance = covariance_of([candidate], 0, x)
    found = global_solve.exact(covariance, x, data.y, data.noise[0], len(x))
    weights = found.expansion.weights[:, 0]
    fitted = data.y[0] - covariance.nugget * data.noise[0] * weights
    limits = torch.stack([fitted.min() - 1, fitted.max() + 1])
    rate = covariance.rate[0].where(x.amin(0) < x.amax(0), 0.0)
    field = NoiseField(x, rate, weights, found.expansion.constant, limits)
    return field, (data.y[0] - found.errors[0]).clamp(*limits)
