"""Evaluation by one Numba loop, which makes each kernel row in registers."""

from __future__ import annotations

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from llhd._ops.simd.lanes import (
    WIDTH,
    fetch,
    fma,
    inline,
    kernel,
    load,
    load_wide,
    product,
    spread,
    store,
    total,
    wide,
    wide_zeros,
)
from llhd._ops.simd.profile import derivative, profile
from llhd._ops.simd.threads import in_threads
from llhd._ops.window_sum.cache import PANEL, Kernels, PredictionCache

#: The queries whose rows are held together, and the rows of a panel that stay in the L1 cache.
GROUP = 96
DEPTH = 96
#: The points whose terms of a gradient are held together.
TILE = 512


def evaluate(
    covariance: Kernels,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """See ``operation.evaluate``."""
    sums = queries.new_empty(queries.shape[:2])
    explained = None
    extra = [queries.new_empty([0] * rank) for rank in (3, 4, 4, 2)]
    if features is not None:
        assert cache.factor is not None and cache.repairs is not None
        explained = torch.empty_like(sums)
        extra = [features, cache.factor, cache.repairs, explained]
    state = covariance.codes, cache.classes, cache.points, cache.weights
    arrays = [
        part.detach().contiguous().numpy() for part in (*state, queries, window, sums, *extra)
    ]
    # More shares than threads, so that one busy core does not hold up the rest.
    in_threads(
        lambda _, *span: _evaluate(*span, *arrays), sums.numel(), 4 * torch.get_num_threads()
    )
    return sums, explained


def with_gradients(
    covariance: Kernels, cache: PredictionCache, queries: Tensor, window: Tensor
) -> tuple[Tensor, Tensor]:
    """The sums ``(K, q)``, and their gradients by the queries ``(K, q, D)``."""
    results = queries.new_empty(queries.shape[:2]), queries.new_zeros(queries.shape)
    state = covariance.codes, cache.classes, cache.points, cache.weights
    arrays = [part.detach().contiguous().numpy() for part in (*state, queries, window, *results)]
    work = lambda _, *span: _with_gradients(*span, *arrays)
    in_threads(work, results[0].numel(), 4 * torch.get_num_threads())
    return results


@kernel
def _with_gradients(
    start: int,
    stop: int,
    families: ndarray,
    classes: ndarray,
    points: ndarray,
    weights: ndarray,
    queries: ndarray,
    window: ndarray,
    sums: ndarray,
    gradients: ndarray,
) -> None:
    """A gradient is Σⱼ weightsⱼ·profile′·2(query − pointⱼ), taken in tiles that stay in cache."""
    _, kinds, d, m = points.shape
    row = np.empty(TILE)
    for item in range(start, stop):
        output, i = divmod(item, len(window))
        family = families[output]
        own_points = (output * kinds + classes[window[i]]) * d * m
        own_weights = (output * weights.shape[1] + window[i]) * m
        weighted = wide_zeros(points)
        for first in range(0, m, TILE):
            last = min(m, first + TILE)
            for j in range(first, last, wide(points)):
                square = _squares(points, own_points + j, queries, item)
                weight = load_wide(weights, own_weights + j)
                weighted = fma(profile(family, square), weight, weighted)
                store(row, j - first, weight * derivative(family, square))
            for axis in range(d):
                coordinate = fetch(queries, item * d + axis)
                summed = wide_zeros(points)
                for j in range(first, last, wide(points)):
                    gap = load_wide(points, own_points + axis * m + j) - coordinate
                    summed = fma(load_wide(row, j - first), gap, summed)
                gradients[output, i, axis] -= 2 * total(summed)
        sums[output, i] = total(weighted)


@inline
def _squares(points: ndarray, at: int, queries: ndarray, item: int) -> ndarray:
    """A query's squared distances from one vector of points. They are above 0, for the root."""
    _, _, d, m = points.shape
    square = wide_zeros(points) + 1e-30
    for axis in range(d):
        gap = load_wide(points, at + axis * m) - fetch(queries, item * d + axis)
        square = fma(gap, gap, square)
    return square


@kernel
def _evaluate(
    start: int,
    stop: int,
    families: ndarray,
    classes: ndarray,
    points: ndarray,
    weights: ndarray,
    queries: ndarray,
    window: ndarray,
    sums: ndarray,
    features: ndarray,
    factors: ndarray,
    repairs: ndarray,
    explained: ndarray,
) -> None:
    """The items from ``start`` to ``stop``, which count through the queries of each output."""
    _, kinds, d, m = points.shape
    count = len(window)
    width = features.shape[2]
    variances = explained.size > 0
    stride = (width + m) // 8 * 8 + 8  # a power of 2 would map all rows to one cache set
    memory = np.zeros(variances * (GROUP * stride + 8))
    # The kernel rows start on a line of the cache.
    offset = -(memory.ctypes.data // 8 + width) % 8 * variances
    rows = memory[offset : offset + variances * GROUP * stride].reshape(-1, stride)
    item = start
    while item < stop:
        output, first = divmod(item, count)
        family = families[output]
        kind = classes[window[first]]
        size = 1
        most = min(GROUP, stop - item, count - first)
        while size < most and classes[window[first + size]] == kind:
            size += 1
        own_points = (output * kinds + kind) * d * m
        for k in range(size):
            slot = output * weights.shape[1] + window[first + k]
            weighted = wide_zeros(points)
            for j in range(0, m, wide(points)):
                value = profile(family, _squares(points, own_points + j, queries, item + k))
                weighted = fma(value, load_wide(weights, slot * m + j), weighted)
                if variances:
                    store(rows, k * stride + width + j, value)
            sums[output, first + k] = total(weighted)
            if variances:
                for j in range(width):
                    rows[k, j] = features[output, first + k, j]
        if variances:
            factor = factors[output, kind]
            _add_features(rows, size, factor, width, m)
            for k in range(size):
                slot = output * weights.shape[1] + window[first + k]
                explained[output, first + k] = -_lost(repairs, slot, rows, k * stride + width)
            _add_explained(rows, size, factor, width, m, explained[output, first:])
        item += size


@inline
def _lost(repairs: ndarray, slot: int, rows: ndarray, row: int) -> float:
    """‖repairs·k‖²: what the window's failed runs would have explained."""
    _, _, failures, m = repairs.shape
    lost = 0.0
    for failure in range(slot * failures, (slot + 1) * failures):
        dot = spread(0.0)
        for j in range(0, m, WIDTH):
            dot = fma(load(repairs, failure * m + j), load(rows, row + j), dot)
        lost += total(dot) ** 2
    return lost


@inline
def _add_features(rows: ndarray, size: int, factor: ndarray, width: int, m: int) -> None:
    """Add the additive term to each kernel row, which follows the query's ``width`` features."""
    stride = rows.shape[1]
    at = 0
    for column in range(width, width + m * (width > 0), PANEL):
        for lane in range(0, PANEL, WIDTH):
            layout = (0, size, stride, width, 1)
            target = (column + lane, stride)
            product(rows, layout, factor, (at + lane, PANEL), rows, target, True)
        at += (column + PANEL + 1) * PANEL


@inline
def _substitute(
    rows: ndarray, size: int, factor: ndarray, at: int, column: int, top: int, depth: int
) -> None:
    """Add to one vector of each row what ``depth`` solved entries from ``top`` on contribute."""
    stride = rows.shape[1]
    source = at + top * PANEL, PANEL
    product(rows, (top, size, stride, depth, 1), factor, source, rows, (column, stride), True)


@inline
def _add_explained(
    rows: ndarray, size: int, factor: ndarray, width: int, m: int, explained: ndarray
) -> None:
    """Forward substitution in place, one panel of the factor at a time; see ``cache.pack``."""
    stride = rows.shape[1]
    at = 0
    for column in range(width, width + m, PANEL):
        for top in range(width, column, DEPTH):
            depth = min(DEPTH, column - top)
            for lane in range(0, PANEL, WIDTH):
                _substitute(rows, size, factor, at + lane, column + lane, top, depth)
        for lane in range(0, PANEL, WIDTH):
            _substitute(rows, size, factor, at + lane, column + lane, column, lane)
            # Within one vector, each entry depends on the one before.
            for top in range(column + lane, column + lane + WIDTH - 1):
                _substitute(rows, size, factor, at + lane, column + lane, top, 1)
        at += (column + PANEL) * PANEL
        for k in range(size):
            squares = spread(0.0)
            for lane in range(0, PANEL, WIDTH):
                reduced = load(rows, k * stride + column + lane)
                squares = fma(reduced * reduced, load(factor, at + lane), squares)
            explained[k] += total(squares)
        at += PANEL
