"""Evaluation by a Triton kernel. For means it stores no kernel row; cuBLAS whitens the rows."""

import triton
import triton.language as tl
from torch import Tensor

from llhd._ops.triton_profile import launching_on, profile
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import PANEL, Kernels, PredictionCache

#: The queries of one program.
BLOCK = 32


def evaluate(
    covariance: Kernels,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """See ``operation.evaluate``."""
    if features is None:
        return _launch(covariance, cache, queries, window, keep_rows=False)[0], None

    def rows_and_sums(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
        flat = items.flatten()
        sums, rows = _launch(covariance, cache, queries[:, flat], window[flat], keep_rows=True)
        return rows.unflatten(1, tuple(items.shape)), sums

    return reference.by_tiles(rows_and_sums, cache, window, features)


def _launch(
    covariance: Kernels, cache: PredictionCache, queries: Tensor, window: Tensor, keep_rows: bool
) -> tuple[Tensor, Tensor]:
    outputs, count, d = queries.shape
    _, kinds, _, m = cache.points.shape
    sums = queries.new_empty(outputs, count)
    rows = queries.new_empty(outputs, count, m) if keep_rows else sums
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
            keep_rows,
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
    KEEP_ROWS: tl.constexpr,
    QUERIES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    output = tl.program_id(1).to(tl.int64)
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    item = output * count + query
    slot = tl.load(window + query)
    own_points = points + (output * kinds + tl.load(classes + slot)) * (D * M)
    own_weights = weights + (output * windows + slot) * M
    family = tl.load(families + output)
    weighted = tl.zeros((QUERIES, POINTS), tl.float64)
    for first in range(0, M, POINTS):
        j = first + tl.arange(0, POINTS)[None, :]
        square = tl.zeros((QUERIES, POINTS), tl.float64)
        for axis in range(D):
            gap = (
                tl.load(own_points[:, None] + axis * M + j)
                - tl.load(queries + item * D + axis)[:, None]
            )
            square += gap * gap
        value = profile(family, square)
        weighted += value * tl.load(own_weights[:, None] + j)
        if KEEP_ROWS:
            tl.store(rows + item[:, None] * M + j, value, mask=real[:, None])
    tl.store(sums + item, tl.sum(weighted, 1), mask=real)
