"""Windows for scattered runs: the cells of a k-d tree, each with the runs around it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._ops.tree import descend
from llhd.gp.windows.lattice import Windows, smoothstep

#: Two cells are blended over this share of a cell's width on either side of their border.
MARGIN = 0.2


class Tree(NamedTuple):
    """A k-d tree, by node.

    A leaf is its own two children, so all points take equally many steps.
    """

    axis: Tensor
    border: Tensor
    margin: Tensor
    branches: Tensor
    #: The number of a leaf's window, or −1.
    leaf: Tensor
    #: The runs ``(W, m)`` of each window.
    window_runs: Tensor


class KDTreeWindows(Windows):
    """A window's corner is its number, and each window is a class of its own."""

    shares_factors = False

    def __init__(self, unit: Tensor, tree: Tree) -> None:
        self.unit = unit
        count, self.m = tree.window_runs.shape
        self.d = unit.shape[1]
        self.axis, self.border, self.margin, self.branches, self.leaf, self.window_runs = tree
        self.table = torch.arange(count, device=unit.device)[:, None]
        self.depth = 0
        nodes = self.leaf.new_zeros(1)
        while len(nodes := nodes[self.leaf[nodes] < 0]):
            self.depth = self.depth + 1
            nodes = self.branches[nodes].flatten()
            if self.depth > len(self.leaf):
                raise ValueError("its tree has a cycle")

    def tree(self) -> Tree:
        return Tree(*(getattr(self, name) for name in Tree._fields))

    def locate(self, unit: Tensor) -> Tensor:
        return self.leaf[descend(unit, 0, self.depth, self.axis, self.border, self.branches)]

    def blend(self, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        index = torch.arange(len(unit), device=unit.device)
        node = torch.zeros_like(index)
        shares = unit.new_ones(len(unit))
        for _ in range(self.depth):
            ramp = (unit[index, self.axis[node]] - self.border[node]) / self.margin[node] / 2 + 0.5
            upper = smoothstep(ramp.clamp(0, 1)).where(self.leaf[node] < 0, 0.0)
            both = torch.stack([1 - upper, upper], 1)
            item, side = (both > 0).nonzero().unbind(1)
            index = index[item]
            node = self.branches[node[item], side]
            shares = shares[item] * both[item, side]
        return index, self.leaf[node, None], shares

    def keys(self, corners: Tensor) -> Tensor:
        return corners

    def slots(self, corners: Tensor) -> Tensor:
        return corners[:, 0].int()

    def rows(self, corners: Tensor) -> Tensor:
        return self.window_runs[corners[:, 0]].long()

    def centres(self, corners: Tensor) -> Tensor:
        return self.unit.new_full((1, 1), 0.5).expand(len(corners), self.d)

    def offsets(self, keys: Tensor) -> Tensor:
        return self.unit[self.rows(keys)] - 0.5


def grow(unit: Tensor, scale: Tensor, cell: int, m: int) -> Tree:
    """Cells of at most ``cell`` distinct runs, and windows of m, with inputs times ``scale``."""
    x = unit.cpu().numpy()
    weight = scale.cpu().numpy()
    # Give every input some weight, so that runs differing in a weak input alone stay distinct.
    weight = np.maximum(weight / weight.max(), 1e-6)
    nodes: list[list] = []
    cells: list[np.ndarray] = []

    def add(rows: np.ndarray) -> tuple[int, np.ndarray]:
        """The node's number, and the mean extent of its cells."""
        number = len(nodes)
        points = x[rows]
        nodes.append([0, 0.0, 1.0, [number, number], -1])
        sample = points[:: max(1, len(rows) // 2048)]
        if len(rows) <= cell:
            nodes[number][-1] = len(cells)
            cells.append(rows)
            return number, np.ptp(points, axis=0)
        axis = int(((sample if np.ptp(sample, axis=0).any() else points).std(0) * weight).argmax())
        border, gap = median_border(points[:, axis])
        upper = points[:, axis] > border
        left, extent = add(rows[~upper])
        right, other = add(rows[upper])
        extent = (extent + other) / 2
        # Between two categories or whole numbers, the blend stays inside the gap.
        margin = gap / 2 if gap > extent[axis] / 2 else MARGIN * extent[axis]
        nodes[number][:4] = axis, border, margin, [left, right]
        return number, extent

    add(np.arange(len(x), dtype=np.int64))
    window_runs = _surround(x * weight, cells, min(m, len(x)))
    kinds = np.int64, np.float64, np.float64, np.int64, np.int64
    columns = [
        np.array(part, dtype=k) for part, k in zip(zip(*nodes, strict=True), kinds, strict=True)
    ]
    return Tree(*(torch.from_numpy(part).to(unit.device) for part in (*columns, window_runs)))


def median_border(values: np.ndarray) -> tuple[float, float]:
    """Halfway between two different values, as near the median as ties allow, and their gap."""
    middle = np.partition(values, len(values) // 2)[len(values) // 2]
    below = values < middle
    through = values <= middle
    lower = min(below, through, key=lambda side: abs(2 * int(side.sum()) - len(values)))
    low, high = values[lower].max(), values[~lower].min()
    halfway = (low + high) / 2
    return float(halfway if halfway < high else low), float(high - low)


def _surround(z: np.ndarray, cells: list[np.ndarray], m: int) -> np.ndarray:
    """Each cell's own runs, and then those nearest its centre."""
    from scipy.spatial import KDTree

    if m == len(z):
        return np.tile(np.arange(m, dtype=np.int32), (len(cells), 1))
    centres = np.stack([(z[rows].min(0) + z[rows].max(0)) / 2 for rows in cells])
    # The search is approximate in many inputs, where an exact one visits every run.
    slack = 0.0 if z.shape[1] <= 6 or len(z) <= 50_000 else 1.0
    tree = KDTree(z, balanced_tree=False, compact_nodes=False, leafsize=32)
    near = tree.query(centres, m, eps=slack, workers=torch.get_num_threads())[1]
    owner = np.empty(len(z), np.int64)
    for number, rows in enumerate(cells):
        owner[rows] = number
    window_runs = np.empty((len(cells), m), np.int32)
    for number, rows in enumerate(cells):
        others = near[number][owner[near[number]] != number]
        window_runs[number] = np.concatenate([rows, others])[:m]
    return window_runs


def compact_blocks(points: Tensor, most: int, rows: Tensor | None = None) -> list[Tensor]:
    """The points' rows, halved along their widest axis until no block has more than ``most``."""
    rows = torch.arange(len(points), device=points.device) if rows is None else rows
    if len(rows) <= most:
        return [rows]
    order = points[rows, points[rows].std(0).argmax()].argsort()
    halves = rows[order].tensor_split(2)
    return [block for half in halves for block in compact_blocks(points, most, half)]
