"""Evaluation by plain tensor operations: the reference, and the one that autograd sees.

Queries are laid out in tiles of one class each, so that batched products serve all classes,
windows and outputs at once. The only loops are over chunks of memory.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._ops.window_sum.cache import Kernels, PredictionCache, unpack

#: A GPU's tiles are this many chunks large. Six such tensors take under half of its memory.
GPU_CHUNKS = 4


def evaluate(
    covariance: Kernels,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """See ``operation.evaluate``."""

    def rows_and_sums(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
        rows = covariance.correlation(queries[:, items], cache.points[:, kinds].mT)
        if cache.weights.shape[1] == 1:
            return rows, (rows.flatten(1, 2) @ cache.weights.mT)[..., 0]
        return rows, (rows * cache.weights[:, window[items]]).sum(-1).flatten(1)

    return by_tiles(rows_and_sums, cache, window, features)


def by_tiles(
    rows_and_sums: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    cache: PredictionCache,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """``rows_and_sums`` takes the queries ``(B, T)`` and the classes ``(B,)`` of some tiles.

    It gives their kernel rows ``(K, B, T, M)``, and each row times its weights ``(K, B·T)``.
    """
    outputs, _, _, m = cache.points.shape
    # With variances, a tile has at least 2m rows, so that reading its m×m factor pays.
    most = chunk_size(window.device, outputs * m, 2**18 if features is None else 2**19, GPU_CHUNKS)
    most = most if features is None else max(most, 2 * m)
    index, classes, place = tiles(cache.classes[window], cache.points.shape[1], most)
    copied = cache.points[0, 0].numel()
    copied += 0 if features is None else m * m // 2
    step = chunk_size(window.device, outputs * (index.shape[1] * m + copied), 2**19, GPU_CHUNKS)
    sums = []
    known = []
    for part, kinds in zip(index.split(step), classes.split(step), strict=True):
        rows, weighted = rows_and_sums(part, kinds)
        sums.append(weighted)
        if features is not None:
            known.append(_explained(cache, rows, features[:, part], kinds, window[part]).flatten(1))
    return torch.cat(sums, 1)[:, place], torch.cat(known, 1)[:, place] if known else None


def tiles(kinds: Tensor, count: int, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Lay items of ``count`` ascending kinds out in rows of one kind and at most ``most`` items.

    Gives the items ``(B, T)``, where a short row repeats its last, each row's kind, and each
    item's place in the flattened rows.
    """
    arange = lambda stop: torch.arange(stop, device=kinds.device)
    # Rows of half the mean size keep the padding to about a quarter, unless they would be tiny.
    typical = (
        len(kinds)
        if count == 1
        else max(-(-len(kinds) // (2 * count)), min(32, 2 * len(kinds) // count))
    )
    height = -(-typical // -(-typical // most))
    bounds = torch.searchsorted(kinds, arange(count + 1))
    needed = (bounds.diff() + (height - 1)) // height
    ends = needed.cumsum(0)
    kind = torch.searchsorted(ends, arange(int(ends[-1])), right=True)
    offset = (ends - needed) * height - bounds[:-1]
    items = arange(len(kind) * height).view(-1, height) - offset[kind, None]
    return items.minimum(bounds[1:][kind, None] - 1), kind, arange(len(kinds)) + offset[kinds]


def _explained(
    cache: PredictionCache, rows: Tensor, features: Tensor, classes: Tensor, slots: Tensor
) -> Tensor:
    assert cache.factor is not None and cache.repairs is not None
    top, upper, scale = unpack(cache.factor, classes, rows.shape[-1], features.shape[-1])
    # The solver assumes a unit diagonal, so negating I − U gives it U. The three views share
    # memory, so this must happen before autograd saves any of them.
    upper.neg_()
    if features.shape[-1]:
        rows = rows + features @ top
    reduced = torch.linalg.solve_triangular(upper, rows, upper=True, left=False, unitriangular=True)
    known = (reduced.square() @ scale.mT)[..., 0]
    if not cache.repairs.shape[2]:
        return known
    lost = _lost_to_failures(cache.repairs, rows.flatten(1, 2), slots.flatten())
    return known - lost.view_as(known)


def _lost_to_failures(repairs: Tensor, rows: Tensor, slots: Tensor) -> Tensor:
    """‖repairs·row‖² ``(K, q)`` for rows ``(K, q, M)``, whose windows ``slots`` ascend."""
    _, windows, failures, _ = repairs.shape
    if windows == 1:
        return (rows @ repairs[:, 0].mT).square().sum(-1)
    queries = len(slots)
    place: Tensor | slice = slice(None)
    # Tiling by window copies the rows once and the repairs up to three times, so it must pay.
    if 2 * queries + 3 * windows * failures < queries * failures:
        index, slots, place = tiles(slots, windows, queries)
        rows = rows[:, index]
    else:
        rows = rows[:, :, None]
    # Gathering a few repairs at a time bounds the memory.
    entries = rows[:, :, 0].numel() // 2
    step = chunk_size(rows.device, entries, 2**19, GPU_CHUNKS)
    first, *others = (
        (rows @ part[:, slots].mT).square().sum(-1) for part in repairs.split(step, 2)
    )
    return sum(others, first).flatten(1)[:, place]
