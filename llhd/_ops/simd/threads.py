"""Sharing a Numba kernel's work among torch's threads."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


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
    """GOMP_parallel, which runs a task on torch's own threads, or None without GNU OpenMP.

    Those threads spin for a while after each operation, and would slow any other threads down.
    """
    try:
        team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    team.argtypes, team.restype = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return team
