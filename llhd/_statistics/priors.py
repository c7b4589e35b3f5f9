"""A parameter's prior, as the map from a standard normal score to its value."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from llhd._common.checks import CPU, is_finite_number
from llhd._statistics.laws import Law, scipy_law, torch_law
from llhd.space import Axis, Choice, Distribution, Integer, Log, Range, Space

#: The largest score, and the scores at which a distribution's quantiles are kept.
REACH = 12.0
SCORES = np.linspace(-REACH, REACH, 4097)
UNBOUNDED = (-math.inf, math.inf)
#: The nodes of a refined table, and the most whole numbers that get a step each.
FINE = 2**17 + 1


@dataclass(frozen=True, eq=False)
class Prior:
    """Uniform over an ``axis``, or else the distribution with these ``quantiles`` at ``SCORES``."""

    axis: Range | Choice | None
    quantiles: Tensor | None
    low: float
    high: float
    discrete: bool = False
    #: For each end, whether the limits have cut the prior that was given.
    cut: tuple[bool, bool] = (False, False)
    #: For a discrete distribution, ``quantiles`` are its values, and these the scores between them.
    steps: Tensor | None = None

    def __call__(self, scores: Tensor) -> Tensor:
        """The values. That of a category is its place in the list."""
        if isinstance(self.axis, Choice):
            return self.axis.index(torch.special.ndtr(scores)).to(scores.dtype)
        if self.axis is not None:
            return self.axis.from_unit(torch.special.ndtr(scores))
        table, other = _placed(self, scores.device, scores.dtype)
        if self.discrete:
            return table[torch.bucketize(scores.detach().contiguous(), other)]
        place = (scores.clamp(-REACH, REACH) + REACH) * ((len(table) - 1) / (2 * REACH))
        below = place.detach().nan_to_num(0.0).long()
        return torch.addcmul(table.take(below), other.take(below), place - below)

    def quantile(self, u: Tensor) -> Tensor:
        """The values of a numeric prior at places in (0, 1), which it may overwrite."""
        if self.axis is not None:
            return self.axis.from_unit(u)
        # This is Φ⁻¹(u), which torch.special.ndtri takes several times as long for on a CPU.
        return self(u.mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2)))

    def refined(self) -> Prior:
        """The same with a table so fine that its interpolation cannot bias a mean of many draws."""
        from scipy.interpolate import PchipInterpolator

        if self.quantiles is None or self.discrete:
            return self
        with np.errstate(all="ignore"):
            curve = PchipInterpolator(SCORES, self.quantiles.numpy())
        return replace(self, quantiles=torch.from_numpy(curve(np.linspace(-REACH, REACH, FINE))))

    def score(self, value: float) -> float:
        values = self(torch.from_numpy(SCORES)).numpy()
        return float(np.interp(value, values, SCORES))

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    @property
    def is_logarithmic(self) -> bool:
        """Whether it spreads over decades."""
        if self.discrete or self.low < 0:
            return False
        low, middle, high = self(torch.tensor([-1.0, 0.0, 1.0], device=CPU).double()).tolist()
        return isinstance(self.axis, Log) or high - middle > 2 * (middle - low)


@lru_cache(maxsize=64)
def _placed(prior: Prior, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The quantiles, and their steps or differences, which are copied to a device once."""
    assert prior.quantiles is not None
    with torch.inference_mode(False):
        table = prior.quantiles.to(device, dtype)
        other = table.diff(append=table[-1:]) if prior.steps is None else prior.steps
        return table, other.to(device, dtype)


def as_prior(
    given: Any, name: str, limits: tuple[float, float] = UNBOUNDED, noun: str = "prior"
) -> Prior:
    """From any kind of input, or a distribution of SciPy or torch. It is cut off at the limits."""
    what = f"the {noun} of {name}"
    if isinstance(given, torch.distributions.Distribution):
        return _tabulated(torch_law(given, what), what, limits)
    try:
        axis = Space.of({name: given}).axes[0]
    except (TypeError, ValueError) as error:
        cause = str(error).partition(": ")[2]
        raise type(error)(f"{what}: {cause}") from None
    if isinstance(axis, Choice):
        return Prior(axis, None, 0, len(axis.values) - 1, discrete=True)
    if isinstance(axis, Distribution):
        return _tabulated(scipy_law(axis.law), what, limits)
    low = max(axis.low, limits[0])
    high = min(axis.high, limits[1])
    if not low < high:
        raise _no_overlap(what, limits)
    discrete = isinstance(axis, Integer)
    within = type(axis)(*((math.ceil(low), math.floor(high)) if discrete else (low, high)))
    return Prior(within, None, low, high, discrete, (low > axis.low, high < axis.high))


def is_constant(given: Any) -> bool:
    return is_finite_number(given) or isinstance(given, str)


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def limits_of(axis: Axis) -> tuple[float, float]:
    if isinstance(axis, Choice):
        return 0, len(axis.values) - 1
    if isinstance(axis, Distribution):
        low, high = axis.law.support()
        return float(low), float(high)
    return axis.low, axis.high


def _tabulated(law: Law, what: str, limits: tuple[float, float]) -> Prior:
    low = max(law.support[0], limits[0])
    high = min(law.support[1], limits[1])
    first = np.nextafter(low, -np.inf) if law.discrete else low
    below = float(law.cdf(first)) if low > law.support[0] else 0.0
    above = float(law.sf(high)) if high < law.support[1] else 0.0
    mass = 1 - below - above
    if not (low < high and mass > 1e-9):
        raise _no_overlap(what, limits)
    tail = mass * ndtr(SCORES[SCORES <= 0])
    with np.errstate(all="ignore"):
        quantiles = np.r_[law.ppf(below + tail), law.isf(above + tail[-2::-1])]
    known = np.isfinite(quantiles)  # many quantile functions fail in the far tails
    cut = below > 1e-6, above > 1e-6
    if not law.discrete:
        quantiles = np.interp(SCORES, SCORES[known], quantiles[known].clip(low, high))
        return Prior(
            None, torch.from_numpy(np.maximum.accumulate(quantiles)), low, high, False, cut
        )
    values = np.unique(quantiles[known & (quantiles >= low) & (quantiles <= high)])
    if values[-1] - values[0] < FINE and not (values % 1).any():
        values = np.arange(values[0], values[-1] + 1)
    # Each step's score is taken from the nearer tail, where the probability keeps its digits.
    under = ((law.cdf(values[:-1]) - below) / mass).clip(0, 1)
    over = ((law.sf(values[:-1]) - above) / mass).clip(0, 1)
    steps = np.maximum.accumulate(np.where(under < over, ndtri(under), -ndtri(over)))
    return Prior(None, torch.from_numpy(values), low, high, True, cut, torch.from_numpy(steps))


def _no_overlap(what: str, limits: tuple[float, float]) -> ValueError:
    return ValueError(
        f"{what} lies outside its range, {limits[0]:g} to {limits[1]:g}; check its units, or widen "
        "the range"
    )
