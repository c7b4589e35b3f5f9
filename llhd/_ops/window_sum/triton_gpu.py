"""Evaluation by a Triton kernel. For means it stores no kernel row; cuBLAS whitens the rows."""

import triton
import triton.language as tl
from torch import Tensor

from llhd._ops.triton_profile import derivative, launching_on, profile
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import PANEL, Kernels, PredictionCache

#: The queries of one program.
BLOCK = 32
#: What a launch writes beside the sums.
NOTHING, ROWS, GRADIENTS = (tl.constexpr(number) for number in range(3))


def evaluate(
    covariance: Kernels,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """See ``operation.evaluate``."""
    if features is None:
        return _launch(covariance, cache, queries, window, NOTHING.value)[0], None

    def rows_and_sums(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
        flat = items.flatten()
        sums, rows = _launch(covariance, cache, queries[:, flat], window[flat], ROWS.value)
        return rows.unflatten(1, tuple(items.shape)), sums

    return reference.by_tiles(rows_and_sums, cache, window, features)


def with_gradients(
    covariance: Kernels, cache: PredictionCache, queries: Tensor, window: Tensor
) -> tuple[Tensor, Tensor]:
    """The sums ``(K, q)``, and their gradients by the queries ``(K, q, D)``."""
    return _launch(covariance, cache, queries, window, GRADIENTS.value)


def _launch(
    covariance: Kernels, cache: PredictionCache, queries: Tensor, window: Tensor, extra: int
) -> tuple[Tensor, Tensor]:
    outputs, count, d = queries.shape
    _, kinds, _, m = cache.points.shape
    sums = queries.new_empty(outputs, count)
    width = m if extra == ROWS.value else d
    rows = sums if extra == NOTHING.value else queries.new_empty(outputs, count, width)
    state = covariance.codes, cache.classes, cache.points, cache.weights
    inputs = (part.contiguous() for part in (*state, queries, window))
    with launching_on(queries.device):
        kernel_rows[triton.cdiv(count, BLOCK), outputs](
            *inputs,
            sums,
            rows,
            count,
            kinds,
            cache.weights.shape[1],
            d,
            m,
            triton.next_power_of_2(d),
            extra,
            cache.weights.shape[1] == 1,
            BLOCK,
            PANEL,
        )
    return sums, rows


@triton.jit
def kernel_rows(
    families: tl.tensor,
    classes: tl.tensor,
    points: tl.tensor,
    weights: tl.tensor,
    queries: tl.tensor,
    window: tl.tensor,
    sums: tl.tensor,
    rows: tl.tensor,
    count: tl.tensor,
    kinds: tl.tensor,
    windows: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    PADDED: tl.constexpr,
    EXTRA: tl.constexpr,
    ONE_WINDOW: tl.constexpr,
    QUERIES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    output = tl.program_id(1).to(tl.int64)
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    item = output * count + query
    # With one window, each point is loaded once and broadcast to all queries, and not gathered.
    slot = tl.zeros((1,), tl.int64) if ONE_WINDOW else tl.load(window + query)
    own_points = points + (output * kinds + tl.load(classes + slot)) * (D * M)
    own_weights = weights + (output * windows + slot) * M
    family = tl.load(families + output)
    weighted = tl.zeros((QUERIES, POINTS), tl.float64)
    inputs = tl.arange(0, PADDED)[None, :]
    gradient = tl.zeros((QUERIES, PADDED), tl.float64)
    for first in range(0, M, POINTS):
        j = first + tl.arange(0, POINTS)[None, :]
        square = tl.zeros((QUERIES, POINTS), tl.float64)
        for axis in range(D):
            gap = _gap(queries + item * D + axis, own_points + axis * M, j)
            square += gap * gap
        value = profile(family, square)
        weight = tl.load(own_weights[:, None] + j)
        weighted += value * weight
        if EXTRA == ROWS:
            tl.store(rows + item[:, None] * M + j, value, mask=real[:, None])
        if EXTRA == GRADIENTS:
            factor = 2 * weight * derivative(family, square)
            for axis in range(D):
                gap = _gap(queries + item * D + axis, own_points + axis * M, j)
                gradient += tl.where(inputs == axis, tl.sum(factor * gap, 1)[:, None], 0)
    tl.store(sums + item, tl.sum(weighted, 1), mask=real)
    if EXTRA == GRADIENTS:
        tl.store(rows + item[:, None] * D + inputs, gradient, mask=real[:, None] & (inputs < D))


@triton.jit
def _gap(coordinates: tl.tensor, points: tl.tensor, j: tl.tensor) -> tl.tensor:
    return tl.load(coordinates)[:, None] - tl.load(points[:, None] + j)
