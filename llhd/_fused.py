"""Optional modules of fused kernels, which load on first use and may fail to."""

from __future__ import annotations

import importlib
import warnings
from functools import cache
from types import ModuleType


@cache
def load_kernels(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        warn_of_fallback(f"{name} cannot be loaded ({error})")
        return None


def warn_of_fallback(cause: str) -> None:
    message = f"{cause}; tensor operations take its place, which are as accurate but slower"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
