"""From the user's inputs, of every kind, to the columns that a kernel sees."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.containers import (
    as_points,
    as_tensor,
    by_name,
    from_dlpack,
    is_symbolic,
    relabelled,
    require_same_rows,
)
from llhd._device.state import State
from llhd.space import Choice, Distribution, Fixed, Integer, Log, Range, Space

#: An unbounded distribution is scaled to the unit interval between these quantiles.
TAIL = 1e-4
#: A range wider than this many interquartile ranges is a heavy tail, and is mapped by log or asinh.
HEAVY = 15


class Encoding(State):
    """Points ``(n, d)`` hold the inputs' values, and for a category its number.

    Their encoding ``(n, D)`` has the numeric inputs first, each scaled to [0, 1], and then a
    column of 0 or 1 per category; two categories share one. With ``by_quantile`` a distribution
    is mapped by its CDF, as in a design. Otherwise it keeps its own scale, on which a smooth
    simulator stays smooth in the tails.
    """

    def __init__(
        self,
        space: Space,
        device: torch.device,
        by_quantile: bool = False,
        slack: float = 0.0,
        labels: tuple[str, ...] = (),
    ) -> None:
        """``slack`` is the share of each range by which a query may pass it without a warning.

        ``labels`` are what the runs' columns were called, if they had numbers in place of names.
        """
        self.labels = labels
        self.space = space
        self.slack = slack
        self.by_quantile = by_quantile
        self.numeric = [k for k, axis in enumerate(space.axes) if not isinstance(axis, Choice)]
        self.choices = {k: axis for k, axis in enumerate(space.axes) if isinstance(axis, Choice)}
        tensor = lambda values: torch.tensor(values, dtype=torch.float64, device=device)
        scales = [_scale(space.axes[k]) for k in self.numeric]
        self.kinds = [kind for kind, *_ in scales]
        table = tensor([numbers for _, *numbers in scales]).view(-1, 4)
        self.low, self.width, self.middle, self.quartile = table.T.contiguous()
        self.logarithmic = tensor([kind == "log" for kind in self.kinds]).bool()
        self.heavy = tensor([kind == "asinh" for kind in self.kinds]).bool()
        bounds = tensor([_bounds(axis, max(slack, 1e-6)) for axis in space.axes])
        self.least, self.most = bounds.T.contiguous()
        logged = [k for k, kind in zip(self.numeric, self.kinds, strict=True) if kind == "log"]
        self.logged = logged
        self.finite_bounds = bounds.T.nan_to_num().contiguous()
        self.finite_bounds[0, logged] = self.finite_bounds[0, logged].clamp(min=1e-300)
        levels = [
            (k, level)
            for k, axis in self.choices.items()
            for level in range(int(len(axis.values) == 2), len(axis.values))
        ]
        self.source, self.level = tensor(levels).view(-1, 2).long().T.contiguous()
        self.columns = tensor(self.numeric).long()
        #: The input behind each column.
        self.inputs = [*self.numeric, *(k for k, _ in levels)]

    def read(self, values: Any, what: str, *, move: bool = True) -> Tensor:
        """Checked points from a tensor, an array, rows, or named columns.

        Without ``move``, those on the host stay there.
        """
        names = self.space.names
        device = self.low.device
        if self.labels:
            values = relabelled(values, self.labels, names, what)
        if self.choices:
            columns = by_name(values, names, what) or _positional(values, len(names), what)
            for column in columns:
                require_same_rows(columns[0], column, f"the columns of {what}")
            for k, axis in self.choices.items():
                columns[k] = _numbers(axis, columns[k], f"input {names[k]!r} of {what}")
            values = dict(zip(names, columns, strict=True))
        points = as_points(values, names, what, device if move or self.choices else None)
        return points if points.is_cpu and not move else points.to(device)

    def uniform(self, count: int, rng: np.random.Generator) -> Tensor:
        """Random points, as the inputs are distributed."""
        return self.from_cube(torch.from_numpy(rng.random((count, self.space.d))))

    def from_cube(self, cube: Tensor) -> Tensor:
        """Points from their places in a design's unit cube."""
        return self.read(self.space.table(cube), "points")

    def outside(self, points: Tensor) -> Tensor:
        """Which points lie beyond the bounds by more than float32's rounding."""
        return ((points < self.least.to(points)) | (points > self.most.to(points))).any(1)

    def all_inside(self, points: Tensor) -> bool:
        """Whether all are finite and within the bounds."""
        return bool((points.clamp(*self.finite_bounds.to(points)) == points).all())

    def count_outside(self, points: Tensor) -> int:
        return int(self.outside(points).sum())

    @property
    def takes_quantiles(self) -> bool:
        return self.by_quantile and any(isinstance(axis, Distribution) for axis in self.space.axes)

    def forward(self, points: Tensor) -> Tensor:
        if self.takes_quantiles:
            return self.space.to_unit(points)
        self.require_positive(points)
        return self.scaled(points)

    def require_positive(self, points: Tensor) -> None:
        if self.logged and torch.stack([points[:, k] <= 0 for k in self.logged]).any():
            k = next(k for k in self.logged if (points[:, k] <= 0).any())
            raise ValueError(
                f"input {self.space.names[k]!r}: a log-scaled input must be "
                f"positive, not {points[:, k].detach().min():g}"
            )

    def scaled(self, points: Tensor) -> Tensor:
        """The encoding on each input's own scale. It checks no value, so it can be traced."""
        x = points[:, self.columns] if self.choices else points
        if "log" in self.kinds:
            x = x.where(self.logarithmic, 1.0).log().where(self.logarithmic, x)
        if "asinh" in self.kinds:
            x = _asinh((x - self.middle) / self.quartile).where(self.heavy, x)
        unit = (x - self.low).div_(self.width)
        if self.choices:
            unit = torch.cat([unit, (points[:, self.source] == self.level).double()], 1)
        return unit

    def unscaled(self, unit: Tensor) -> Tensor:
        """The inverse of ``scaled``, for numeric inputs alone."""
        x = self.low + self.width * unit
        x = x.exp().where(self.logarithmic, x)
        return (self.middle + self.quartile * x.sinh()).where(self.heavy, x)


