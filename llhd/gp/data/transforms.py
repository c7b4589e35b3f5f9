"""From the user's outputs to the standardised scale on which they are emulated, and back."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from llhd._device.state import State

#: The inverse Box–Cox transform is singular where 1 + power·z = 0: at an output of 0 for a positive
#: power, and at a pole for a negative one. The inverse is exact up to this factor beyond the runs,
#: and until the singularity is this many emulator errors away. Beyond, it decays to 0 or stays
#: finite.
REACH = 10.0
#: In the other direction the inverse is exact up to e to this power, short of overflow.
OVERFLOW = 100.0
#: A power this close to 1 is no evidence that the output stays positive, so below the runs the
#: inverse continues linearly.
NEARLY_LINEAR = 0.1


class Scaling(NamedTuple):
    """z = (box_cox(y) − centre) / spread for one output."""

    centre: float
    spread: float
    #: The Box–Cox power. At 1 there is no transform, and the next three are not used.
    power: float = 1.0
    #: The geometric mean with the output's sign, and the range of log(y / size).
    size: float = 1.0
    low: float = 0.0
    high: float = 0.0
    #: The emulator's typical error in z, once that is known.
    error: float | None = None
    #: The bounds that the user has given. With ``logit``, y is first mapped to its log odds.
    lower: float | None = None
    upper: float | None = None
    logit: bool = False

    @property
    def is_curved(self) -> bool:
        return self.power != 1 or self.logit

    @property
    def bounds(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else self.lower
        return lower, math.inf if self.upper is None else self.upper


def standard(values: Tensor) -> Scaling:
    """The mean and standard deviation of finite values, in any units."""
    low, high = values.aminmax()
    if high == low:
        return Scaling(float(low), 0.0)
    # Divide by the largest size first, so that no square overflows or underflows.
    size = torch.maximum(low.abs(), high.abs())
    return Scaling(float((values / size).mean() * size), float((values / size).std() * size))


def signed_size(values: Tensor) -> float | None:
    """The geometric mean with the values' sign, or None if they do not share one."""
    if not ((values > 0).all() or (values < 0).all()):
        return None
    return math.copysign(float(values.abs().log().mean().exp()), float(values[0]))


def log_ratio(values: Tensor, size: float | Tensor) -> Tensor:
    return (
        values.abs().log()
        - torch.as_tensor(size, dtype=values.dtype, device=values.device).abs().log()
    )


def _limits(item: Scaling) -> tuple[float, float]:
    """The range of log(y / size) in which the inverse follows the power."""
    floor = item.low - OVERFLOW
    ceiling = item.high + OVERFLOW
    if item.power == 0:
        return floor, ceiling
    end = item.low - math.log(REACH) if item.power > 0 else item.high + math.log(REACH)
    if item.error:
        # The end is where (y / size)^power = 1 + power·box_cox(y) reaches 0.
        margin = REACH * abs(item.power) * item.spread * item.error
        end = min(end * item.power, math.log(max(margin, 1e-12))) / item.power
    return (max(end, floor), ceiling) if item.power > 0 else (floor, min(end, ceiling))


def box_cox(logs: Tensor, power: float | Tensor) -> Tensor:
    """(ratio^power − 1) / power from log(ratio). Its Jacobian is 1 about the geometric mean."""
    power = torch.as_tensor(power, dtype=logs.dtype, device=logs.device)
    return (torch.expm1(power * logs) / power.where(power != 0, 1.0)).where(power != 0, logs)


def scaling(values: Tensor, power: float) -> Scaling:
    size = signed_size(values)
    if power == 1 or size is None:
        return standard(values)
    logs = log_ratio(values, size)
    centre, spread = standard(box_cox(logs, power))[:2]
    return Scaling(centre, spread, power, size, float(logs.min()), float(logs.max()))


def logit_scaling(values: Tensor, lower: float, upper: float) -> Scaling:
    """The scaling of the log odds of values that lie strictly between the bounds."""
    odds = standard(((values - lower) / (upper - values)).log())
    return odds._replace(lower=lower, upper=upper, logit=True)


