"""Keeping autocast and TF32, which a caller may have on, out of llhd's float32 products."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

#: Where torch keeps the precision of products for each back end. Before 2.9 it has one for all.
_BACK_ENDS: list[Any] = []
if hasattr(torch.backends, "fp32_precision"):
    _BACK_ENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


class _Float32Products:
    """TF32 is set for the whole process, so the last thread to leave gives the setting back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._callers: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                overall, each = _overall_precision(), [own.fp32_precision for own in _BACK_ENDS]
                if overall != "highest" or {"tf32", "bf16"} & set(each):
                    self._callers = overall, each
                    torch.set_float32_matmul_precision("highest")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._callers is not None:
                overall, each = self._callers
                self._callers = None
                torch.set_float32_matmul_precision(overall)
                for back_end, precision in zip(_BACK_ENDS, each, strict=True):
                    back_end.fp32_precision = precision


def _overall_precision() -> str:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch has no answer once a single back end has been set.
        return "highest"


_float32_products = _Float32Products()


def without_autocast(device_type: str) -> contextlib.AbstractContextManager[Any]:
    """This much of ``full_precision`` can be traced and compiled."""
    if device_type in ("cpu", "cuda") and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Float32 products keep their 24 bits. Neither setting touches float64.

    It changes nothing unless the caller has lowered the precision, and then gives that back.
    """
    with without_autocast("cpu"), without_autocast("cuda"), _float32_products:
        yield
