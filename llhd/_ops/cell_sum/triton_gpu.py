"""The cell sum as two Triton kernels. A query needs no scratch memory but its coordinates."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from llhd._ops.cell_sum import splines
from llhd._ops.triton_profile import launching_on, profile
from llhd._ops.window_sum.cache import PANEL

FAR = tl.constexpr(splines.FAR)
#: The queries of one program.
BLOCK = 32


def evaluate(unit: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int) -> Tensor:
    """``CellSum.forward``, for the sum whose ``tensors`` are given."""
    table, axis, *by_node, mixing, origin, constant, slopes, blocks, centres, weights = kernel_sum
    count, d = unit.shape
    columns, outputs = constant.shape[1], weights.shape[1]
    out = unit.new_empty(count, columns)
    local = centres.new_empty(count, d)
    cells = blocks.new_empty(count)
    programs = triton.cdiv(count, BLOCK)
    # Triton takes no empty tensor.
    by_cell = mixing if len(mixing) else origin, origin, constant, slopes
    arrays = unit.contiguous(), table, axis, *by_node, *by_cell, local, cells, out
    sizes = count, table.shape[1], len(axis) - 1, depth, len(mixing) > 0
    with launching_on(unit.device):
        locate[(programs,)](*arrays, *sizes, d, triton.next_power_of_2(d), outputs, columns, BLOCK)
        arrays = local, cells, blocks, centres, weights, out
        expand[programs, outputs](*arrays, count, family, d, outputs, columns, BLOCK, PANEL)
    return out


@triton.jit
def _cubic(at: tl.tensor, step: tl.constexpr, t: tl.tensor) -> tl.tensor:
    upper = tl.load(at + 2 * step) + t * tl.load(at + 3 * step)
    return tl.load(at) + t * (tl.load(at + step) + t * upper)


@triton.jit
def locate(
    unit: tl.tensor,
    table: tl.tensor,
    axis: tl.tensor,
    border: tl.tensor,
    branches: tl.tensor,
    mixing: tl.tensor,
    origin: tl.tensor,
    constant: tl.tensor,
    slopes: tl.tensor,
    local: tl.tensor,
    cells: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    root: tl.tensor,
    depth: tl.tensor,
    MIXED: tl.constexpr,
    D: tl.constexpr,
    PADDED: tl.constexpr,
    R: tl.constexpr,
    C: tl.constexpr,
    QUERIES: tl.constexpr,
) -> None:
    """Each query's cell and local coordinates, and all of its value but the expansion."""
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    inputs = tl.arange(0, PADDED)[None, :]
    k = tl.minimum(inputs, D - 1)
    x = tl.load(unit + query[:, None] * D + k)
    place = tl.minimum(tl.maximum(x, -FAR), FAR) * (rows - 2) + 1
    segment = tl.minimum(tl.where(place > 0, place, 0), rows - 1).to(tl.int64)
    t = place - segment
    own = table + (k * rows + segment) * (4 * (C + 1))
    z = _cubic(own, C + 1, t)

    cell = tl.zeros((QUERIES,), tl.int64) + root
    for _ in range(depth):
        along = tl.sum(tl.where(inputs == tl.load(axis + cell)[:, None], z, 0), 1)
        cell = tl.load(branches + 2 * cell + (along > tl.load(border + cell)).to(tl.int64))
    if MIXED:
        mixed = tl.zeros((QUERIES, PADDED), tl.float64)
        for row in range(D):
            mixed += tl.sum(tl.where(inputs == row, z, 0), 1)[:, None] * tl.load(
                mixing + row * D + k
            )
        z = mixed
    offset = z - tl.load(origin + cell[:, None] * D + k)
    tl.store(cells + query, cell, mask=real)
    tl.store(local + query[:, None] * D + k, offset, mask=real[:, None] & (inputs < D))
    for column in range(C):
        terms = _cubic(own + 1 + column, C + 1, t)
        if column < R:
            terms += offset * tl.load(slopes + (cell[:, None] * D + k) * R + column)
        value = tl.sum(tl.where(inputs < D, terms, 0), 1) + tl.load(constant + cell * C + column)
        tl.store(out + query * C + column, value, mask=real)


@triton.jit
def expand(
    local: tl.tensor,
    cells: tl.tensor,
    blocks: tl.tensor,
    centres: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    count: tl.tensor,
    FAMILY: tl.constexpr,
    D: tl.constexpr,
    R: tl.constexpr,
    C: tl.constexpr,
    QUERIES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    column = tl.program_id(1)
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    own = blocks + 3 * tl.load(cells + query)[:, None]
    first_centres, first_weights, number = tl.load(own), tl.load(own + 1), tl.load(own + 2)
    j = tl.arange(0, POINTS)[None, :]
    weighted = tl.zeros((QUERIES, POINTS), weights.dtype.element_ty)
    for block in range(tl.max(number)):
        used = block < number
        at = centres + (first_centres + block) * ((D + 1) * POINTS) + j
        square = tl.load(at + D * POINTS, mask=used, other=0.0)
        for k in range(D):
            x = tl.load(local + query * D + k)[:, None]
            square += x * (x + tl.load(at + k * POINTS, mask=used, other=0.0))
        value = profile(FAMILY, tl.maximum(square, 0))
        at = weights + ((first_weights + block) * R + column) * POINTS + j
        weighted += value * tl.load(at, mask=used, other=0.0)
    at_out = out + query * C + column
    tl.store(at_out, tl.load(at_out) + tl.sum(weighted, 1), mask=real)
