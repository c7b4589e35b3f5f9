"""What the device itself can do in a second, and whether llhd's kernels are right on it."""

from __future__ import annotations

import torch

from llhd._common.checks import CPU
from llhd._ops.cell_sum.operation import CELL_SUM
from llhd._ops.window_sum.operation import WINDOW_SUM

from ...measure import fastest, multiply_adds
from .timing import Setup, Tasks

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def _numbers(device: torch.device, dtype: torch.dtype, pinned: bool = False) -> torch.Tensor:
    """Far more than any cache holds."""
    count = 2**27 if pinned or device.type == "cuda" else 2**24
    return torch.ones(count, dtype=dtype, device=device, pin_memory=pinned)


def copied_bytes(device: torch.device) -> float:
    source, target = (_numbers(device, torch.float32) for _ in range(2))
    return source.nbytes / fastest(lambda: target.copy_(source), 5)


def uploaded_bytes(device: torch.device) -> float:
    source, target = _numbers(CPU, torch.float32, pinned=True), _numbers(device, torch.float32)
    return source.nbytes / fastest(lambda: target.copy_(source, non_blocking=True), 5)


def exponentials(dtype: torch.dtype, device: torch.device) -> float:
    """Of torch's own ``exp2``. On a GPU, memory bounds that, so a fused kernel can exceed it."""
    source, target = (_numbers(device, dtype) for _ in range(2))
    return len(source) / fastest(lambda: torch.exp2(source, out=target), 5)


def kernel_entries(d: int, dtype: torch.dtype, device: torch.device) -> float:
    """An RBF kernel's entry takes d + 2 multiply-adds, and its power of 2 about 6 or 12 more."""
    return multiply_adds(dtype, device) / (d + 2 + (12 if dtype == torch.float64 else 6))


def ceilings(setup: Setup) -> Tasks:
    device = setup.device
    found = {"bytes copied": copied_bytes(device)}
    if setup.on_gpu:
        found["bytes from the host"] = uploaded_bytes(device)
    for name, dtype in DTYPES.items():
        found[f"multiply-adds in {name}"] = multiply_adds(dtype, device)
        found[f"exponentials in {name}"] = exponentials(dtype, device)
    for operation in (WINDOW_SUM, CELL_SUM):
        if not operation.form("self_check").agrees(operation.choose(device), device):
            raise RuntimeError(f"{operation.package} differs from its reference on {device}")
    yield "ceiling", found
