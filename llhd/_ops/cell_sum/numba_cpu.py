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
from llhd._ops.simd.profile import derivative, profile
from llhd._ops.simd.threads import in_threads
from llhd._ops.window_sum.cache import PANEL

#: The queries that are sorted together, so a cell's centres are read once, and the sort's buckets.
GROUP, BUCKETS = 8192, 1024
#: The bytes of centres and weights that stay in the L1 cache while a cell's queries pass.
TILE = 20_000


def evaluate(unit: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int) -> Tensor:
    """``CellSum.forward``, for the sum whose ``tensors`` are given."""
    out = unit.new_empty(len(unit), kernel_sum[0].shape[-1] - 1)
    _run(unit, out, unit[:0], kernel_sum, family, depth)
    return out


def product(
    unit: Tensor, cotangents: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int
) -> Tensor:
    """The vector–Jacobian products ``(q, D)`` of ``evaluate``."""
    gradients = unit.new_zeros(unit.shape)
    _run(unit, cotangents, gradients, kernel_sum, family, depth)
    return gradients


def _run(
    unit: Tensor, out: Tensor, gradients: Tensor, kernel_sum: Sequence[Tensor], *numbers: int
) -> None:
    arrays = [part.contiguous().numpy() for part in (unit, out, gradients, *kernel_sum)]
    work = lambda _, start, stop: _evaluate(start, stop, *numbers, *arrays)
    in_threads(work, len(unit), min(1 + len(unit) // 2048, 4 * torch.get_num_threads()))


@kernel
def _evaluate(
    start: int,
    stop: int,
    family: int,
    depth: int,
    unit: ndarray,
    out: ndarray,
    gradients: ndarray,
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
    """Write the values to ``out``. Given ``gradients``, read cotangents from ``out`` instead."""
    backward = len(gradients) > 0
    size = min(GROUP, stop - start)
    d = unit.shape[1]
    z = np.empty((size, d))
    local = np.empty((size, d + 1), centres.dtype)
    tile = max(1, TILE // (centres[0].nbytes + weights[0].nbytes))
    row = np.empty(PANEL * tile, centres.dtype)
    # The backward pass needs no values. It narrows its cotangents to the weights' precision.
    unused = np.empty((size * backward, out.shape[1]))
    narrow = np.empty(weights.shape[1], centres.dtype)
    for first in range(start, stop, GROUP):
        count = min(GROUP, stop - first)
        own = out[first : first + count]
        by_z = gradients[first : first + count]
        values = unused[:count] if backward else own
        _look_up(unit[first : first + count], table, z, values)
        cells = _locate(z[:count], depth, axis, border, branches)
        if len(mixing):
            _mix(z[:count], mixing)
        _localise(z, cells, origin, constant, slopes, local, values)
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
                    i = order[place]
                    if backward:
                        for column in range(len(narrow)):
                            narrow[column] = own[i, column]
                        _pull_back(family, local, i, span, m, centres, weights, row, narrow, by_z)
                    else:
                        _expand(family, local, i, span, m, centres, weights, row, own)
            at = end
        if backward:
            _add_slopes(cells, slopes, own, by_z)
            if len(mixing):
                _mix(by_z, mixing.T.copy())
            _chain_rule(unit[first : first + count], table, own, by_z)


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
            segment, t = _place(unit[i, k], rows)
            at = (k * rows + segment) * 4 * columns
            z[i, k] = _cubic(table, at, columns, t)
            for column in range(1, columns):
                out[i, column - 1] += _cubic(table, at + column, columns, t)


@kernel
def _add_slopes(cells: ndarray, slopes: ndarray, cotangents: ndarray, by_z: ndarray) -> None:
    for i, cell in enumerate(cells):
        for column in range(slopes.shape[2]):
            for k in range(slopes.shape[1]):
                by_z[i, k] += cotangents[i, column] * slopes[cell, k, column]


@kernel
def _chain_rule(unit: ndarray, table: ndarray, cotangents: ndarray, gradients: ndarray) -> None:
    """From the gradients by the kernel's coordinates to those by ``unit``, in place."""
    _, rows, _, columns = table.shape
    for k in range(unit.shape[1]):
        for i in range(len(unit)):
            segment, t = _place(unit[i, k], rows)
            at = (k * rows + segment) * 4 * columns
            by_t = gradients[i, k] * _cubic_derivative(table, at, columns, t)
            for column in range(1, columns):
                by_t += cotangents[i, column - 1] * _cubic_derivative(
                    table, at + column, columns, t
                )
            gradients[i, k] = by_t * (rows - 2) * (abs(unit[i, k]) <= FAR)


@inline
def _place(x: float, rows: int) -> tuple[int, float]:
    """The spline's segment, and the place within it."""
    place = min(max(x, -FAR), FAR) * (rows - 2) + 1
    segment = int(min(place, rows - 1)) if place > 0 else 0
    return segment, place - segment


@inline
def _cubic_derivative(table: ndarray, at: int, step: int, t: float) -> float:
    upper = 2 * fetch(table, at + 2 * step) + 3 * t * fetch(table, at + 3 * step)
    return fetch(table, at + step) + t * upper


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
    weighted = wide_zeros(centres)
    for j in range(0, m, wide(centres)):
        block = j & -PANEL
        value = profile(family, _squares(local, i, centres, own_centres + block * d + j))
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


@inline
def _squares(local: ndarray, i: int, centres: ndarray, at: int) -> ndarray:
    """Query i's squared distances from one vector of centres, as ‖v‖² − 2v·c + ‖c‖²."""
    d = local.shape[1] - 1
    square = load_wide(centres, at + d * PANEL) + fetch(local, i * (d + 1) + d)
    for k in range(d):
        square = fma(load_wide(centres, at + k * PANEL), fetch(local, i * (d + 1) + k), square)
    return at_least(square, 1e-30)


@inline
def _pull_back(
    family: int,
    local: ndarray,
    i: int,
    first_blocks: tuple[int, int],
    m: int,
    centres: ndarray,
    weights: ndarray,
    row: ndarray,
    cotangent: ndarray,
    by_z: ndarray,
) -> None:
    """Add Σⱼ sⱼ·(2v − 2cⱼ) over m centres, where sⱼ = (cotangent·weightsⱼ)·profile′."""
    d = local.shape[1] - 1
    outputs = weights.shape[1]
    own_centres = first_blocks[0] * (d + 1) * PANEL
    own_weights = first_blocks[1] * outputs * PANEL
    for j in range(0, m, wide(centres)):
        block = j & -PANEL
        at = own_weights + block * (outputs - 1) + j
        weight = wide_zeros(centres)
        for column in range(outputs):
            weight = fma(load_wide(weights, at + column * PANEL), fetch(cotangent, column), weight)
        square = _squares(local, i, centres, own_centres + block * d + j)
        store(row, j, weight * derivative(family, square))
    for k in range(d):
        twice = fetch(local, i * (d + 1) + k) + fetch(local, i * (d + 1) + k)
        summed = wide_zeros(centres)
        for j in range(0, m, wide(centres)):
            gap = load_wide(centres, own_centres + (j & -PANEL) * d + j + k * PANEL) + twice
            summed = fma(load_wide(row, j), gap, summed)
        by_z[i, k] += total(summed)
