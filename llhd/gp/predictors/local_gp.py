"""A level of local Gaussian processes: windows, a covariance, and the runs' values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd._device.state import State
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import PANEL, PredictionCache, padded, panel_rows
from llhd._ops.window_sum.operation import evaluate
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import local_solve
from llhd.gp.predictors.local_solve import FEW_RUNS, Runs
from llhd.gp.windows.lattice import Windows

#: Bytes, over all outputs, for the stored weights and for the stored factors. What does not fit
#: is solved block by block as queries need it.
WEIGHT_MEMORY = 10**9
FACTOR_MEMORY = 10**9
#: Classes·m³ up to which the weights, and up to which the factors too, are made during a fit.
#: Beyond, they are made once queries have cost as much, since most may never be needed.
EAGER_WEIGHTS = 512 * 500**3
EAGER_FACTORS = 256 * 500**3


class Moments(NamedTuple):
    """``(K, q)`` each."""

    mean: Tensor
    std: Tensor | None


class Piece(NamedTuple):
    """Solved windows with the outputs and the sorted queries that they serve."""

    cache: PredictionCache
    outputs: slice
    queries: slice
    window: Tensor


def stored_bytes(
    m: int, d: int, classes: int, windows: int, features: int = 0, failures: int = 0
) -> tuple[int, int]:
    """What the weights and what the factors of one output take."""
    weights = 8 * padded(m) * (windows + classes * d)
    return weights, 8 * (
        classes * sum(panel_rows(m, features)) * PANEL + windows * failures * padded(m)
    )


def working_bytes(windows: Windows, outputs: int) -> int:
    """The most that a level holds: its stores, and the matrices of one block."""
    count = 0 if windows.table is None else len(windows.table)
    weights, factors = stored_bytes(windows.m, windows.d, count, count)
    stores = min(outputs * weights, WEIGHT_MEMORY) + min(outputs * factors, FACTOR_MEMORY)
    return stores + 40 * windows.m**2


class LocalGP(State):
    """Predicts standardised outputs at points of the unit cube.

    Attributes:
        pooled: ``(K,)``, the process variance over the whole box.
        own_variance: whether a window with enough runs uses its own variance instead.
        calibration: ``(K,)``, the factor on the standard deviation.
        shrink: ``(K,)``, the factor on the variance between the runs, before noise is added.
        unresolved: ``(K,)``, the share of the nugget that is error and not the simulator's noise.
        even: ``(K,)``, 1 where a new run has the nugget's noise, and 0 where it has its own.
    """

    def __init__(
        self,
        windows: Windows,
        covariance: Covariance,
        runs: Runs,
        process_variance: Tensor,
        *,
        own_variance: bool = True,
        progress: bool | None = None,
    ) -> None:
        self.windows, self.covariance, self.y, self.noise, self.centred = windows, covariance, *runs
        self.process_variance = process_variance
        self.own_variance = own_variance
        self.calibration = torch.ones_like(process_variance)
        self.shrink = torch.ones_like(process_variance)
        self.unresolved = torch.zeros_like(process_variance)
        self.even = torch.ones_like(process_variance)
        self.cache: PredictionCache | None = None
        self._can_store = self._can_store_factors = False
        #: The classes that were factored for queries since the last store.
        self._spent = 0
        if windows.table is not None:
            self._plan_store(windows.table, progress)

    def _plan_store(self, table: Tensor, progress: bool | None) -> None:
        m = self.windows.m
        outputs = len(self.y)
        self._bounds = self.windows.classes(table)
        self._failures = local_solve.most_failures(self.windows, self.y, table)
        classes = len(self._bounds) - 1
        weights, factors = stored_bytes(
            m, self.windows.d, classes, len(table), self.covariance.width, self._failures
        )
        self._can_store = outputs * weights <= WEIGHT_MEMORY
        self._can_store_factors = self._can_store and outputs * factors <= FACTOR_MEMORY
        all_used = not self.windows.shares_factors or classes == 1
        if self._can_store and (all_used or classes * m**3 <= EAGER_WEIGHTS):
            cheap = classes == 1 or (classes <= 512 and classes * m**3 <= EAGER_FACTORS)
            self._store(self._can_store_factors and cheap, progress)

    @torch.no_grad()
    def _store(self, variances: bool, progress: bool | None = None) -> None:
        table = self.windows.table
        m = self.windows.m
        assert table is not None
        whole = local_solve.allocate(self.covariance, m, self._bounds, self._failures, variances)
        blocks = list(local_solve.blocks(self._bounds, len(self.y), m, self._failures, table))
        with progress_bar("solving windows", len(blocks), progress) as bar:
            for block in blocks:
                local_solve.insert(whole, block, self._solve(table, block, variances))
                bar.update()
        self.cache = whole
        self._spent = 0

    @torch.no_grad()
    def _solve(self, corners: Tensor, block: local_solve.Block, variances: bool) -> PredictionCache:
        covariance = self.covariance[block.outputs]
        runs = Runs(self.y, self.noise, self.centred)
        return local_solve.solve_block(
            self.windows,
            covariance,
            runs.of(block.outputs),
            corners[block.windows],
            block.counts,
            variances,
        )

    def all_windows(self) -> PredictionCache | None:
        """Every window's weights, unless they are too many to hold."""
        if self.cache is None and self._can_store:
            self._store(variances=False)
        return self.cache

    @property
    def has_factors(self) -> bool:
        return self._has(True)

    def _has(self, variances: bool) -> bool:
        return self.cache is not None and (not variances or self.cache.factor is not None)

    def _pieces(self, corners: Tensor, variances: bool) -> tuple[Tensor, Iterator[Piece]]:
        """The order that sorts queries by class and window, and the work on them."""
        if not self._has(variances):
            group = self.windows.group(corners)
            bounds = self.windows.classes(group.corners)
            self._spent += len(bounds) - 1
            storable = self._can_store_factors if variances else self._can_store
            if not (storable and self._spent >= len(self._bounds) - 1):
                return group.order, self._on_demand(group.corners, group.counts, bounds, variances)
            self._store(variances)
        assert self.cache is not None
        window, order = self.windows.slots(corners).sort(stable=True)
        return order, iter([Piece(self.cache, slice(None), slice(None), window.long())])

    def _on_demand(
        self, corners: Tensor, counts: Tensor, bounds: list[int], variances: bool
    ) -> Iterator[Piece]:
        failures = local_solve.most_failures(self.windows, self.y, corners)
        ends = [0, *counts.cumsum(0).tolist()]
        window = torch.repeat_interleave(counts)
        for block in local_solve.blocks(bounds, len(self.y), self.windows.m, failures, corners):
            queries = slice(ends[block.windows.start], ends[block.windows.stop])
            cache = self._solve(corners, block, variances)
            yield Piece(cache, block.outputs, queries, window[queries] - block.windows.start)

    def window_variance(self, piece: Piece) -> Tensor:
        """``(K, q)``, calibrated."""
        process_variance = self.process_variance[piece.outputs, None]
        factor = self.calibration[piece.outputs, None]
        usable = piece.cache.usable
        variance = (factor**2 * process_variance).expand_as(usable)
        if self.own_variance:
            own = factor**2 * piece.cache.squares / usable
            variance = own.where(usable >= FEW_RUNS, process_variance.clamp(min=1))
        return variance[:, piece.window]

    def roughness(self, unit: Tensor) -> Tensor | None:
        """The variance ``(K, q)`` of each point's window, if the windows are stored."""
        if self.cache is None:
            return None
        variance = self.cache.squares / self.cache.usable.clamp(min=1)
        return variance[:, self.windows.slots(self.windows.locate(unit))]

    def predict(self, unit: Tensor, *, std: bool, noise: bool, blend: bool = False) -> Moments:
        if not blend:
            return self.predict_in(unit, self.windows.locate(unit.detach()), std=std, noise=noise)
        index, corners, shares = self.windows.blend(unit)
        parts = self.predict_in(unit[index], corners, std=std, noise=noise)
        mean, *rest = (_sum_by(index, p * shares, len(unit)) for p in parts if p is not None)
        return Moments(mean, rest[0] if rest else None)

    def predict_in(self, unit: Tensor, corners: Tensor, *, std: bool, noise: bool) -> Moments:
        """Each point from the window with its corner."""
        order, pieces = self._pieces(corners, std)
        local = (unit - self.windows.centres(corners)).index_select(0, order)
        results = unit.new_empty(1 + std, len(self.y), len(unit))
        for piece in pieces:
            covariance = self.covariance[piece.outputs]
            x = local[piece.queries]
            features = covariance.features(x) if std else None
            total, explained = evaluate(
                covariance, piece.cache, covariance.coordinates(x), piece.window, features
            )
            results[0, piece.outputs, piece.queries] = total + piece.cache.level[:, piece.window]
            if features is not None and explained is not None:
                left = (1 + features.square().sum(-1) - explained).clamp(min=0)
                share = self.even.maximum(self.unresolved) if noise else self.unresolved
                nugget = covariance.nugget * share[piece.outputs]
                left = left * self.shrink[piece.outputs, None] + nugget[:, None]
                variance = left * self.window_variance(piece)
                # The floor keeps the root's gradient finite.
                root = variance.clamp(min=1e-300).sqrt() * (variance > 0)
                results[1, piece.outputs, piece.queries] = root
        results = torch.empty_like(results).index_copy_(2, order, results)
        return Moments(results[0], results[1] if std else None)

    @torch.no_grad()
    def leave_one_out(self, runs: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """For runs at these points: the value less its prediction, and that one's std."""
        corners = self.windows.locate(unit)
        order, pieces = self._pieces(corners, True)
        parts = zip(runs[order].split(2048), corners[order].split(2048), strict=True)
        matches = [(self.windows.rows(where) == run[:, None]).max(1) for run, where in parts]
        found, column = (torch.cat(part) for part in zip(*matches, strict=True))
        results = unit.new_empty(2, len(self.y), len(runs))
        for piece in pieces:
            weight = piece.cache.weights[:, piece.window, column[piece.queries]]
            precision = self._precision(piece, column[piece.queries])
            nugget = self.covariance.nugget[piece.outputs, None]
            if not self.covariance.width:  # no run is less certain than under the prior
                precision = precision.clamp(min=1 / (1 + nugget))
            share = (
                1 if self.noise is None else self.noise[piece.outputs, runs[order][piece.queries]]
            )
            left = (1 / precision - share * nugget).clamp(min=0) * self.shrink[piece.outputs, None]
            std = ((left + share * nugget) * self.window_variance(piece)).sqrt()
            results[:, piece.outputs, piece.queries] = torch.stack([weight / precision, std])
        results = results.where(found & ~self.y[:, runs[order]].isnan(), torch.nan)
        errors, std = torch.empty_like(results).index_copy_(2, order, results)
        return errors, std

    def _precision(self, piece: Piece, column: Tensor) -> Tensor:
        """A diagonal entry of K⁻¹ is what a unit kernel row explains."""
        outputs, _, m = piece.cache.weights.shape
        places = torch.arange(m, device=column.device)

        def unit_rows(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
            rows = (column[items][..., None] == places).double().expand(outputs, -1, -1, -1)
            return rows, rows[..., 0].flatten(1)

        features = self.y.new_zeros(outputs, len(column), self.covariance.width)
        precision = reference.by_tiles(unit_rows, piece.cache, piece.window, features)[1]
        assert precision is not None
        return precision

    def window_at(self, unit: Tensor, output: int) -> tuple[Tensor, float, float]:
        """The usable runs, the mean and the process variance behind one point's prediction."""
        corner = self.windows.locate(unit)
        output = range(len(self.y))[output]
        block = local_solve.Block(slice(output, output + 1), slice(0, 1), [1], 0)
        piece = Piece(self._solve(corner, block, False), block.outputs, slice(1), corner[0, :1] * 0)
        rows = self.windows.rows(corner)[0]
        usable = rows[~self.y[output, rows].isnan()]
        return usable, float(piece.cache.level), float(self.window_variance(piece))


def _sum_by(index: Tensor, values: Tensor, count: int) -> Tensor:
    """Sums ``(K, count)`` by ``index``. Unlike ``index_add_``, it is reproducible on CUDA."""
    return values.new_zeros(count, len(values)).index_put((index,), values.T, accumulate=True).T
