"""The cell sum as its callers see it. Its fused forms run as one operator of torch."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from llhd._common.containers import is_symbolic
from llhd._ops.cell_sum import reference
from llhd._ops.cell_sum.reference import Level
from llhd._ops.dispatch import Operation
from llhd._ops.families import FAMILIES, code_of
from llhd._ops.stationary import carries_derivatives

CELL_SUM = Operation("llhd._ops.cell_sum")
#: From this many outputs of one expansion, matrix products beat a sum for each.
MANY_OUTPUTS = 8


def evaluate(level: Level, unit: Tensor) -> Tensor:
    """``level(unit)``, by the fastest way that serves the caller."""
    if is_symbolic(unit):
        return level(unit)
    by_products = len(level.origin) == 1 and level.weights.shape[1] >= MANY_OUTPUTS
    fusible = FAMILIES[level.family].fused and not carries_derivatives(unit)
    if fusible and not by_products and len(unit) and unit.device.type in ("cpu", "cuda"):
        return torch.ops.llhd.level(unit, level.tensors(), code_of(level.family), level.depth)
    return reference.in_chunks(level, unit)


def _run(unit: Tensor, tensors: Sequence[Tensor], family: int, depth: int) -> Tensor:
    return CELL_SUM.choose(unit.device).evaluate(unit, tensors, family, depth)


_library = torch.library.Library("llhd", "DEF")
_library.define("level(Tensor unit, Tensor[] level, int family, int depth) -> Tensor")
_library.impl("level", _run, "CompositeExplicitAutograd")
