"""From the user's outputs to the standardised scale on which they are emulated, and back."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from llhd.gp.state import State

#: The inverse follows the power from this factor below the smallest run to as far above the
#: largest. Below, it decays exponentially, and so keeps the output's sign.
REACH = 10.0
#: A power this close to 1 is no sign that the output stops at zero: the runs may just have missed
#: its other side. Below them it goes on as a line.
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


def standard(values: Tensor) -> Scaling:
    """The mean and standard deviation of finite values, in any units."""
    low, high = values.aminmax()
    if high == low:
        return Scaling(float(low), 0.0)
    # The range first, so that neither huge nor tiny units overflow a square.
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


def box_cox(logs: Tensor, power: float | Tensor) -> Tensor:
    """(ratio^power − 1) / power from log(ratio). Its Jacobian is 1 about the geometric mean."""
    power = torch.as_tensor(power, dtype=logs.dtype, device=logs.device)
    return (torch.expm1(power * logs) / power.where(power != 0, 1.0)).where(power != 0, logs)


def scaling(values: Tensor, power: float) -> Scaling:
    size = signed_size(values)
    if power == 1 or size is None:
        return standard(values)
    logs = log_ratio(values, size)
    return Scaling(*standard(box_cox(logs, power))[:2], power, size, *map(float, logs.aminmax()))


class OutputTransform(State):
    """The scalings of K outputs, for values ``(K, n)``."""

    def __init__(self, scalings: list[Scaling], device: torch.device) -> None:
        super().__init__()
        self.scalings = scalings
        self.linear = all(item.power == 1 for item in scalings)
        table = torch.tensor(scalings, dtype=torch.float64, device=device).T[..., None]
        self.centre, self.spread, self.power, self.size, low, high = table
        self.floor, self.ceiling = low - math.log(REACH), high + math.log(REACH)

    def forward(self, y: Tensor) -> Tensor:
        if not self.linear:
            y = y.where(self.power == 1, box_cox(log_ratio(y, self.size), self.power))
        return (y - self.centre) / self.spread.where(self.spread > 0, 1.0)

    def inverse(self, mean: Tensor, std: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The median in the user's units, and the standard deviation to first order."""
        value, slope = torch.addcmul(self.centre, self.spread, mean), self.spread
        if not self.linear:
            plain = self.power == 1
            ratio, by_value = self._ratio(value)
            slope = slope * (self.size.abs() * by_value).where(~plain, 1.0)
            value = value.where(plain, self.size * ratio)
        return value, None if std is None else slope * std

    def _ratio(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """y / size from its Box–Cox value, and the slope at the nearest value within reach."""
        power = self.power
        held = value.clamp(box_cox(self.floor, power), box_cox(self.ceiling, power))
        logs = (torch.log1p(power * held) / power.where(power != 0, 1.0)).where(power != 0, held)
        logs = logs.clamp(self.floor, self.ceiling)
        within, below = logs.exp(), (value - held).clamp(max=0)
        base = torch.exp(power * logs).clamp(min=1e-300)
        decayed = within * (below / base).clamp(min=-30).exp()
        return decayed.where((power - 1).abs() > NEARLY_LINEAR, within + below), within / base
