"""A parameter's prior, as the map from a standard normal score to its value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from llhd._common.checks import CPU
from llhd.space import Axis, Choice, Distribution, Integer, Log, Range, Space

#: The largest score, and the scores at which a distribution's quantiles are kept.
REACH = 12.0
SCORES = np.linspace(-REACH, REACH, 4097)
UNBOUNDED = (-math.inf, math.inf)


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

    def __call__(self, scores: Tensor) -> Tensor:
        """The values. That of a category is its place in the list."""
        if isinstance(self.axis, Choice):
            return self.axis.index(torch.special.ndtr(scores)).to(scores.dtype)
        if self.axis is not None:
            return self.axis.from_unit(torch.special.ndtr(scores))
        table = _placed(self, scores.device, scores.dtype)
        place = (scores.clamp(-REACH, REACH) + REACH) * ((len(table) - 1) / (2 * REACH))
        if self.discrete:
            return table[place.round().long()]
        below = place.detach().nan_to_num(0.0).long().clamp(max=len(table) - 2)
        return table[below].lerp(table[below + 1], place - below)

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


@lru_cache(maxsize=256)
def _placed(prior: Prior, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The prior's quantiles, which are copied to a device once and not at every move."""
    assert prior.quantiles is not None
    with torch.inference_mode(False):
        return prior.quantiles.to(device, dtype)


def as_prior(given: Any, name: str, limits: tuple[float, float] = UNBOUNDED) -> Prior:
    """From any kind of input, or a distribution of SciPy or torch. It is cut off at the limits."""
    if isinstance(given, torch.distributions.Distribution):
        return _tabulated(_torch_law(given, name), name, limits)
    try:
        axis = Space.of({name: given}).axes[0]
    except (TypeError, ValueError) as error:
        cause = str(error).partition(": ")[2]
        raise type(error)(f"the prior of {name}: {cause}") from None
    if isinstance(axis, Choice):
        return Prior(axis, None, 0, len(axis.values) - 1, discrete=True)
    if isinstance(axis, Distribution):
        return _tabulated(_scipy_law(axis.law), name, limits)
    low = max(axis.low, limits[0])
    high = min(axis.high, limits[1])
    if not low < high:
        raise _no_overlap(name, limits)
    discrete = isinstance(axis, Integer)
    within = type(axis)(*((math.ceil(low), math.floor(high)) if discrete else (low, high)))
    return Prior(within, None, low, high, discrete, (low > axis.low, high < axis.high))


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def limits_of(axis: Axis) -> tuple[float, float]:
    if isinstance(axis, Choice):
        return 0, len(axis.values) - 1
    if isinstance(axis, Distribution):
        low, high = axis.law.support()
        return float(low), float(high)
    return axis.low, axis.high


class _Law(NamedTuple):
    """A distribution's functions, as SciPy names them.

    ``sf`` and ``isf`` are exact in the upper tail.
    """

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    support: tuple[float, float]
    discrete: bool = False


def _scipy_law(law: Any) -> _Law:
    support = limits_of(Distribution(law))
    if hasattr(law, "ppf"):
        return _Law(law.cdf, law.sf, law.ppf, law.isf, support, not hasattr(law, "pdf"))
    return _Law(law.cdf, law.ccdf, law.icdf, law.iccdf, support)


def _torch_law(law: Any, name: str) -> _Law:
    """Tabulate a torch distribution by integrating its density, since many have no quantiles."""
    if law.event_shape or law.batch_shape.numel() != 1 or law.support.is_discrete:
        raise ValueError(
            f"the prior of {name} must be a continuous distribution of one number; for whole "
            "numbers use SciPy's"
        )
    onto = torch.distributions.biject_to(law.support)
    centre = onto.inv(_typical(law)).double().flatten()
    steps = torch.linspace(-60, 60, 120_001, dtype=torch.float64, device=centre.device)
    free = centre + 1e-9 * (centre.abs() + 1e-9) * steps.sinh()
    x = onto(free).flatten()
    ends = [float(getattr(law.support, side, end)) for side, end in _SIDES]
    inside = (x > ends[0]) & (x < ends[1])
    logs = law.log_prob(x[inside]).flatten() + onto.log_abs_det_jacobian(free[inside], x[inside])
    density = (logs - logs.nan_to_num(-math.inf).max()).exp().nan_to_num(0.0).numpy(force=True)
    values = x[inside].numpy(force=True)
    masses = np.diff(free[inside].numpy(force=True)) * (density[1:] + density[:-1])
    below = np.r_[0, masses.cumsum()] / masses.sum()
    above = np.r_[0, masses[::-1].cumsum()] / masses.sum()
    return _Law(
        lambda value: np.interp(value, values, below),
        lambda value: np.interp(value, values, above[::-1]),
        lambda share: np.interp(share, below, values),
        lambda share: np.interp(share, above, values[::-1]),
        (ends[0], ends[1]),
    )


_SIDES = (("lower_bound", -math.inf), ("upper_bound", math.inf))


def _typical(law: Any) -> Tensor:
    """A value in the bulk of a torch distribution."""
    like = next((v for v in vars(law).values() if isinstance(v, Tensor)), None)
    half = torch.full((), 0.5, dtype=torch.float64, device=CPU if like is None else like.device)
    for find in (lambda: law.icdf(half), lambda: law.mean, lambda: law.mode):
        try:
            value = find().detach()
        except NotImplementedError:
            continue
        if value.isfinite().all():
            return value
    return half


def _tabulated(law: _Law, name: str, limits: tuple[float, float]) -> Prior:
    low = max(law.support[0], limits[0])
    high = min(law.support[1], limits[1])
    first = np.nextafter(low, -np.inf) if law.discrete else low
    below = float(law.cdf(first)) if low > law.support[0] else 0.0
    above = float(law.sf(high)) if high < law.support[1] else 0.0
    mass = 1 - below - above
    if not (low < high and mass > 1e-9):
        raise _no_overlap(name, limits)
    tail = mass * ndtr(SCORES[SCORES <= 0])
    with np.errstate(all="ignore"):
        quantiles = np.r_[law.ppf(below + tail), law.isf(above + tail[-2::-1])].clip(low, high)
    known = np.isfinite(quantiles)  # many quantile functions fail in the far tails
    quantiles = np.maximum.accumulate(np.interp(SCORES, SCORES[known], quantiles[known]))
    cut = below > 1e-6, above > 1e-6
    return Prior(None, torch.from_numpy(quantiles), low, high, law.discrete, cut)


def _no_overlap(name: str, limits: tuple[float, float]) -> ValueError:
    return ValueError(
        f"the prior of {name} lies outside its range, {limits[0]:g} to {limits[1]:g}; check its "
        "units, or widen the range"
    )
