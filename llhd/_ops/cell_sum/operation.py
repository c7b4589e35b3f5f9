"""The cell sum as its callers see it. Its fused values are one operator of torch."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from llhd._common.containers import carries_derivatives, is_traced
from llhd._ops.cell_sum import reference
from llhd._ops.cell_sum.reference import CellSum
from llhd._ops.dispatch import Operation
from llhd._ops.families import FAMILIES, code_of
from llhd._ops.row_wise import RowWise

CELL_SUM = Operation("llhd._ops.cell_sum")
#: From this many outputs of one expansion, matrix products beat a sum for each.
MANY_OUTPUTS = 8


def evaluate(kernel_sum: CellSum, unit: Tensor) -> Tensor:
    """``kernel_sum(unit)``. Unless it is traced, values and gradients come from a fused form."""
    if is_traced():
        return kernel_sum(unit)
    values = plain = partial(reference.in_chunks, kernel_sum)
    product = None
    by_products = len(kernel_sum.origin) == 1 and kernel_sum.weights.shape[1] >= MANY_OUTPUTS
    fusible = FAMILIES[kernel_sum.family].fused and unit.device.type in ("cpu", "cuda")
    if fusible and not by_products and len(unit):
        fixed = kernel_sum.tensors(), code_of(kernel_sum.family), kernel_sum.depth
        values = lambda rows: torch.ops.llhd.cell_sum(rows, *fixed)  # type: ignore[assignment]
        product = partial(_product, fixed)
    if not carries_derivatives(unit):
        return values(unit)
    return RowWise(values, plain, reference.step_for(kernel_sum, unit.device), product)(unit)


def _run(unit: Tensor, tensors: Sequence[Tensor], family: int, depth: int) -> Tensor:
    return CELL_SUM.choose(unit.device).evaluate(unit, tensors, family, depth)


def _product(fixed: Sequence[Any], unit: Tensor, cotangents: Tensor) -> Tensor:
    return CELL_SUM.choose(unit.device).product(unit, cotangents.contiguous(), *fixed)


_library = torch.library.Library("llhd", "DEF")
_library.define("cell_sum(Tensor unit, Tensor[] arrays, int family, int depth) -> Tensor")
_library.impl("cell_sum", _run, "CompositeExplicitAutograd")
