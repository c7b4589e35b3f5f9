"""The cell sum as Triton kernels. A query needs no scratch memory but its coordinates."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from llhd._ops.cell_sum import splines
from llhd._ops.triton_profile import derivative, launching_on, profile
from llhd._ops.window_sum.cache import PANEL

FAR = tl.constexpr(splines.FAR)
#: The queries of one program.
BLOCK = 32


def evaluate(unit: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int) -> Tensor:
    """``CellSum.forward``, for the sum whose ``tensors`` are given."""
    *_, blocks, centres, weights = kernel_sum
    with launching_on(unit.device):
        local, cells, out = _located(unit, kernel_sum, depth)
        grid = triton.cdiv(len(unit), BLOCK), weights.shape[1]
        sizes = _sizes(unit, kernel_sum) | {"FAMILY": family, "ONE_CELL": len(blocks) == 1}
        expand[grid](local, cells, blocks, centres, weights, out, len(unit), **sizes, POINTS=PANEL)
    return out


def product(
    unit: Tensor, cotangents: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int
) -> Tensor:
    """The vector–Jacobian products ``(q, D)`` of ``evaluate``."""
    table, *_, mixing, origin, _, slopes, blocks, centres, weights = kernel_sum
    gradients = unit.new_empty(unit.shape)
    with launching_on(unit.device):
        local, cells, _ = _located(unit, kernel_sum, depth)
        by_cell = mixing if len(mixing) else origin, slopes, blocks, centres, weights
        arrays = unit.contiguous(), cotangents, local, cells, table, *by_cell, gradients
        sizes = _sizes(unit, kernel_sum) | _layout(unit, mixing)
        sizes |= {"FAMILY": family, "ONE_CELL": len(blocks) == 1, "POINTS": PANEL}
        pull_back[(triton.cdiv(len(unit), BLOCK),)](*arrays, len(unit), table.shape[1], **sizes)
    return gradients


def _sizes(unit: Tensor, kernel_sum: Sequence[Tensor]) -> dict[str, int]:
    columns, outputs = kernel_sum[0].shape[-1] - 1, kernel_sum[-1].shape[1]
    return {"D": unit.shape[1], "R": outputs, "C": columns, "QUERIES": BLOCK}


def _layout(unit: Tensor, mixing: Tensor) -> dict[str, int]:
    return {"MIXED": len(mixing) > 0, "PADDED": triton.next_power_of_2(unit.shape[1])}


def _located(unit: Tensor, kernel_sum: Sequence[Tensor], depth: int) -> tuple[Tensor, ...]:
    table, axis, *by_node, mixing, origin, constant, slopes, blocks, centres, _ = kernel_sum
    count = len(unit)
    local, out = centres.new_empty(unit.shape), unit.new_empty(count, constant.shape[1])
    results = local, blocks.new_empty(count), out
    # Triton takes no empty tensor.
    by_cell = mixing if len(mixing) else origin, origin, constant, slopes
    arrays = unit.contiguous(), table, axis, *by_node, *by_cell, *results
    sizes = _sizes(unit, kernel_sum) | _layout(unit, mixing)
    locate[(triton.cdiv(count, BLOCK),)](
        *arrays, count, table.shape[1], len(axis) - 1, depth, **sizes
    )
    return results


@triton.jit
def _segment(x: tl.tensor, rows: tl.tensor) -> tl.tensor:
    """The spline's segment, and the place within it."""
    place = tl.minimum(tl.maximum(x, -FAR), FAR) * (rows - 2) + 1
    segment = tl.minimum(tl.where(place > 0, place, 0), rows - 1).to(tl.int64)
    return segment, place - segment


@triton.jit
def _cubic_derivative(at: tl.tensor, step: tl.constexpr, t: tl.tensor) -> tl.tensor:
    return tl.load(at + step) + t * (2 * tl.load(at + 2 * step) + 3 * t * tl.load(at + 3 * step))


