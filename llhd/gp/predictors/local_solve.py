"""Factoring and solving many windows together, in blocks of bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._device.budget import budget_for, chunk_size
from llhd._ops.window_sum.cache import PANEL, PredictionCache, pack, padded, panel_rows
from llhd.gp import linalg
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.windows.lattice import Windows

#: A window with fewer usable runs takes the mean and variance of the whole box.
FEW_RUNS = 5


class Runs(NamedTuple):
    """Per output and run: the value, NaN if it failed, and its multiple of the nugget.

    ``noise`` needs windows that are each a class of their own. ``centred`` values, such as the
    global layer's residuals, have the mean 0 in every window.
    """

    y: Tensor
    noise: Tensor | None = None
    centred: bool = False

    def of(self, outputs: slice) -> Runs:
        return Runs(
            self.y[outputs], None if self.noise is None else self.noise[outputs], self.centred
        )


class Block(NamedTuple):
    outputs: slice
    windows: slice
    #: The number of its windows in each of its classes.
    counts: list[int]
    #: The number of its first class.
    first: int


def most_failures(windows: Windows, y: Tensor, corners: Tensor) -> int:
    """The most failed runs in any of these windows."""
    failed = y.isnan()
    if not failed.any():
        return 0
    parts = corners.split(chunk_size(y.device, len(y) * windows.m, 2**20))
    return int(torch.stack([failed[:, windows.rows(part)].sum(-1).max() for part in parts]).max())


def blocks(bounds: list[int], outputs: int, m: int, failures: int, like: Tensor) -> Iterator[Block]:
    """Cut windows, whose classes begin at ``bounds``, into blocks that fit the cache or the GPU."""
    together = min(outputs, chunk_size(like.device, m * m, 2**21))
    most_classes = chunk_size(like.device, together * m * m, 2**20)
    most_windows = chunk_size(like.device, together * m * (1 + failures), 2**20)
    on_cpu = budget_for(like.device).is_host
    counts: list[int] = []
    spans = []
    start = 0
    first = 0
    for number, (low, high) in enumerate(zip(bounds, bounds[1:], strict=False)):
        for at in range(low, high, most_windows):
            count = min(most_windows, high - at)
            # Each class of a block is padded to its largest.
            size = (len(counts) + 1) * max([*counts, count])
            full = size > most_windows or (on_cpu and size > 1.2 * (sum(counts) + count) + 64)
            if counts and (full or len(counts) == most_classes):
                spans.append((slice(start, at), counts, first))
                counts = []
                start = at
                first = number
            counts.append(count)
    spans.append((slice(start, bounds[-1]), counts, first))
    for at in range(0, outputs, together):
        yield from (Block(slice(at, at + together), *span) for span in spans)


def solve_block(
    windows: Windows,
    covariance: Covariance,
    runs: Runs,
    corners: Tensor,
    counts: list[int],
    variances: bool,
) -> PredictionCache:
    """Solve windows that come class by class, ``counts`` of each."""
    sizes = corners.new_tensor(counts)
    starts = sizes.cumsum(0) - sizes
    classes = torch.repeat_interleave(sizes, output_size=len(corners))
    rank = torch.arange(len(corners), device=corners.device) - starts[classes]
    slots = torch.arange(max(counts), device=corners.device).minimum(sizes[:, None] - 1)
    rows = windows.rows(corners[starts[:, None] + slots].flatten(0, 1)).unflatten(0, slots.shape)
    offsets = windows.offsets(windows.keys(corners[starts]))

    nugget = covariance.nugget[:, None, None]
    if runs.noise is not None:
        nugget = nugget * runs.noise[:, rows[:, 0]]
    lower = linalg.cholesky(covariance.matrix(offsets), nugget)
    found = linalg.solve(lower, runs.y[:, rows], windows.m + 1 if runs.centred else FEW_RUNS)

    widen = lambda values: pad(values, (0, padded(windows.m) - windows.m))
    own = lambda values: values[:, 0] if len(counts) == 1 else values[:, classes, rank]
    return PredictionCache(
        widen(covariance.coordinates(offsets).mT).contiguous(),
        classes,
        widen(own(found.weights)).contiguous(),
        own(found.mean),
        own(found.squares),
        own(found.usable),
        pack(lower, covariance.features(offsets)) if variances else None,
        widen(own(found.repairs)).contiguous() if variances else None,
    )


def allocate(
    covariance: Covariance, m: int, bounds: list[int], failures: int, variances: bool
) -> PredictionCache:
    """Room for all windows, which ``insert`` fills."""
    outputs, d = covariance.rate.shape
    zeros = covariance.rate.new_zeros
    classes = len(bounds) - 1
    count = bounds[-1]
    sizes = covariance.codes.new_tensor(bounds).diff()
    height = sum(panel_rows(m, covariance.width))
    return PredictionCache(
        zeros(outputs, classes, d, padded(m)),
        torch.repeat_interleave(sizes, output_size=count),
        zeros(outputs, count, padded(m)),
        zeros(outputs, count),
        zeros(outputs, count),
        zeros(outputs, count, dtype=torch.int64),
        zeros(outputs, classes, height, PANEL) if variances else None,
        zeros(outputs, count, failures, padded(m)) if variances else None,
    )


def insert(whole: PredictionCache, block: Block, part: PredictionCache) -> None:
    by_window = block.outputs, block.windows
    by_class = block.outputs, slice(block.first, block.first + len(block.counts))
    whole.points[by_class] = part.points
    for name in ("weights", "constant", "squares", "usable"):
        getattr(whole, name)[by_window] = getattr(part, name)
    if whole.factor is not None and whole.repairs is not None:
        assert part.factor is not None and part.repairs is not None
        whole.factor[by_class] = part.factor
        whole.repairs[by_window][:, :, : part.repairs.shape[2]] = part.repairs
