"""A frozen model's kernel sum, and its evaluation by tensor operations.

value = Σₖ additiveₖ(xₖ) + constant + slopes·v + Σⱼ weightsⱼ·profile(‖v − centreⱼ‖²). Here v is the
query in kernel coordinates, relative to its cell's origin, and all terms but the first belong to
that cell. The last two of the C columns are log standard deviations, with and without noise.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._common.containers import carries_derivatives, is_symbolic
from llhd._device.budget import chunk_size
from llhd._device.precision import full_precision
from llhd._device.state import State, with_fields
from llhd._ops.cell_sum import splines
from llhd._ops.families import FAMILIES
from llhd._ops.row_wise import RowWise
from llhd._ops.stationary import profile_of
from llhd._ops.tree import descend
from llhd._ops.window_sum.cache import PANEL, padded

#: The number of columns that hold log standard deviations.
STDS = 2


class Split(NamedTuple):
    """A node of a k-d tree. A side is another node, or the number of a cell."""

    axis: int
    border: float
    below: Split | int
    above: Split | int


@with_fields
class CellSum(State):
    """W cells in D inputs, for r outputs. Centres come in blocks of ``PANEL``."""

    family: str
    #: The steps from the tree's root to its deepest leaf, and the blocks of the largest cell.
    depth: int
    longest: int
    #: Splines of each input's kernel coordinate, and then of its C additive terms.
    table: Tensor
    #: The tree, by node. The first W nodes are the cells, which branch to themselves. The last is
    #: the root.
    axis: Tensor
    border: Tensor
    branches: Tensor
    #: ``(D, D)`` for a kernel with learned directions, else ``(0, D)``. The tree splits unmixed
    #: coordinates.
    mixing: Tensor
    #: ``(W, D)``, ``(W, C)`` and ``(W, D, r)``.
    origin: Tensor
    constant: Tensor
    slopes: Tensor
    #: ``(W, 3)``: each cell's first block of centres and of weights, and their number.
    blocks: Tensor
    #: Centres ``(·, D + 1, PANEL)``, as −2·centre and then ‖centre‖², and weights ``(·, r,
    #: PANEL)``. Only these two may be in float32. They take nearly all of the work.
    centres: Tensor
    weights: Tensor

    def tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in TENSORS]

    def in_precision(self, dtype: torch.dtype) -> CellSum:
        centres, weights = self.centres.to(dtype), self.weights.to(dtype)
        return dataclasses.replace(self, centres=centres, weights=weights)

    def locate(self, z: Tensor) -> Tensor:
        """The cell ``(q,)`` of each point, given its kernel coordinates."""
        root = len(self.axis) - 1
        return descend(z, root, self.depth, self.axis, self.border, self.branches)[:, 0]

    def mixed(self, z: Tensor) -> Tensor:
        return z @ self.mixing if len(self.mixing) else z

    def forward(self, unit: Tensor) -> Tensor:
        """``(q, C)``. It can be differentiated and exported."""
        looked_up = splines.look_up(self.table, unit)
        z = looked_up[..., 0]
        cell = self.locate(z.detach())
        local = self.mixed(z) - self.origin[cell]
        linear = (local[..., None] * self.slopes[cell]).sum(1)
        means = linear + self._expansion(local.to(self.weights.dtype), cell)
        return looked_up[..., 1:].sum(1) + self.constant[cell] + pad(means, (0, STDS))

    def _expansion(self, local: Tensor, cell: Tensor) -> Tensor:
        length = local.square().sum(1, keepdim=True)
        lifted = pad(local, (0, 1), value=1.0)
        if len(self.origin) == 1:  # Plain matrix products need no copy for each query.
            centres, weights = self.centres, self.weights
            if is_symbolic(local) or carries_derivatives(local):
                # These products run again outside llhd, where TF32 or autocast may be on.
                lifted, centres, weights = lifted.double(), centres.double(), weights.double()
            square = lifted @ centres.transpose(0, 1).flatten(1) + length
            return profile_of(self.family, square) @ weights.mT.flatten(0, 1)
        first_centres, first_weights, count = self.blocks[cell, :, None].unbind(1)
        steps = torch.arange(self.longest, device=cell.device)
        used = steps < count
        steps = steps * used
        # Sums of elementwise products are as fast here, and no setting lowers their precision.
        products = (lifted[:, None, :, None] * self.centres[first_centres + steps]).sum(2)
        rows = profile_of(self.family, products + length[..., None]) * used[..., None]
        return (self.weights[first_weights + steps] * rows[:, :, None]).sum((1, 3))


#: The names of a ``CellSum``'s tensors, in the order in which the fused kernels take them.
TENSORS = tuple(field.name for field in dataclasses.fields(CellSum))[3:]


def evaluate(unit: Tensor, kernel_sum: Sequence[Tensor], family: int, depth: int) -> Tensor:
    """``CellSum.forward``, with the arguments that the fused forms take."""
    return in_chunks(_rebuilt(kernel_sum, family, depth), unit)


def product(unit: Tensor, cotangents: Tensor, *fixed: Any) -> Tensor:
    """The vector–Jacobian products ``(q, D)``, with the arguments that the fused forms take."""
    kernel_sum = _rebuilt(*fixed)
    values = partial(in_chunks, kernel_sum)
    return RowWise(values, values, step_for(kernel_sum, unit.device)).product(unit, cotangents)


def _rebuilt(tensors: Sequence[Tensor], family: int, depth: int) -> CellSum:
    longest = int(tensors[TENSORS.index("blocks")][:, 2].max())
    return CellSum(list(FAMILIES)[family], depth, longest, *tensors)


@full_precision()
def in_chunks(kernel_sum: CellSum, unit: Tensor) -> Tensor:
    return torch.cat([kernel_sum(part) for part in unit.split(step_for(kernel_sum, unit.device))])


def step_for(kernel_sum: CellSum, device: torch.device) -> int:
    """The queries whose kernel rows are held at once."""
    copied = (
        1
        if len(kernel_sum.origin) == 1
        else kernel_sum.centres.shape[1] + kernel_sum.weights.shape[1]
    )
    entries = kernel_sum.longest * PANEL * copied + kernel_sum.table[:, 0].numel()
    return max(64, chunk_size(device, entries, 2**18))


def pack_centres(local: Tensor) -> Tensor:
    """Pack centres ``(…, m, D)`` into blocks, as −2·centre and ‖centre‖²."""
    return pack(torch.cat([-2 * local, local.square().sum(-1, keepdim=True)], -1))


def pack(rows: Tensor) -> Tensor:
    """From ``(…, m, k)`` to blocks ``(·, k, PANEL)``, padded with 0."""
    m = rows.shape[-2]
    rows = pad(rows, (0, 0, 0, padded(m) - m))
    return rows.reshape(-1, PANEL, rows.shape[-1]).mT.contiguous()


def flat_tree(
    root: Split | int, cells: int, device: torch.device
) -> tuple[int, Tensor, Tensor, Tensor]:
    """The tree's depth, and its ``axis``, ``border`` and ``branches`` as ``CellSum`` holds them."""
    nodes = [(0, 0.0, (cell, cell)) for cell in range(cells)]

    def add(node: Split | int) -> tuple[int, int]:
        if isinstance(node, int):
            return node, 0
        (below, left), (above, right) = add(node.below), add(node.above)
        nodes.append((node.axis, node.border, (below, above)))
        return len(nodes) - 1, 1 + max(left, right)

    depth = add(root)[1]
    axis, border, branches = zip(*nodes, strict=True)
    on_device = partial(torch.tensor, device=device)
    return depth, on_device(axis), on_device(border, dtype=torch.float64), on_device(branches)


