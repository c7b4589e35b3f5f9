"""The cell sum as one Numba loop. Queries are taken in groups, and within those cell by cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from llhd._ops.cell_sum.splines import FAR
from llhd._ops.simd.lanes import (
    at_least,
    fetch,
    fma,
    inline,
    kernel,
    load_wide,
    store,
    total,
    wide,
    wide_zeros,
)
from llhd._ops.simd.profile import profile
from llhd._ops.simd.threads import in_threads
from llhd._ops.window_sum.cache import PANEL

#: The queries that are sorted together, so a cell's centres are read once, and the sort's buckets.
GROUP, BUCKETS = 8192, 1024
#: The bytes of centres and weights that stay in the L1 cache while a cell's queries pass.
TILE = 20_000


def evaluate(unit: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int) -> Tensor:
    """``CellSum.forward``, for the sum whose ``tensors`` are given."""
    out = unit.new_empty(len(unit), kernel_sum[0].shape[-1] - 1)
    arrays = [part.contiguous().numpy() for part in (unit, out, *kernel_sum)]
    work = lambda _, start, stop: _evaluate(start, stop, family, depth, *arrays)
    in_threads(work, len(unit), min(1 + len(unit) // 2048, 4 * torch.get_num_threads()))
    return out


@kernel
def _evaluate(
    start: int,
    stop: int,
    family: int,
    depth: int,
    unit: ndarray,
    out: ndarray,
    table: ndarray,
    axis: ndarray,
    border: ndarray,
    branches: ndarray,
    mixing: ndarray,
    origin: ndarray,
    constant: ndarray,
    slopes: ndarray,
    blocks: ndarray,
    centres: ndarray,
    weights: ndarray,
) -> None:
    size = min(GROUP, stop - start)
    d = unit.shape[1]
    z = np.empty((size, d))
    local = np.empty((size, d + 1), centres.dtype)
    tile = max(1, TILE // (centres[0].nbytes + weights[0].nbytes))
    row = np.empty(PANEL * tile, centres.dtype)
    for first in range(start, stop, GROUP):
        count = min(GROUP, stop - first)
        own = out[first : first + count]
        _look_up(unit[first : first + count], table, z, own)
        cells = _locate(z[:count], depth, axis, border, branches)
        if len(mixing):
            _mix(z[:count], mixing)
        _localise(z, cells, origin, constant, slopes, local, own)
        order = _by_cell(cells, len(origin))
        at = 0
        while at < count:
            cell = cells[order[at]]
            end = at + 1
            while end < count and cells[order[end]] == cell:
                end += 1
            for block in range(0, blocks[cell, 2], tile):
                span = blocks[cell, 0] + block, blocks[cell, 1] + block
                m = PANEL * min(tile, blocks[cell, 2] - block)
                for place in range(at, end):
                    _expand(family, local, order[place], span, m, centres, weights, row, own)
            at = end


@kernel
def _mix(z: ndarray, mixing: ndarray) -> None:
    d = len(mixing)
    mixed = np.empty(d)
    for i in range(len(z)):
        mixed[:] = 0
        for k in range(d):
            for column in range(d):
                mixed[column] += z[i, k] * mixing[k, column]
        for column in range(d):
            z[i, column] = mixed[column]


@kernel
def _localise(
    z: ndarray,
    cells: ndarray,
    origin: ndarray,
    constant: ndarray,
    slopes: ndarray,
    local: ndarray,
    out: ndarray,
) -> None:
    """Write each query's offset and its square, and add its cell's linear function."""
    for i, cell in enumerate(cells):
        length = 0.0
        for k in range(z.shape[1]):
            offset = z[i, k] - origin[cell, k]
            local[i, k] = offset
            length += offset * offset
            for column in range(slopes.shape[2]):
                out[i, column] += offset * slopes[cell, k, column]
        local[i, z.shape[1]] = length
        for column in range(out.shape[1]):
            out[i, column] += constant[cell, column]


@kernel
def _look_up(unit: ndarray, table: ndarray, z: ndarray, out: ndarray) -> None:
    _, rows, _, columns = table.shape
    out[:] = 0
    for k in range(unit.shape[1]):  # one input's table at a time stays in the cache
        for i in range(len(unit)):
            x = unit[i, k]
            place = min(max(x, -FAR), FAR) * (rows - 2) + 1
            segment = int(min(place, rows - 1)) if place > 0 else 0
            t = place - segment
            at = (k * rows + segment) * 4 * columns
            z[i, k] = _cubic(table, at, columns, t)
            for column in range(1, columns):
                out[i, column - 1] += _cubic(table, at + column, columns, t)


@inline
def _cubic(table: ndarray, at: int, step: int, t: float) -> float:
    upper = fetch(table, at + 2 * step) + t * fetch(table, at + 3 * step)
    return fetch(table, at) + t * (fetch(table, at + step) + t * upper)


@kernel
def _locate(z: ndarray, depth: int, axis: ndarray, border: ndarray, branches: ndarray) -> ndarray:
    """Each query's cell. All queries descend a step together, so that their loads overlap."""
    nodes = np.full(len(z), len(axis) - 1)
    for _ in range(depth):
        for i in range(len(z)):
            node = nodes[i]
            above = fetch(z, i * z.shape[1] + fetch(axis, node)) > fetch(border, node)
            nodes[i] = fetch(branches, 2 * node + above)
    return nodes


@kernel
def _by_cell(cells: ndarray, count: int) -> ndarray:
    """The order of a counting sort, with neighbouring cells in one bucket if they are many."""
    shift = 0
    while count >> shift >= BUCKETS:
        shift += 1
    ends = np.zeros(BUCKETS + 1, np.int64)
    for cell in cells:
        ends[(cell >> shift) + 1] += 1
    ends = ends.cumsum()
    order = np.empty_like(cells)
    for i, cell in enumerate(cells):
        order[ends[cell >> shift]] = i
        ends[cell >> shift] += 1
    return order


@inline
def _expand(
    family: int,
    local: ndarray,
    i: int,
    first_blocks: tuple[int, int],
    m: int,
    centres: ndarray,
    weights: ndarray,
    row: ndarray,
    out: ndarray,
) -> None:
    """Add the kernel sum over m centres to query i."""
    d = local.shape[1] - 1
    outputs = weights.shape[1]
    own_centres = first_blocks[0] * (d + 1) * PANEL
    own_weights = first_blocks[1] * outputs * PANEL
    length = fetch(local, i * (d + 1) + d)
    weighted = wide_zeros(centres)
    for j in range(0, m, wide(centres)):
        block = j & -PANEL
        at = own_centres + block * d + j
        square = load_wide(centres, at + d * PANEL) + length
        for k in range(d):
            square = fma(load_wide(centres, at + k * PANEL), fetch(local, i * (d + 1) + k), square)
        value = profile(family, at_least(square, 1e-30))
        weighted = fma(value, load_wide(weights, own_weights + block * (outputs - 1) + j), weighted)
        if outputs > 1:
            store(row, j, value)
    out[i, 0] += total(weighted)
    for column in range(1, outputs):
        weighted = wide_zeros(centres)
        for j in range(0, m, wide(centres)):
            at = own_weights + (j & -PANEL) * (outputs - 1) + column * PANEL + j
            weighted = fma(load_wide(row, j), load_wide(weights, at), weighted)
        out[i, column] += total(weighted)