class OutputTransform(State):
    """The scalings of K outputs, for values ``(K, n)``.

    ``noise`` ``(2, K, nodes)`` has the nodes and weights of a rule for the runs' residuals in z.
    """

    def __init__(
        self, scalings: list[Scaling], device: torch.device, noise: Tensor | None = None
    ) -> None:
        self.scalings = scalings
        self.noise = noise
        self.linear = not any(item.is_curved for item in scalings)
        self.has_power = any(item.power != 1 for item in scalings)
        self.has_logit = any(item.logit for item in scalings)
        self.bounded = any((item.lower, item.upper) != (None, None) for item in scalings)
        limits = [(*item.bounds, item.logit) for item in scalings]
        lower, upper, logit = torch.tensor(limits, dtype=torch.float64, device=device).T[..., None]
        self.lower = lower
        self.upper = upper
        self.logit = logit > 0
        self.start = lower.where(self.logit, 0.0)
        self.width = (upper - lower).where(self.logit, 1.0)
        rows = [(*item[:4], *_limits(item)) for item in scalings]
        table = torch.tensor(rows, dtype=torch.float64, device=device).T[..., None]
        self.centre, self.spread, self.power, self.size, self.floor, self.ceiling = table
        # Made once, since on a GPU each small operation of a prediction is a launch.
        ends = torch.stack([self.floor, self.ceiling])
        self.lowest, self.highest = box_cox(ends, self.power)
        self.least_base, self.most_base = (self.power * ends).exp().clamp(min=1e-300).aminmax(dim=0)
        self.exponent = 1 / self.power.where(self.power != 0, 1.0)
        self.magnitude = self.size.abs()
        self.plain = self.power == 1
        self.logarithmic = self.power == 0
        self.decays = (self.power - 1).abs() > NEARLY_LINEAR

    def forward(self, y: Tensor) -> Tensor:
        if self.has_logit:
            share = ((y - self.start) / self.width).where(self.logit, 0.5)
            y = share.logit().where(self.logit, y)
        if self.has_power:
            y = y.where(self.power == 1, box_cox(log_ratio(y, self.size), self.power))
        return (y - self.centre) / self.spread.where(self.spread > 0, 1.0)

    def inverse(
        self, mean: Tensor, std: Tensor | None, *, infinitesimal: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """The median in the user's units, and the standard deviation to first order.

        For a power above 1 the inverse has an infinite derivative at 0. So the derivative is taken
        at least half a ``std`` away from 0, unless the change is ``infinitesimal``.
        """
        value, std = self._undo_power(mean, std, infinitesimal)
        if self.has_logit:
            share = value.sigmoid()
            if std is not None:
                std = (self.width * share * (-value).sigmoid() * std).where(self.logit, std)
            value = (self.start + self.width * share).where(self.logit, value)
        return value.clamp(self.lower, self.upper) if self.bounded else value, std

    def _undo_power(
        self, mean: Tensor, std: Tensor | None, infinitesimal: bool
    ) -> tuple[Tensor, Tensor | None]:
        value = torch.addcmul(self.centre, self.spread, mean)
        std = None if std is None else self.spread * std
        if not self.has_power:
            return value, std
        held = value.clamp(self.lowest, self.highest)
        beyond = value - held
        within, base = self._ratio(held)
        below = beyond.clamp(max=0)
        ratio = within * (below / base).clamp(min=-30).exp()
        if any(abs(item.power - 1) <= NEARLY_LINEAR for item in self.scalings):
            ratio = ratio.where(self.decays, within + below)
        median = self.size * ratio
        if std is not None and not infinitesimal and any(item.power > 1 for item in self.scalings):
            least = self.power * std / 2
            is_steep = (self.power > 1) & (base < least)
            base = least.where(is_steep, base)
            within = (base**self.exponent).where(is_steep, within)
        # The amount that was clipped at the upper limit is added to the standard deviation.
        spread = None if std is None else self.magnitude * within / base * (std + (beyond - below))
        if all(item.power != 1 for item in self.scalings):
            return median, spread
        if std is not None and spread is not None:
            std = std.where(self.plain, spread)
        return value.where(self.plain, median), std

    def mean_response(
        self, mean: Tensor, std: Tensor | None, size: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor | None]:
        """``inverse``, averaged over the simulator's noise, whose rule is in units of ``size``."""
        if self.noise is None:
            return self.inverse(mean, std)
        total: Any = 0.0
        for node, weight in self.noise.permute(2, 0, 1)[..., None]:
            parts = [part for part in self.inverse(mean + size * node, std) if part is not None]
            total = total + weight * torch.stack(parts)
        value = total[0].clamp(self.lower, self.upper) if self.bounded else total[0]
        return value, None if std is None else total[1]

    def derivative(self, z: Tensor) -> Tensor:
        """The size in the user's units of a small change in z."""
        return cast(Tensor, self.inverse(z, torch.ones_like(z), infinitesimal=True)[1])

    def _ratio(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """y / size from a Box–Cox value within reach, and that ratio to the power."""
        if not any(item.power for item in self.scalings):
            return value.exp(), self.least_base
        base = (self.power * value + 1).clamp(self.least_base, self.most_base)
        if all(item.power for item in self.scalings):
            return base**self.exponent, base
        exponential = value.where(self.logarithmic, 0.0).exp()
        return exponential.where(self.logarithmic, base**self.exponent), base
