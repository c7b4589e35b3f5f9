"""Writes that leave either the old file or the whole new one."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def is_disk_full(error: BaseException) -> bool:
    """Whether a write ran out of space, of quota, or into the limit on a file's size."""
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def require_writable(path: Path) -> None:
    """Try now what would otherwise fail after the work."""
    if path.is_dir():
        raise ValueError(f"{path} is not a regular file; give a file name to write to")
    folder = next(parent for parent in Path(os.path.realpath(path)).parents if parent.exists())
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"0")
    except OSError as error:
        raise OSError(error.errno, f"cannot be written ({error.strerror})", str(path)) from None


@contextlib.contextmanager
def together(*paths: PathLike) -> Iterator[list[Path]]:
    """``atomic`` for files of one result: none takes its place before all are written."""
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(atomic(path)) for path in paths]


@contextlib.contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path beside ``path`` that takes its place if the block ends without error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give a file name to write to")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
