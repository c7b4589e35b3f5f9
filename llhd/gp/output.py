"""The emulator of one output: its hyperparameters, its solved windows and its predictions."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd._memory import chunk_size
from llhd.gp import factors
from llhd.gp.evaluate import Rows
from llhd.gp.kernels import correlation
from llhd.gp.windows import Group, Windows

#: A window with fewer usable runs takes the mean and variance of the whole box.
FEW_RUNS = 5


class Scales(NamedTuple):
    """The numbers, beside the kernel, that a fit finds. Variances are of standardised outputs."""

    centre: float
    spread: float
    nugget: float
    variance: float
    #: The factor on each window's own standard deviation, or None to use ``variance`` for all.
    calibration: float | None


class Local(NamedTuple):
    """Solved windows, in standardised units."""

    weights: Tensor
    mean: Tensor
    squares: Tensor
    usable: Tensor


class Output:
    """``memory`` is the bytes allowed for stored weights, and a quarter as much for factors."""

    def __init__(
        self, windows: Windows, kernel: Kernel, scales: Scales, y: Tensor, memory: int
    ) -> None:
        self.windows, self.kernel, self.scales = windows, kernel, scales
        self.y = (y - scales.centre) / (scales.spread or 1.0)
        self.capacity = max(1, memory // (32 * windows.m**2))
        self._lowers: OrderedDict[tuple[int, ...], Tensor] = OrderedDict()
        self._store: Local | None = None
        #: The slots of each class that the store does not hold yet.
        self._pending: dict[tuple[int, ...], slice] = {}
        if windows.table is not None and len(windows.table) * windows.m * 8 <= memory:
            count = len(windows.table)
            numbers = (
                y.new_empty(count),
                y.new_empty(count),
                y.new_empty(count, dtype=torch.int64),
            )
            self._store = Local(y.new_empty(count, windows.m), *numbers)
            keys, bounds = windows.classes(windows.table)
            spans = map(slice, bounds, bounds[1:])
            self._pending = dict(zip(map(tuple, keys.tolist()), spans, strict=True))

    def prepare(self, max_classes: int = 512) -> None:
        """Solve every window now, unless the classes are so many that most may never be used."""
        if self.windows.table is not None and 0 < len(self._pending) <= max_classes:
            keys = self.windows.classes(self.windows.table)[0]
            for _ in self._classes(keys, False):
                pass

    def _classes(self, keys: Tensor, need_factor: bool) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Each class's points and factor. Missing factors are made in batches."""
        batch = min(self.capacity, chunk_size(keys.device, self.windows.m**2, 2**19))
        for part in keys.split(batch):
            names, offsets = list(map(tuple, part.tolist())), self.windows.offsets(part)
            lowers = {name: self._lowers.pop(name) for name in names if name in self._lowers}
            missing = [
                k
                for k, name in enumerate(names)
                if name not in lowers and (need_factor or name in self._pending)
            ]
            if missing:
                points = offsets[missing]
                made = factors.cholesky(
                    correlation(self.kernel, points, points), self.scales.nugget
                )
                lowers |= {names[k]: lower.clone() for k, lower in zip(missing, made, strict=True)}
            self._lowers |= lowers
            while len(self._lowers) > self.capacity:
                self._lowers.popitem(last=False)
            for name, points in zip(names, offsets, strict=True):
                if name in self._pending:
                    self._fill(self._pending[name], lowers[name])
                    del self._pending[name]
                yield points, lowers.get(name)

    def _fill(self, slots: slice, lower: Tensor) -> None:
        assert self._store is not None and self.windows.table is not None
        step = chunk_size(lower.device, self.windows.m, 2**19)
        for at in range(slots.start, slots.stop, step):
            span = slice(at, min(at + step, slots.stop))
            solved = self.solve(lower, self.windows.table[span])
            for stored, part in zip(self._store, solved, strict=True):
                stored[span] = part

    def solve(self, lower: Tensor, corners: Tensor) -> Local:
        y = self.y[self.windows.rows(corners)]
        solved = factors.solve(lower, y)
        few = solved.usable < FEW_RUNS
        if few.any():
            solved = factors.solve(lower, y, solved.mean.where(~few, 0.0))
        return Local(solved.weights, solved.mean, solved.squares, solved.usable)

    def variance(self, local: Local, slots: Tensor) -> Tensor:
        """The process variance of these solved windows."""
        pooled, calibration, usable = (
            self.scales.variance,
            self.scales.calibration,
            local.usable[slots],
        )
        if calibration is None:
            return torch.full_like(local.mean[slots], pooled)
        own = calibration**2 * local.squares[slots] / usable
        return own.where(usable >= FEW_RUNS, max(pooled, 1.0))

    def factor(self, corner: Tensor) -> Tensor:
        ((_, lower),) = self._classes(self.windows.keys(corner), True)
        assert lower is not None
        return lower

    def _batches(
        self, group: Group, need_factor: bool
    ) -> Iterator[tuple[Tensor, Tensor | None, slice, Local, Tensor]]:
        """Runs of windows of one class: points, factor, the run, its solves and their rows."""
        keys, bounds = self.windows.classes(group.corners)
        step = chunk_size(keys.device, self.windows.m, 2**21)
        classes = self._classes(keys, need_factor or self._store is None)
        for (offsets, lower), first, last in zip(classes, bounds, bounds[1:], strict=False):
            for at in range(first, last, step):
                span = slice(at, min(at + step, last))
                if self._store is not None and group.slots is not None:
                    yield offsets, lower, span, self._store, group.slots[span]
                else:
                    assert lower is not None
                    local = self.solve(lower, group.corners[span])
                    yield (
                        offsets,
                        lower,
                        span,
                        local,
                        torch.arange(len(local.mean), device=keys.device),
                    )

    def predict(
        self, queries: Tensor, group: Group, return_std: bool, noise: bool, compiled: bool
    ) -> tuple[Tensor, Tensor | None]:
        """For queries in the group's order, given from the centres of their windows."""
        rows = Rows(self.kernel, queries, self.windows.m)
        counts, means, variances, done = group.counts.tolist(), [], [], 0
        # The factors are constants: only the queries carry gradients.
        batches = torch.no_grad()(self._batches)(group, return_std)
        for offsets, lower, span, local, slots in batches:
            total = sum(counts[span])
            rows.use(offsets, lower if return_std else None, total)
            window = slots.repeat_interleave(group.counts[span], output_size=total)
            if compiled and rows.family and not return_std:
                fused = rows.fused_means(done, done + total, local.weights, window)
                means.append(fused + local.mean[window])
                done += total
                continue
            alone = ((local.usable[slots] < self.windows.m) & return_std).tolist()
            places, sums, known = slots.tolist(), [], []
            for start, stop, only in _pieces(counts[span], alone, rows.chunk):
                basis = None
                if only is not None and alone[only] and lower is not None:
                    failed = self.y[self.windows.rows(group.corners[span][only, None])].isnan()
                    basis = next(factors.failure_bases(lower, failed))[1][0]
                pieces = -(-(stop - start) // rows.chunk)
                edges = [start + (stop - start) * k // pieces for k in range(pieces + 1)]
                for a, b in zip(edges, edges[1:], strict=False):
                    k = rows(done + a, done + b)
                    if only is None:
                        sums.append(rows.dot(k, local.weights, window[a:b]))
                    else:
                        sums.append(torch.mv(k, local.weights[places[only]]))
                    if return_std:
                        known.append(rows.explained(k, basis))
            means.append(torch.cat(sums) + local.mean[window])
            if return_std:
                left = (1 - torch.cat(known)).clamp(min=0) + (self.scales.nugget if noise else 0)
                variances.append(left * self.variance(local, window))
            done += total
        mean = self.scales.centre + self.scales.spread * torch.cat(means)
        if not return_std:
            return mean, None
        # The floor keeps the root's gradient finite.
        variance = torch.cat(variances)
        return mean, self.scales.spread * variance.clamp(min=1e-300).sqrt() * (variance > 0)

    def leave_one_out(self, runs: Tensor, group: Group) -> tuple[Tensor, Tensor]:
        """For runs in the group's order: the output less its prediction, and that one's std."""
        errors, stds, done = [], [], 0
        for _, lower, span, local, slots in self._batches(group, True):
            assert lower is not None
            rows = self.windows.rows(group.corners[span])
            precision = factors.inverse_diagonal(lower, self.y[rows].isnan())
            window = torch.repeat_interleave(group.counts[span])
            for part in window.split(chunk_size(rows.device, self.windows.m, 2**20)):
                found, column = (rows[part] == runs[done : done + len(part), None]).max(1)
                own = precision[part, column].where(found, torch.nan)
                errors.append(local.weights[slots[part], column] / own)
                stds.append((self.variance(local, slots[part]) / own).sqrt())
                done += len(part)
        return self.scales.spread * torch.cat(errors), self.scales.spread * torch.cat(stds)


def _pieces(
    counts: list[int], alone: list[bool], chunk: int
) -> Iterator[tuple[int, int, int | None]]:
    """Ranges of queries: those of one busy window, with its number, or of many quiet ones."""
    start = at = 0
    for window, count in enumerate(counts):
        if alone[window] or 4 * count >= chunk:
            if start < at:
                yield start, at, None
            yield at, at + count, window
            start = at + count
        at += count
    if start < at:
        yield start, at, None