@triton.jit
def _squares(
    local: tl.tensor, at: tl.tensor, used: tl.tensor, D: tl.constexpr, POINTS: tl.constexpr
) -> tl.tensor:
    """The queries' squared distances from a block of centres, as ‖c‖² + Σ v·(v − 2c)."""
    x = tl.load(local)[:, None]
    square = tl.load(at + D * POINTS, mask=used, other=0.0)
    square += x * (x + tl.load(at, mask=used, other=0.0))
    for k in range(1, D):
        x = tl.load(local + k)[:, None]
        square += x * (x + tl.load(at + k * POINTS, mask=used, other=0.0))
    return tl.maximum(square, 0)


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
    segment, t = _segment(tl.load(unit + query[:, None] * D + k), rows)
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
    ONE_CELL: tl.constexpr,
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
    # With one cell, each centre is loaded once and broadcast to all queries, and not gathered.
    cell = tl.zeros((1,), tl.int64) if ONE_CELL else tl.load(cells + query)
    own = blocks + 3 * cell[:, None]
    first_centres, first_weights, number = tl.load(own), tl.load(own + 1), tl.load(own + 2)
    j = tl.arange(0, POINTS)[None, :]
    weighted = tl.zeros((QUERIES, POINTS), weights.dtype.element_ty)
    for block in range(tl.max(number)):
        used = block < number
        at = centres + (first_centres + block) * ((D + 1) * POINTS) + j
        value = profile(FAMILY, _squares(local + query * D, at, used, D, POINTS))
        at = weights + ((first_weights + block) * R + column) * POINTS + j
        weighted += value * tl.load(at, mask=used, other=0.0)
    at_out = out + query * C + column
    tl.store(at_out, tl.load(at_out) + tl.sum(weighted, 1), mask=real)


@triton.jit
def pull_back(
    unit: tl.tensor,
    cotangents: tl.tensor,
    local: tl.tensor,
    cells: tl.tensor,
    table: tl.tensor,
    mixing: tl.tensor,
    slopes: tl.tensor,
    blocks: tl.tensor,
    centres: tl.tensor,
    weights: tl.tensor,
    gradients: tl.tensor,
    count: tl.tensor,
    rows: tl.tensor,
    FAMILY: tl.constexpr,
    ONE_CELL: tl.constexpr,
    MIXED: tl.constexpr,
    D: tl.constexpr,
    PADDED: tl.constexpr,
    R: tl.constexpr,
    C: tl.constexpr,
    QUERIES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """Σⱼ (cotangent·weightsⱼ)·profile′·(2v − 2cⱼ) and the slopes, back through the splines."""
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    inputs = tl.arange(0, PADDED)[None, :]
    k = tl.minimum(inputs, D - 1)
    cell = tl.zeros((1,), tl.int64) if ONE_CELL else tl.load(cells + query)
    own = blocks + 3 * cell[:, None]
    first_centres, first_weights, number = tl.load(own), tl.load(own + 1), tl.load(own + 2)
    j = tl.arange(0, POINTS)[None, :]
    by_z = tl.zeros((QUERIES, PADDED), tl.float64)
    for block in range(tl.max(number)):
        used = block < number
        factor = tl.zeros((QUERIES, POINTS), weights.dtype.element_ty)
        for column in range(R):
            weight = weights + ((first_weights + block) * R + column) * POINTS + j
            narrow = tl.load(cotangents + query * C + column).to(weights.dtype.element_ty)
            factor += narrow[:, None] * tl.load(weight, mask=used, other=0.0)
        at = centres + (first_centres + block) * ((D + 1) * POINTS) + j
        factor *= derivative(FAMILY, _squares(local + query * D, at, used, D, POINTS))
        for axis in range(D):
            gap = 2 * tl.load(local + query * D + axis)[:, None]
            gap += tl.load(at + axis * POINTS, mask=used, other=0.0)
            by_z += tl.where(inputs == axis, tl.sum(factor * gap, 1)[:, None], 0)
    for column in range(R):
        slope = tl.load(slopes + (cell[:, None] * D + k) * R + column)
        by_z += tl.load(cotangents + query * C + column)[:, None] * slope
    if MIXED:
        unmixed = tl.zeros((QUERIES, PADDED), tl.float64)
        for column in range(D):
            along = tl.sum(tl.where(inputs == column, by_z, 0), 1)
            unmixed += along[:, None] * tl.load(mixing + k * D + column)
        by_z = unmixed
    x = tl.load(unit + query[:, None] * D + k)
    segment, t = _segment(x, rows)
    spline = table + (k * rows + segment) * (4 * (C + 1))
    by_t = by_z * _cubic_derivative(spline, C + 1, t)
    for column in range(C):
        cotangent = tl.load(cotangents + query * C + column)[:, None]
        by_t += cotangent * _cubic_derivative(spline + 1 + column, C + 1, t)
    gradient = tl.where(tl.abs(x) <= FAR, by_t * (rows - 2), 0)
    tl.store(gradients + query[:, None] * D + k, gradient, mask=real[:, None] & (inputs < D))