def _asinh(x: Tensor) -> Tensor:
    if not is_symbolic(x):
        return x.asinh()
    sign = torch.where(x < 0, -1, 1)  # ONNX Runtime has no asinh in float64
    return sign * (sign * x + (x * x + 1).sqrt()).log()


def _scale(axis: Any) -> tuple[str, float, float, float, float]:
    """The map of a numeric input, the start and width of its image, and for asinh its unit."""
    if isinstance(axis, Fixed):  # every value is encoded as 0
        return "linear", axis.low, np.inf, 0.0, 1.0
    if isinstance(axis, Integer):
        return "linear", axis.low - 0.5, axis.high - axis.low + 1, 0.0, 1.0
    if isinstance(axis, Range):
        kind = "log" if isinstance(axis, Log) else "linear"
        low = axis.low
        high = axis.high
        middle = 0.0
        quartile = 1.0
    else:
        least, most = map(float, axis.law.support())
        first, below, middle, above, last = axis.quantile(
            np.array([TAIL, 0.25, 0.5, 0.75, 1 - TAIL])
        )
        low, high = least if np.isfinite(least) else first, most if np.isfinite(most) else last
        kind = "linear"
        quartile = float(above - below) or 1.0
        if high - low > HEAVY * quartile:
            continuous = hasattr(axis.law, "pdf")
            kind, low = ("log", first) if least >= 0 < first and continuous else ("asinh", low)
    ends = np.array([low, high], dtype=np.float64)
    if kind != "linear":
        ends = np.log(ends) if kind == "log" else np.arcsinh((ends - middle) / quartile)
    return kind, float(ends[0]), float(ends[1] - ends[0]) or 1.0, float(middle), quartile


def _bounds(axis: Any, share: float) -> tuple[float, float]:
    if isinstance(axis, Choice):
        return 0, len(axis.values)
    if isinstance(axis, Distribution):
        least, most = axis.law.support()
        return float(least), float(most)
    if isinstance(axis, Log):
        slack = np.exp(share * (np.log(axis.high) - np.log(axis.low)))
        return axis.low / slack, axis.high * slack
    slack = share * (axis.high - axis.low) or 1e-6 * abs(axis.low)
    slack = max(slack, 0.5) if isinstance(axis, Integer) else slack
    return axis.low - slack, axis.high + slack


def _positional(values: Any, d: int, what: str) -> list[Any]:
    values = from_dlpack(values)
    table: Any = values if isinstance(values, Tensor) else np.ma.asarray(values, dtype=object)
    if table.ndim == 1 and (d == 1 or len(table) in (0, d)):
        table = table.reshape(-1, d)
    if table.ndim != 2 or table.shape[1] != d:
        raise ValueError(f"{what} must have shape (n, {d}), not {tuple(table.shape)}")
    return [table[:, k] for k in range(d)]


def _numbers(axis: Choice, column: Any, what: str) -> Any:
    """The number of each value's category."""
    listed = ", ".join(map(str, axis.values))
    if axis.numeric:
        given = as_tensor(column, what).detach().cpu().numpy()
        gaps = np.abs(given[..., None] - np.array(axis.values, dtype=np.float64))
        numbers = gaps.argmin(-1)
        known = gaps.min(-1) <= 1.2e-7 * np.abs(given)
    elif isinstance(column, Tensor):
        raise TypeError(f"{what} takes text ({listed}); give a dict of columns or a frame")
    else:
        given = np.array(np.ma.asarray(column, dtype=object).filled("(masked)"))
        number = {value: k for k, value in enumerate(axis.values)}
        numbers = np.array([number.get(value, -1) for value in given.flat]).reshape(given.shape)
        known = numbers >= 0
    if not known.all():
        raise ValueError(f"{what} has the unknown category {given[~known][0]!r}; use {listed}")
    return numbers
