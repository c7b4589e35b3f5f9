"""The one dispatcher: which form of an operation runs a job.

An operation is a package here. It has a ``reference`` form in tensor operations, a ``numba_cpu``
form, and a ``triton_gpu`` form with its ``self_check``. The choice depends on the job alone, never
on what ran before, so that the same call always gives the same digits.
"""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd.warnings import FallbackWarning, warn

_skips_numba: ContextVar[bool] = ContextVar("skips_numba", default=False)


class Operation(NamedTuple):
    package: str
    #: A smaller job, in the operation's own unit of work, does not pay for loading a compiler.
    small_job: float = 0.0

    def form(self, name: str) -> ModuleType:
        return importlib.import_module(f"{self.package}.{name}")

    def choose(self, device: torch.device, work: float = math.inf) -> ModuleType:
        """The fastest form that works on this device, for a job of this size."""
        fused = None
        if work >= self.small_job:
            if device.type == "cpu" and not _skips_numba.get():
                fused = _loaded(self, "numba_cpu")
            elif device.type == "cuda" and torch.cuda.is_available():
                fused = checked_triton(self, device)
        return fused or self.form("reference")


@contextlib.contextmanager
def without_numba(active: bool = True) -> Iterator[None]:
    """For a fit whose few predictions take less time than Numba needs to load."""
    token = _skips_numba.set(active)
    try:
        yield
    finally:
        _skips_numba.reset(token)


@cache
def _loaded(operation: Operation, name: str) -> ModuleType | None:
    try:
        return operation.form(name)
    except (ImportError, OSError) as error:
        _warn_of_fallback(f"{operation.package}.{name} cannot be loaded ({error})")
        return None


@cache
def checked_triton(operation: Operation, device: torch.device) -> ModuleType | None:
    """The Triton form, if at its first use on this device it gives the reference's numbers."""
    fused = _loaded(operation, "triton_gpu")
    try:
        if fused is None or operation.form("self_check").agrees(fused, device):
            return fused
        cause = "gave other numbers"
    except Exception as error:  # Compilers and drivers raise errors of their own.
        raise_if_out_of_memory(error)
        cause = f"failed ({type(error).__name__}: {error})"
    _warn_of_fallback(f"the Triton kernel {cause} on {device}")
    return None


def made_up(device: torch.device, *shape: int) -> Tensor:
    """Irregular numbers in (0, 1) for a self-check, made without any random state."""
    roots = torch.arange(2, math.prod(shape) + 2, dtype=torch.float64, device=device).sqrt()
    return (77 * roots).frac().view(shape)


def central_differences(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradients of a function of each row alone, to about 10⁻⁹.

    A self-check may run inside an operator of torch, where autograd records nothing.
    """
    steps = 1e-6 * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    return torch.stack([function(x + step) - function(x - step) for step in steps], -1) / 2e-6


def _warn_of_fallback(cause: str) -> None:
    warn(
        f"{cause}; tensor operations take its place, which are as accurate but slower; to regain "
        "the speed, install the versions in llhd's constraints.txt",
        FallbackWarning,
    )
