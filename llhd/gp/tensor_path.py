"""Evaluation by plain tensor operations: the reference, and the one that autograd sees.

Queries are laid out in tiles of one class each, so that batched products serve all classes,
windows and outputs at once. The only loops are over chunks of memory and over panels.
"""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._memory import chunk_size
from llhd.gp.covariance import Covariance
from llhd.gp.solved import Solved, panel_rows


def evaluate(
    covariance: Covariance, solved: Solved, queries: Tensor, window: Tensor, features: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """See ``evaluation.evaluate``."""
    outputs, _, _, m = solved.points.shape
    # A tile that also streams a whitener must be tall enough to pay for that.
    most = chunk_size(window.device, outputs * m, 2**18 if features is None else 2**19)
    most = most if features is None else max(most, 128)
    index, classes, place = tiles(solved.classes[window], solved.points.shape[1], most)
    copied = solved.points[0, 0].numel()
    if features is not None and solved.whitener is not None:
        copied += solved.whitener[0, 0].numel() // 4
    step = chunk_size(window.device, outputs * (index.shape[1] * m + copied), 2**19)
    sums, known = [], []
    for part, kinds in zip(index.split(step), classes.split(step), strict=True):
        rows = covariance.correlation(queries[:, part], solved.points[:, kinds].mT)
        slots = window[part]
        if solved.weights.shape[1] == 1:
            sums.append((rows.flatten(1, 2) @ solved.weights.mT)[..., 0])
        else:
            sums.append((rows * solved.weights[:, slots]).sum(-1).flatten(1))
        if features is not None:
            known.append(_explained(solved, rows, features[:, part], kinds, slots).flatten(1))
    return torch.cat(sums, 1)[:, place], torch.cat(known, 1)[:, place] if known else None


def tiles(kinds: Tensor, count: int, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Lay items of ``count`` ascending kinds out in rows of one kind and at most ``most`` items.

    Gives the items ``(B, T)``, where a short row repeats its last, each row's kind, and each
    item's place in the flattened rows.
    """
    arange = lambda stop: torch.arange(stop, device=kinds.device)
    # Half the mean size keeps the padding to about a quarter.
    typical = len(kinds) if count == 1 else -(-len(kinds) // (2 * count))
    height = -(-typical // -(-typical // most))
    bounds = torch.searchsorted(kinds, arange(count + 1))
    needed = (bounds.diff() + height - 1) // height
    ends = needed.cumsum(0)
    kind = torch.searchsorted(ends, arange(int(ends[-1])), right=True)
    offset = (ends - needed) * height - bounds[:-1]
    items = arange(len(kind) * height).view(-1, height) - offset[kind, None]
    return items.minimum(bounds[kind + 1, None] - 1), kind, arange(len(kinds)) + offset[kinds]


def _explained(
    solved: Solved, rows: Tensor, features: Tensor, classes: Tensor, slots: Tensor
) -> Tensor:
    assert solved.whitener is not None and solved.repairs is not None
    whitener = solved.whitener if solved.whitener.shape[1] == 1 else solved.whitener[:, classes]
    extended = torch.cat([features, rows], -1) if features.shape[-1] else rows
    heights = panel_rows(rows.shape[-1], features.shape[-1])
    panels = zip(heights, whitener.split(heights, 2), strict=True)
    white = torch.cat([extended[..., :height] @ panel for height, panel in panels], -1)
    known = white.square().sum(-1)
    failures = solved.repairs.shape[2]
    if failures:
        # Gathering a few repairs at a time bounds the memory.
        step = chunk_size(rows.device, rows.numel() // 4, 2**19)
        for repairs in solved.repairs.split(step, 2):
            known = known - (repairs[:, slots] @ rows[..., None]).square().sum((-1, -2))
    return known