def assemble(
    family: str,
    table: Tensor,
    root: Split | int,
    by_cell: Sequence[Tensor],
    *packed: Tensor,
    mixing: Tensor | None = None,
) -> CellSum:
    """``by_cell`` has the origins, the means' constants, the slopes and the blocks."""
    origin, constant, slopes, blocks = (part.contiguous() for part in by_cell)
    depth, *tree = flat_tree(root, len(origin), origin.device)
    mixing = origin[:0].clone() if mixing is None else mixing.contiguous()
    rest = *tree, mixing, origin, pad(constant, (0, STDS)), slopes, blocks, *packed
    return CellSum(family, depth, int(blocks[:, 2].max()), table, *rest)


def require_consistent(kernel_sum: CellSum, inputs: int) -> None:
    """Check the shapes and indices of a sum from a file, since the fused kernels check none."""
    cells, nodes, outputs = (
        len(kernel_sum.origin),
        len(kernel_sum.axis),
        kernel_sum.weights.shape[1],
    )
    columns = outputs + STDS
    shapes = [(inputs, max(3, kernel_sum.table.shape[1]), 4, 1 + columns), (nodes,), (nodes,)]
    shapes += [(nodes, 2), (inputs if len(kernel_sum.mixing) else 0, inputs)]
    shapes += [(cells, inputs), (cells, columns), (cells, inputs, outputs), (cells, 3)]
    shapes += [
        (len(kernel_sum.centres), inputs + 1, PANEL),
        (len(kernel_sum.weights), outputs, PANEL),
    ]
    double, whole = torch.float64, torch.int64
    own = torch.float32 if kernel_sum.weights.dtype == torch.float32 else double
    kinds = double, whole, double, whole, double, double, double, double, whole, own, own
    if [(part.shape, part.dtype) for part in kernel_sum.tensors()] != [
        *zip(shapes, kinds, strict=True)
    ]:
        raise ValueError("its arrays do not match")
    ends = (kernel_sum.blocks[:, :2] + kernel_sum.blocks[:, 2:]).amax(0).tolist()
    reached = kernel_sum.branches.new_tensor([nodes - 1])
    for _ in range(min(kernel_sum.depth, nodes)):
        reached = kernel_sum.branches[reached].unique()
    lowest = min(
        int(part.min()) for part in (kernel_sum.axis, kernel_sum.branches, kernel_sum.blocks)
    )
    inside = kernel_sum.axis.max() < inputs and reached.max() < cells and lowest >= 0
    if not inside or ends[0] > len(kernel_sum.centres) or ends[1] > len(kernel_sum.weights):
        raise ValueError("an index is out of range")
