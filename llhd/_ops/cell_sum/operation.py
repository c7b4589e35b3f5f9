"""The cell sum as its callers see it. Its fused forms run as one operator of torch."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from llhd._common.containers import carries_derivatives, is_symbolic
from llhd._ops.cell_sum import reference
from llhd._ops.cell_sum.reference import CellSum
from llhd._ops.dispatch import Operation
from llhd._ops.families import FAMILIES, code_of

CELL_SUM = Operation("llhd._ops.cell_sum")
#: From this many outputs of one expansion, matrix products beat a sum for each.
MANY_OUTPUTS = 8


def evaluate(kernel_sum: CellSum, unit: Tensor) -> Tensor:
    """``kernel_sum(unit)``, by a fused form unless it is traced or differentiated."""
    if is_symbolic(unit):
        return kernel_sum(unit)
    by_products = len(kernel_sum.origin) == 1 and kernel_sum.weights.shape[1] >= MANY_OUTPUTS
    fusible = FAMILIES[kernel_sum.family].fused and not carries_derivatives(unit)
    if fusible and not by_products and len(unit) and unit.device.type in ("cpu", "cuda"):
        return torch.ops.llhd.cell_sum(
            unit, kernel_sum.tensors(), code_of(kernel_sum.family), kernel_sum.depth
        )
    return reference.in_chunks(kernel_sum, unit)


def _run(unit: Tensor, tensors: Sequence[Tensor], family: int, depth: int) -> Tensor:
    return CELL_SUM.choose(unit.device).evaluate(unit, tensors, family, depth)


_library = torch.library.Library("llhd", "DEF")
_library.define("cell_sum(Tensor unit, Tensor[] arrays, int family, int depth) -> Tensor")
_library.impl("cell_sum", _run, "CompositeExplicitAutograd")
