"""Running fused kernels: loading them on first use, which may fail, and sharing out their work."""

from __future__ import annotations

import ctypes
import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType
from typing import Any

import torch

from llhd._checks import raise_if_out_of_memory

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def load_kernels(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        warn_of_fallback(f"{name} cannot be loaded ({error})")
        return None


@cache
def trusted_kernels(
    name: str, device: torch.device, agrees: Callable[[ModuleType, torch.device], bool]
) -> ModuleType | None:
    """A Triton kernel, if at its first use on this device it gives the tensor path's numbers."""
    fused = load_kernels(name)
    try:
        if fused is None or agrees(fused, device):
            return fused
        cause = "gave other numbers"
    except Exception as error:  # compilers and drivers have errors of their own
        raise_if_out_of_memory(error)
        cause = f"failed ({type(error).__name__}: {error})"
    warn_of_fallback(f"the Triton kernel {cause} on {device}")
    return None


def warn_of_fallback(cause: str) -> None:
    message = f"{cause}; tensor operations take its place, which are as accurate but slower"
    message += "; to regain the speed, install the versions in llhd's constraints.txt"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def in_threads(work: Callable[[int, int, int], object], count: int, shares: int) -> None:
    """Call ``work(number, start, stop)`` on shares of ``range(count)``, in torch's thread count."""
    ends = [count * number // shares for number in range(shares + 1)]
    waiting = iter(range(shares))

    errors: list[BaseException] = []

    def take_shares(_: object = None) -> None:
        try:
            for number in waiting:
                work(number, ends[number], ends[number + 1])
        except BaseException as error:  # OpenMP would drop it
            errors.append(error)

    threads, team = min(shares, torch.get_num_threads()), _openmp_team()
    if threads == 1:
        take_shares()
    elif team is not None:
        team(_Task(take_shares), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(take_shares, range(threads)))
    if errors:
        raise errors[0]


@cache
def _openmp_team() -> Any:
    """The call that runs a task on torch's own threads, if torch uses GNU OpenMP.

    They spin for a while after each operation, so threads of our own would fight with them.
    """
    try:
        team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    team.argtypes, team.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return team
