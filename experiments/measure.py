"""Time and memory."""

from __future__ import annotations

import math
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result and the seconds it took, including whatever it left queued on a GPU."""
    synchronise()
    start = time.perf_counter()
    result = work()
    synchronise()
    return result, time.perf_counter() - start


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    return min(timed(work)[1] for _ in range(repeats))


def multiply_adds(dtype: torch.dtype, device: torch.device) -> float:
    """The device's rate in a large matrix product."""
    side = 768 if device.type == "cpu" else 4096
    square = torch.ones(side, side, dtype=dtype, device=device)
    return side**3 / fastest(lambda: square @ square, 10)


def peak_gb() -> float:
    """The most memory that this process has held. NaN on Windows, which does not say."""
    status = Path("/proc/self/status")
    # On Linux, getrusage would count the parent's peak too.
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    if found:
        return int(found[1]) * 1024 / 1e9
    if sys.platform == "win32":
        return math.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def synchronise() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
