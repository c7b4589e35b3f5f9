"""Evaluation by one Numba loop, which makes each kernel row in registers."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from llhd._lanes import (
    WIDTH,
    at_most,
    fetch,
    fma,
    halvings,
    inline,
    kernel,
    load,
    rsqrt,
    spread,
    store,
    total,
)
from llhd.gp.covariance import Covariance
from llhd.gp.kernels import CODES, LN2
from llhd.gp.solved import PANEL, Solved

RBF, MATERN52, MATERN32, IMQ = (CODES[name] for name in ("rbf", "matern52", "matern32", "imq"))
#: The queries whose rows are held together, and the rows of a panel that stay in the L1 cache.
GROUP, DEPTH = 96, 96


def evaluate(
    covariance: Covariance, solved: Solved, queries: Tensor, window: Tensor, features: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """See ``evaluation.evaluate``."""
    sums = queries.new_empty(queries.shape[:2])
    explained, extra = None, [queries.new_empty([0] * rank) for rank in (3, 4, 4, 2)]
    if features is not None:
        assert solved.whitener is not None and solved.repairs is not None
        explained = torch.empty_like(sums)
        extra = [features, solved.whitener, solved.repairs, explained]
    state = covariance.codes, solved.classes, solved.points, solved.weights
    arrays = [
        part.detach().contiguous().numpy() for part in (*state, queries, window, sums, *extra)
    ]
    threads = torch.get_num_threads()
    # More shares than threads, so that one busy core does not hold up the rest.
    ends = np.linspace(0, sums.numel(), 4 * threads + 1).astype(np.int64).tolist()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda start, stop: _evaluate(start, stop, *arrays), ends[:-1], ends[1:]))
    return sums, explained


@inline
def _profile(family: int, square: ndarray) -> ndarray:
    if family == RBF:
        return halvings(at_most(square, 200.0))
    if family == IMQ:
        return rsqrt(square + 1.0)
    square = at_most(square, 200.0**2)
    distance = square * rsqrt(square)
    decay = halvings(distance)
    if family == MATERN52:
        return decay * fma(square, LN2**2 / 3, fma(distance, LN2, 1.0))
    if family == MATERN32:
        return decay * fma(distance, LN2, 1.0)
    return decay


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
    whitener: ndarray,
    repairs: ndarray,
    explained: ndarray,
) -> None:
    """The items from ``start`` to ``stop``, which count through the queries of each output."""
    _, kinds, d, m = points.shape
    count, width, variances = len(window), features.shape[2], explained.size > 0
    stride = width + m + 8  # not a power of 2, which would crowd one set of the cache
    rows, white = np.zeros((GROUP if variances else 0, stride)), np.empty((GROUP, PANEL))
    item = start
    while item < stop:
        output, first = divmod(item, count)
        family, kind = families[output], classes[window[first]]
        size, most = 1, min(GROUP, stop - item, count - first)
        while size < most and classes[window[first + size]] == kind:
            size += 1
        own_points = (output * kinds + kind) * d * m
        for k in range(size):
            slot = output * weights.shape[1] + window[first + k]
            weighted = spread(0.0)
            for j in range(0, m, WIDTH):
                square = spread(1e-100)  # above 0 for the root
                for axis in range(d):
                    gap = load(points, own_points + axis * m + j) - fetch(
                        queries, (item + k) * d + axis
                    )
                    square = fma(gap, gap, square)
                value = _profile(family, square)
                weighted = fma(value, load(weights, slot * m + j), weighted)
                if variances:
                    store(rows, k * stride + width + j, value)
            sums[output, first + k] = total(weighted)
            if variances:
                for j in range(width):
                    rows[k, j] = features[output, first + k, j]
                explained[output, first + k] = -_lost(repairs, slot, rows, k * stride + width)
        if variances:
            at = (output * kinds + kind) * whitener.shape[2] * PANEL
            for height in range(width + PANEL, width + m + 1, PANEL):
                _times_panel(rows, size, whitener, at, height, white)
                at += height * PANEL
                for k in range(size):
                    squares = spread(0.0)
                    for j in range(k * PANEL, (k + 1) * PANEL, WIDTH):
                        squares = fma(load(white, j), load(white, j), squares)
                    explained[output, first + k] += total(squares)
        item += size


@inline
def _lost(repairs: ndarray, slot: int, rows: ndarray, row: int) -> float:
    """‖repairs·k‖²: what the window's failed runs would have explained."""
    _, _, failures, m = repairs.shape
    lost = 0.0
    for failure in range(slot * failures, (slot + 1) * failures):
        product = spread(0.0)
        for j in range(0, m, WIDTH):
            product = fma(load(repairs, failure * m + j), load(rows, row + j), product)
        lost += total(product) ** 2
    return lost


@inline
def _times_panel(
    rows: ndarray, size: int, whitener: ndarray, at: int, height: int, white: ndarray
) -> None:
    """white = rows·panel, six rows at a time. Rows beyond ``size`` hold old, harmless numbers."""
    stride = rows.shape[1]
    for top in range(0, height, DEPTH):
        for k in range(0, size, 6):
            for lane in range(0, PANEL, WIDTH):
                out, row = k * PANEL + lane, k * stride
                a = b = c = d = e = f = spread(0.0)
                if top:
                    a, b = load(white, out), load(white, out + PANEL)
                    c, d = load(white, out + 2 * PANEL), load(white, out + 3 * PANEL)
                    e, f = load(white, out + 4 * PANEL), load(white, out + 5 * PANEL)
                for j in range(top, min(top + DEPTH, height)):
                    column = load(whitener, at + j * PANEL + lane)
                    a = fma(column, fetch(rows, row + j), a)
                    b = fma(column, fetch(rows, row + stride + j), b)
                    c = fma(column, fetch(rows, row + 2 * stride + j), c)
                    d = fma(column, fetch(rows, row + 3 * stride + j), d)
                    e = fma(column, fetch(rows, row + 4 * stride + j), e)
                    f = fma(column, fetch(rows, row + 5 * stride + j), f)
                store(white, out, a)
                store(white, out + PANEL, b)
                store(white, out + 2 * PANEL, c)
                store(white, out + 3 * PANEL, d)
                store(white, out + 4 * PANEL, e)
                store(white, out + 5 * PANEL, f)
