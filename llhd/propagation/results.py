"""What ``propagate`` returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: The most lines that a result prints.
MAX_LINES = 40


class Answer(NamedTuple):
    """A figure with its 95% interval, for the sampling and the model's error together.

    Attributes:
        value: the estimate.
        low: the interval's lower end.
        high: its upper end.
    """

    value: float
    low: float
    high: float


class Histogram(NamedTuple):
    """The probability of each bin, as NumPy arrays. The bins leave out the outermost tails.

    Attributes:
        edges: one more than there are bins.
        value: each bin's estimate.
        low: the lower ends of their intervals.
        high: the upper ends.
    """

    edges: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, repr=False)
class Propagation:
    """The distribution of each output. Every dict is keyed by the output's name.

    Attributes:
        n: the number of points that were used.
        mean: an ``Answer`` for each output.
        std: the same for the standard deviation.
        quantiles: for each output, a dict from the level to an ``Answer``.
        above: the probability that the output is greater than its limit.
        below: the probability that it is less than its limit.
        limits: those limits, by ``"above"`` or ``"below"`` and then by output.
        histogram: a ``Histogram`` for each output.
        outside: the share of the points that lie outside the region of the runs.
    """

    n: int
    mean: dict[str, Answer]
    std: dict[str, Answer]
    quantiles: dict[str, dict[float, Answer]]
    above: dict[str, Answer]
    below: dict[str, Answer]
    limits: dict[str, dict[str, float]]
    histogram: dict[str, Histogram]
    outside: float

    def __repr__(self) -> str:
        rows = list(rows_of(self))
        widths = [max(len(row[k]) for row in rows[:MAX_LINES]) for k in (0, 1)]
        lines = [f"From {self.n:,} points, with 95% intervals for sampling and the model's error:"]
        for name, figure, (value, low, high) in rows[:MAX_LINES]:
            lines.append(
                f"  {name:{widths[0]}}  {figure:{widths[1]}}  {value:.6g} ({low:.6g} to {high:.6g})"
            )
        if len(rows) > MAX_LINES:
            lines.append(f"  and {len(rows) - MAX_LINES:,} more figures")
        return "\n".join(lines)


def rows_of(result: Propagation) -> Iterator[tuple[str, str, Answer]]:
    """The output, the figure's name and its answer. The probabilities come first."""
    for side, found in (("above", result.above), ("below", result.below)):
        for name, answer in found.items():
            yield name, f"probability {side} {result.limits[side][name]:.12g}", answer
    for name, mean in result.mean.items():
        yield name, "mean", mean
        yield name, "std", result.std[name]
        for level, answer in result.quantiles[name].items():
            yield name, f"quantile {level:.12g}", answer
