"""Numba's disk cache, made safe against stale kernels and against a disk that refuses them."""

from __future__ import annotations

import contextlib
import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache

PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from llhd([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def source_files(path: Path) -> set[Path]:
    """A module's file, and those of all of llhd's modules that it imports, however indirectly."""
    found: set[Path] = set()
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file in found or not file.is_file():
            continue
        found.add(file)
        for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
            place = PACKAGE.joinpath(*module.split("."))
            waiting.append(place.with_suffix(".py"))
            waiting += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return found


@cache
def source_digest(path: Path) -> str:
    contents = b"".join(file.read_bytes() for file in sorted(source_files(path)))
    return hashlib.sha256(contents).hexdigest()[:12]


class _NamedBySource(CompileResultCacheImpl):
    """Names a cache entry by a digest of its sources.

    Numba watches only a kernel's own file, but inlines code and constants from others. With the
    digest in the file name, not even a half-written entry can point at old code.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._digest = source_digest(Path(function.__code__.co_filename))

    @property
    def filename_base(self) -> str:
        return f"{super().filename_base}.{self._digest}"


class KernelCache(FunctionCache):
    """Whatever goes wrong on the disk costs a compilation, and nothing else."""

    _impl_class = _NamedBySource

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a truncated entry fails in any of pickle's ways
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
