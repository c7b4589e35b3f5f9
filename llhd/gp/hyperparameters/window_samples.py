"""The windows that the hyperparameters are fitted on."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from llhd.gp.hyperparameters.composite_likelihood import Sample
from llhd.gp.windows.kdtree import compact_blocks
from llhd.gp.windows.lattice import LatticeWindows

#: The most windows if they share a factor, and if each needs its own.
MAX_WINDOWS = 128
OWN_FACTORS = 16
#: A larger window is cut into blocks, since each step of the search costs m³.
MAX_POINTS = 1000


def whole_windows(windows: LatticeWindows, y: Tensor, rng: np.random.Generator) -> list[Sample]:
    """Sample windows that tile the box and share one factor, plus other translates if those are
    few.
    """
    n, m, d = windows.n, windows.m, windows.d
    tiles = np.unique(m * rng.integers(n // m, size=(16 * MAX_WINDOWS, d)), axis=0)
    corners = torch.from_numpy(rng.permutation(tiles)[:MAX_WINDOWS]).to(y.device)
    if len(corners) < 16 and n % m:
        corners = torch.cat([corners, windows.translates(16, m, rng)]).unique(dim=0)
    if not windows.shares_factors:
        own = corners[:OWN_FACTORS]
        pairs = zip(windows.offsets(own), y[windows.rows(own)], strict=True)
        return [Sample(x[:MAX_POINTS], values[None, :MAX_POINTS]) for x, values in pairs]
    offsets = windows.offsets(windows.keys(corners[:1]))[0]
    outputs = y[windows.rows(corners)]
    blocks = compact_blocks(offsets, MAX_POINTS)
    return [Sample(offsets[block], outputs[:, block]) for block in blocks[:: -(-len(blocks) // 2)]]


def small_windows(windows: LatticeWindows, y: Tensor, rng: np.random.Generator) -> list[Sample]:
    """The paper's choice: ten random translates of a cube that holds about 50 points."""
    origin = torch.zeros(1, windows.d, dtype=torch.int64, device=y.device)
    offsets = windows.offsets(origin)[0]
    reach = (offsets.amax(1) * windows.n + (windows.m + 1) / 2).round().long()
    width = int(reach.sort().values[min(50, windows.m) - 1])
    rows = windows.rows(windows.translates(10, width, rng))
    return [Sample(offsets[reach <= width], y[rows[:, reach <= width]])]


def window_at(windows: LatticeWindows, y: Tensor, unit: Tensor) -> list[Sample]:
    """The runs around one point ``(1, d)``."""
    corner = windows.locate(unit)
    offsets = windows.offsets(windows.keys(corner))[0]
    near = (offsets + windows.centres(corner) - unit).norm(dim=1).argsort()[:MAX_POINTS]
    return [Sample(offsets[near], y[windows.rows(corner)[:, near]])]


def varies(samples: list[Sample]) -> bool:
    """Whether any window holds two different outputs."""
    spans = (
        s.y.nan_to_num(-torch.inf).amax(1) > s.y.nan_to_num(torch.inf).amin(1) for s in samples
    )
    return any(bool(span.any()) for span in spans)
