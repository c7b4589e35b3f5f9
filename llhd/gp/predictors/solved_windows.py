"""The solves of all windows: stored where that is cheap, and else made as queries need them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd._device.budget import budget_for
from llhd._device.state import State
from llhd._ops.window_sum.cache import PANEL, PredictionCache, padded, panel_rows
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import local_solve
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.windows.lattice import Windows

#: A fit stores the factors of at most so many classes, since most may never be needed.
EAGER_CLASSES = 512


class Piece(NamedTuple):
    """Solved windows with the outputs and the sorted queries that they serve."""

    cache: PredictionCache
    outputs: slice
    queries: slice
    window: Tensor


def stored_bytes(
    m: int, d: int, classes: int, windows: int, features: int = 0, failures: int = 0
) -> tuple[int, int]:
    """The bytes of one output's weights, and those of its factors."""
    weights = 8 * padded(m) * (windows + classes * d)
    factors = 8 * (classes * sum(panel_rows(m, features)) * PANEL + windows * failures * padded(m))
    return weights, factors


def working_bytes(windows: Windows, outputs: int, device: torch.device) -> int:
    """The most memory that solved windows take: their stores, and the matrices of one block."""
    count = 0 if windows.table is None else len(windows.table)
    most = budget_for(device).store_bytes
    stores = stored_bytes(windows.m, windows.d, count, count)
    return sum(min(outputs * size, most) for size in stores) + 40 * windows.m**2


class SolvedWindows(State):
    """Each window's weights K⁻¹y, and for a variance the Cholesky factor of its class.

    What is cheap is solved when this is built, and is the ``cache``. A call with at least half as
    many queries as there are classes has all windows solved, if they fit the budget, and they are
    remembered. Any other call solves the windows that it needs. So how a call is served depends on
    that call alone.
    """

    def __init__(
        self, windows: Windows, covariance: Covariance, runs: Runs, progress: bool | None = None
    ) -> None:
        self.windows = windows
        self.covariance = covariance
        self.y, self.noise, self.centred = runs
        self.cache: PredictionCache | None = None
        self._weights_fit = self._factors_fit = False
        if (table := windows.table) is None:
            return
        budget = budget_for(table.device)
        self._bounds = windows.classes(table)
        self._failures = local_solve.most_failures(windows, self.y, table)
        classes = len(self._bounds) - 1
        weights, factors = stored_bytes(
            windows.m, windows.d, classes, len(table), covariance.width, self._failures
        )
        self._weights_fit = len(self.y) * weights <= budget.store_bytes
        self._factors_fit = self._weights_fit and len(self.y) * factors <= budget.store_bytes
        work = classes * windows.m**3
        all_used = not windows.shares_factors or classes == 1
        if self._weights_fit and (all_used or work <= budget.eager_work):
            cheap = classes == 1 or (classes <= EAGER_CLASSES and work <= budget.eager_work / 2)
            self.cache = self._solve_all(self._factors_fit and cheap, progress)

    @property
    def has_factors(self) -> bool:
        return self.cache is not None and self.cache.factor is not None

    def all_windows(self, variances: bool = False) -> PredictionCache | None:
        """Every window's weights, and any factors, unless they are too many to hold."""
        if self.has_factors or (self.cache is not None and not variances):
            return self.cache
        if not (self._factors_fit if variances else self._weights_fit):
            return None
        return self.remembered(variances, lambda: self._solve_all(variances))

    def pieces(self, corners: Tensor, variances: bool) -> tuple[Tensor, Iterator[Piece]]:
        """The order that sorts queries by class and window, and the solves that serve them."""
        is_stored = self.has_factors if variances else self.cache is not None
        is_large = self._weights_fit and 2 * len(corners) >= len(self._bounds) - 1
        cache = self.all_windows(variances) if is_stored or is_large else None
        if cache is None:
            group = self.windows.group(corners)
            return group.order, self._on_demand(group.corners, group.counts, variances)
        window, order = self.windows.slots(corners).sort(stable=True)
        return order, iter([Piece(cache, slice(None), slice(None), window.long())])

    @torch.no_grad()
    def solve(self, corners: Tensor, block: local_solve.Block, variances: bool) -> PredictionCache:
        runs = Runs(self.y, self.noise, self.centred).of(block.outputs)
        covariance = self.covariance[block.outputs]
        own = corners[block.windows]
        return local_solve.solve_block(self.windows, covariance, runs, own, block.counts, variances)

    @torch.no_grad()
    def _solve_all(self, variances: bool, progress: bool | None = None) -> PredictionCache:
        table = self.windows.table
        m = self.windows.m
        assert table is not None
        whole = local_solve.allocate(self.covariance, m, self._bounds, self._failures, variances)
        blocks = list(local_solve.blocks(self._bounds, len(self.y), m, self._failures, table))
        with progress_bar("solving windows", len(blocks), progress) as bar:
            for block in blocks:
                local_solve.insert(whole, block, self.solve(table, block, variances))
                bar.update()
        return whole

    def _on_demand(self, corners: Tensor, counts: Tensor, variances: bool) -> Iterator[Piece]:
        bounds = self.windows.classes(corners)
        failures = local_solve.most_failures(self.windows, self.y, corners)
        ends = [0, *counts.cumsum(0).tolist()]
        window = torch.repeat_interleave(counts, output_size=ends[-1])
        for block in local_solve.blocks(bounds, len(self.y), self.windows.m, failures, corners):
            queries = slice(ends[block.windows.start], ends[block.windows.stop])
            cache = self.solve(corners, block, variances)
            yield Piece(cache, block.outputs, queries, window[queries] - block.windows.start)
