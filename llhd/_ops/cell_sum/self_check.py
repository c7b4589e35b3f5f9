"""Comparing a fused form with the reference, on made-up cells."""

from __future__ import annotations

from types import ModuleType

import torch
from torch import Tensor

from llhd._ops.cell_sum.reference import STDS, CellSum, Split, assemble, pack, pack_centres
from llhd._ops.dispatch import central_differences
from llhd._ops.families import FAMILIES, code_of
from llhd._ops.window_sum.cache import PANEL

#: The families whose test cells have a mixing matrix.
TILTED = ("rbf", "matern52")
#: The family whose test has a single cell.
WHOLE = "imq"


def made_up_sum(family: str, dtype: torch.dtype) -> tuple[CellSum, Tensor]:
    """Three cells of unlike size for two outputs, and queries in and around the box."""
    generator = torch.Generator().manual_seed(0)
    with torch.device("cpu"):
        draw = lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64)
        table = draw(3, 6, 4, 1 + 2 + STDS) / 2
        table[:, [0, -1], 2:] = 0
        blocks = torch.tensor([[0, 0, 2], [2, 2, 1], [0, 3, 2]])
        by_cell = [draw(3, 3), draw(3, 2), draw(3, 3, 2), blocks]
        root: Split | int = Split(0, 0.5, 0, Split(2, 0.6, 1, 2))
        packed = [pack_centres(draw(3 * PANEL, 3)), pack(draw(5 * PANEL, 2))]
        if family == WHOLE:
            root, by_cell, packed = 0, [part[:1] for part in by_cell], [p[:2] for p in packed]
        mixing = draw(3, 3) if family in TILTED else None
        kernel_sum = assemble(family, table, root, by_cell, *packed, mixing=mixing)
        return kernel_sum.in_precision(dtype), 1.2 * draw(40, 3) - 0.1


def disagreement(fused: ModuleType, device: torch.device, family: str, dtype: torch.dtype) -> float:
    """The largest relative difference from the CPU's reference form, in units of its rounding."""
    kernel_sum, unit = made_up_sum(family, dtype)
    values = kernel_sum(unit)
    double = kernel_sum.in_precision(torch.float64)
    gradients = central_differences(lambda x: (double(x) * values).sum(1), unit)
    fixed = kernel_sum.to(device).tensors(), code_of(family), kernel_sum.depth
    there, eps = unit.to(device), torch.finfo(dtype).eps
    in_values = (fused.evaluate(there, *fixed).cpu() - values) / values
    in_gradients = fused.product(there, values.to(device), *fixed).cpu() - gradients
    in_gradients /= max(eps, 1e-9) * gradients.abs().max()
    return float(torch.maximum(in_values.abs().max() / eps, in_gradients.abs().max()))


def agrees(fused: ModuleType, device: torch.device) -> bool:
    families = [name for name, family in FAMILIES.items() if family.fused]
    dtypes = torch.float32, torch.float64
    return all(disagreement(fused, device, f, dtype) < 100 for f in families for dtype in dtypes)
