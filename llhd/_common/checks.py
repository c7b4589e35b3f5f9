"""Argument checks and conversions shared by the whole library."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

Device = str | torch.device | None
CPU = torch.device("cpu")

#: The largest n for which i·v stays inside a signed 64-bit integer.
MAX_N = 3_000_000_000
#: How torch's CPU allocator, the CUDA driver and its libraries word a plain RuntimeError.
_NO_MEMORY = re.compile(r"out of memory|can't allocate memory|not enough memory|_ALLOC_FAILED")


def raise_if_out_of_memory(error: BaseException) -> None:
    """Re-raise an out-of-memory error, so that a broad handler does not mistake it for another."""
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        raise error
    if isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)):
        raise error


class InputError(TypeError, ValueError):
    """For input that llhd has always met with one of these, and scikit-learn with the other."""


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


def check_level(level: float) -> None:
    """Check that ``level``, the share that an interval holds, lies between 0 and 1."""
    if not as_positive(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def choose(value: Any, options: Iterable[str], what: str) -> str:
    """One of ``options``, in any letter case."""
    options = list(options)
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    raise ValueError(f"unknown {what} {value!r}; choose from {', '.join(options)}")


def as_rng(seed: Any) -> np.random.Generator:
    """A private random generator. ``None`` draws fresh entropy from the system."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**32, size=4, dtype=np.uint32))
    sources = np.random.Generator, np.random.BitGenerator, np.random.SeedSequence
    if seed is None or isinstance(seed, sources):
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
        raise_if_out_of_memory(error)
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"device '{found}' is missing or has no float64 ({cause}); use 'cpu'"
        ) from None


def require_floating(dtype: Any) -> None:
    if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch dtype, not {dtype!r}")


def is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
