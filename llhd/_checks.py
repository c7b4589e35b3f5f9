"""Argument checks and conversions shared by the whole library."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

Device = str | torch.device | None
CPU = torch.device("cpu")

#: The largest n for which i·v stays inside a signed 64-bit integer.
MAX_N = 3_000_000_000


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number from an int or an integral float such as ``1e6``."""
    if isinstance(value, (torch.Tensor, np.ndarray)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    number: Any = value
    if not (isinstance(value, numbers.Integral) or float(value).is_integer()) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def as_size(value: Any, name: str = "n") -> int:
    """A number of lattice levels that 64-bit arithmetic can handle."""
    n = as_count(value, name)
    if n > MAX_N:
        raise ValueError(f"{name} = {n:,} overflows 64-bit arithmetic; the limit is {MAX_N:,}")
    return n


def as_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def choose(value: Any, options: Iterable[str], what: str) -> str:
    """One of ``options``, in any letter case."""
    options = list(options)
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    raise ValueError(f"unknown {what} {value!r}; choose from {', '.join(options)}")


def as_rng(seed: Any) -> np.random.Generator:
    """A private random generator. ``None`` draws fresh entropy from the system."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(as_count(seed, "seed", 0))


def as_device(device: Device) -> torch.device:
    """A device that exists and computes in float64. ``None`` is the CPU."""
    if device is None:
        return CPU
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N'") from None
    if found.type == "mps":
        raise ValueError("device 'mps' has no float64, which llhd needs; use 'cpu' or 'cuda'")
    try:
        return torch.zeros(1, dtype=torch.float64, device=found).device
    except (AssertionError, RuntimeError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"device '{found}' is missing or has no float64 ({cause}); use 'cpu'"
        ) from None


def require_floating(dtype: Any) -> None:
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch dtype, not {dtype!r}")


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> torch.Tensor:
    """A float64 tensor from a tensor, array or list. Without ``device`` a tensor stays put."""
    if not isinstance(values, torch.Tensor):
        try:
            array = np.asarray(values)
            if array.dtype.kind != "c":
                # A copy where torch cannot share the memory: read-only or reversed arrays.
                array = np.require(array, np.float64, ["C", "W"])
            values = torch.from_numpy(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers ({error})") from None
    if values.is_complex():
        raise TypeError(f"{name} must be real; split complex values into two columns")
    return values.to(device=device or values.device, dtype=torch.float64)


def as_points(values: Any, d: int, name: str, device: torch.device | None = None) -> torch.Tensor:
    """Finite points of shape ``(n, d)``. A flat vector is one point, or n points if d is 1."""
    points = as_tensor(values, name, device)
    if points.ndim == 1 and (d == 1 or len(points) in (0, d)):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(f"{name} must have shape (n, {d}), not {tuple(points.shape)}")
    if not torch.isfinite(points.detach().sum()):
        bad = (~torch.isfinite(points)).any(1).nonzero()
        if len(bad):
            raise ValueError(f"{name} holds NaN or infinity in row {int(bad[0])}; remove the row")
    return points


def chunk_size(device: torch.device, entries_per_item: int, cpu_entries: int = 2**17) -> int:
    """How many items to take at once: what fits the cache on a CPU, far more on a GPU."""
    entries = cpu_entries if device.type == "cpu" else max(cpu_entries, 2**25)
    return max(1, entries // max(1, entries_per_item))


def require_memory(size: float, what: str, remedy: str, device: torch.device = CPU) -> None:
    """Refuse at once a request of ``size`` bytes that the device could never hold."""
    total = _total_memory(device)
    if size > total:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory and there are "
            f"{total / 1e9:,.1f} GB; {remedy}"
        )


def _total_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return 2**36
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
