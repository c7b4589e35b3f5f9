"""What is kept of the outputs as they stream past, in memory that does not grow with their number.

That is sums, a fine histogram, and a sample that is stratified by the output's value: each stage
of the stream keeps the points that lie further out in a tail than the stage before asked for. The
model's error is evaluated on that sample alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.workers import Workers
from llhd.propagation.points import GROUPS

#: The powers of 2 that the histogram spans on each side of its origin, and all outputs' bins.
OCTAVES, ALL_BINS = 48, 2**23
#: The points that a stage keeps in each tail of a single output, on average.
KEPT = 512


class Limit(NamedTuple):
    output: int
    value: float
    is_upper: bool


class Kept(NamedTuple):
    """Points ``(r, d)``, and entries that each name one of those rows and one output."""

    points: Tensor
    row: Tensor
    output: Tensor
    value: Tensor
    bin: Tensor


class Bins:
    """Bins of t = (y − origin) / scale, which are even near 0 and geometric further out.

    A bin's number is the leading bits of the float 1 + |t|, so finding it needs no search.
    """

    def __init__(self, pilot: Tensor) -> None:
        """``pilot`` ``(K, m)`` has a sample of each output."""
        self.bits = max(4, min(13, int(math.log2(ALL_BINS / (2 * OCTAVES * len(pilot))))))
        self.half = OCTAVES << self.bits
        ordered = pilot.sort().values
        least, lower, median, upper, most = (
            ordered[:, round(share * (pilot.shape[1] - 1))] for share in (0, 0.25, 0.5, 0.75, 1)
        )
        scale = (upper - lower).where(upper > lower, most - least) / 8
        scale = scale.where(scale > 0, 1e-6 * median.abs().where(median != 0, 1.0))
        # An output that spans decades towards 0 is binned by its own logarithm.
        nearest = least.abs().minimum(most.abs())
        in_decades = (least.sign() * most.sign() > 0) & (nearest < median.abs() / 16)
        self.origin = median.where(~in_decades, 0.0)[:, None]
        self.scale = scale.where(~in_decades, (nearest / 64).maximum(scale * 2.0**-30))[:, None]

    def scaled(self, values: Tensor) -> Tensor:
        return (values - self.origin).div_(self.scale)

    def number(self, t: Tensor) -> Tensor:
        """NaN and infinity fall into the bins at the ends."""
        size = t.abs().add_(1).view(torch.int64).bitwise_right_shift_(52 - self.bits)
        size = size.sub_(1023 << self.bits).clamp_(max=self.half - 1)
        return size.bitwise_xor_(t.view(torch.int64) >> 63).add_(self.half)

    def lower_edges(self, numbers: np.ndarray) -> np.ndarray:
        """In units of t."""
        signed = numbers - self.half
        size = ((np.abs(signed) + (1023 << self.bits)) << (52 - self.bits)).view(np.float64)
        return np.sign(signed) * (size - 1)


class Tally:
    def __init__(self, points: Tensor, pilot: Tensor, limits: Sequence[Limit]) -> None:
        """The ``pilot`` values ``(K, m)`` at the ``points`` set the bins, and are all kept."""
        outputs, count = pilot.shape
        self.bins = Bins(pilot)
        self.limits = limits
        #: By group of shifts: the sums of t and t² ``(2, K, ·)``, and the crossings of each limit.
        self.moments = pilot.new_zeros(2, outputs, GROUPS)
        self.crossings = pilot.new_zeros(len(limits), GROUPS)
        self.counts = pilot.new_zeros(outputs, 2 * self.bins.half, dtype=torch.int64)
        numbers = self.bins.number(self.bins.scaled(pilot))
        self._pilot_bins = numbers
        self.pilot = _kept(points, pilot, numbers, torch.ones_like(numbers).bool())
        self.kept: list[Kept] = []
        #: For each stage: its points, and the bins ``(K, 1)`` between which it keeps nothing.
        self.stages: list[tuple[int, Tensor, Tensor]] = []

    def begin_stage(self, count: int, workers: Workers) -> None:
        """Choose the tails in which the next ``count`` points will have few enough to keep."""
        seen = workers.summed(self.counts).scatter_add(
            1, self._pilot_bins, torch.ones_like(self._pilot_bins)
        )
        below = seen.cumsum_(1)
        total = self._pilot_bins.shape[1] + sum(size for size, *_ in self.stages)
        wanted = max(32.0, KEPT / math.sqrt(len(below)))
        rank = min(total // 2, math.ceil(wanted * total / count))
        ranks = below.new_tensor([rank + 1, total - rank]).repeat(len(below), 1)
        ends = torch.searchsorted(below, ranks).clamp(1, below.shape[1] - 2)
        self.stages.append((count, ends[:, :1], ends[:, 1:]))

    def add(self, points: Tensor, values: Tensor, shifts: range) -> None:
        """Count the ``values`` ``(K, q)`` of these shifts, which have equally many each."""
        device = values.device
        groups = torch.arange(shifts.start, shifts.stop, device=device)[:, None] % GROUPS
        # A product with these indicators sums in a fixed order, as index_add_ on CUDA does not.
        in_group = (groups == torch.arange(GROUPS, device=device)).double()
        t = self.bins.scaled(values)
        by_shift = t.unflatten(1, (len(shifts), -1))
        self.moments += torch.stack([by_shift.sum(2), by_shift.square().sum(2)]) @ in_group
        for crossings, (output, limit, is_upper) in zip(self.crossings, self.limits, strict=True):
            crosses = values[output] > limit if is_upper else values[output] < limit
            crossings += crosses.view(len(shifts), -1).count_nonzero(1).double() @ in_group
        numbers = self.bins.number(t)
        self.counts.scatter_add_(1, numbers, numbers.new_ones(()).expand_as(numbers))
        _, lowest, highest = self.stages[-1]
        found = _kept(points, values, numbers, numbers.clamp(lowest, highest) != numbers)
        if len(found.row):
            self.kept.append(found)

    def merge(self, workers: Workers) -> None:
        """Take in what the other workers have counted."""
        self.moments, self.crossings, self.counts = map(
            workers.summed, (self.moments, self.crossings, self.counts)
        )
        if workers.size > 1:
            shared = workers.gathered([Kept(*(part.cpu() for part in own)) for own in self.kept])
            device = self.counts.device
            self.kept = [Kept(*(p.to(device) for p in own)) for some in shared for own in some]

    def sample(self) -> tuple[Kept, Tensor]:
        """All that was kept, and the probability that each entry stands for."""
        parts = [self.pilot, *self.kept]
        starts = np.cumsum([0, *(len(own.points) for own in parts[:-1])]).tolist()
        moved = [own._replace(row=own.row + at) for own, at in zip(parts, starts, strict=True)]
        kept = Kept(*map(torch.cat, zip(*moved, strict=True)))
        offered = torch.full_like(kept.value, self._pilot_bins.shape[1])
        for count, lowest, highest in self.stages:
            offered += count * (
                (kept.bin < lowest[kept.output, 0]) | (kept.bin > highest[kept.output, 0])
            )
        return kept, 1 / offered


def _kept(points: Tensor, values: Tensor, numbers: Tensor, chosen: Tensor) -> Kept:
    output, column = chosen.nonzero().T  # the one wait of a chunk, for the number of entries
    rows, row = column.unique(return_inverse=True) if len(values) > 1 else (column, None)
    row = torch.arange(len(rows), device=rows.device) if row is None else row
    return Kept(points[rows], row, output, values[output, column], numbers[output, column])
