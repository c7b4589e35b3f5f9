"""The fused kernels as one operator of torch, and the choice between it and tensor operations."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from llhd._containers import is_symbolic
from llhd._fused import load_kernels, trusted_kernels
from llhd._memory import chunk_size
from llhd.gp.backends.cache import PANEL
from llhd.gp.frozen.cells import STDS, Level, Split, assemble, pack, pack_centres
from llhd.gp.kernels.families import FAMILIES, code_of
from llhd.gp.kernels.stationary import carries_derivatives

CPU_KERNELS, GPU_KERNELS = "llhd.gp.frozen.numba_cpu", "llhd.gp.frozen.triton_gpu"
#: From this many outputs of one expansion, matrix products beat a sum for each.
MANY_OUTPUTS = 8
#: The families whose made-up levels mix their coordinates.
TILTED = ("rbf", "matern52")


def evaluate(level: Level, unit: Tensor) -> Tensor:
    """``level(unit)``, by the fastest way that serves the caller."""
    if is_symbolic(unit):
        return level(unit)
    by_products = len(level.origin) == 1 and level.weights.shape[1] >= MANY_OUTPUTS
    fusible = FAMILIES[level.family].fused and not carries_derivatives(unit)
    if fusible and not by_products and len(unit) and unit.device.type in ("cpu", "cuda"):
        return torch.ops.llhd.level(unit, level.tensors(), code_of(level.family), level.depth)
    return in_chunks(level, unit)


def in_chunks(level: Level, unit: Tensor) -> Tensor:
    copied = 1 if len(level.origin) == 1 else level.centres.shape[1] + level.weights.shape[1]
    entries = level.longest * PANEL * copied + level.table[:, 0].numel()
    step = max(64, chunk_size(unit.device, entries, 2**18))
    return torch.cat([level(part) for part in unit.split(step)])


def _run(unit: Tensor, tensors: Sequence[Tensor], family: int, depth: int) -> Tensor:
    if unit.is_cuda:
        fused = trusted_kernels(GPU_KERNELS, unit.device, agrees)
    else:
        fused = load_kernels(CPU_KERNELS)
    if fused is not None:
        return fused.evaluate(unit, tensors, family, depth)
    level = Level(list(FAMILIES)[family], depth, 0, *tensors)
    level.longest = int(level.blocks[:, 2].max())
    return in_chunks(level, unit)


_library = torch.library.Library("llhd", "DEF")
_library.define("level(Tensor unit, Tensor[] level, int family, int depth) -> Tensor")
_library.impl("level", _run, "CompositeExplicitAutograd")


def made_up_level(family: str, dtype: torch.dtype) -> tuple[Level, Tensor]:
    """Three cells of unlike size for two outputs, and queries in and around the box."""
    generator = torch.Generator().manual_seed(0)
    with torch.device("cpu"):
        draw = lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float64)
        table = draw(3, 6, 4, 1 + 2 + STDS) / 2
        table[:, [0, -1], 2:] = 0
        blocks = torch.tensor([[0, 0, 2], [2, 2, 1], [0, 3, 2]])
        by_cell = draw(3, 3), draw(3, 2), draw(3, 3, 2), blocks
        root = Split(0, 0.5, 0, Split(2, 0.6, 1, 2))
        packed = pack_centres(draw(3 * PANEL, 3)), pack(draw(5 * PANEL, 2))
        mixing = draw(3, 3) if family in TILTED else None
        level = assemble(family, table, root, by_cell, *packed, mixing=mixing)
        return level.in_precision(dtype), 1.2 * draw(40, 3) - 0.1


def disagreement(fused: ModuleType, device: torch.device, family: str, dtype: torch.dtype) -> float:
    """From the CPU's tensor operations, in units of that dtype's rounding."""
    level, unit = made_up_level(family, dtype)
    expected = level(unit)
    tensors = level.to(device).tensors()
    found = fused.evaluate(unit.to(device), tensors, code_of(family), level.depth).cpu()
    return float(((found - expected) / expected).abs().max()) / torch.finfo(dtype).eps


def agrees(fused: ModuleType, device: torch.device) -> bool:
    families = [name for name, family in FAMILIES.items() if family.fused]
    dtypes = torch.float32, torch.float64
    return all(disagreement(fused, device, f, dtype) < 100 for f in families for dtype in dtypes)
