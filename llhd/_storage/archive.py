"""The container of models and checkpoints: a zip of a JSON header and plain arrays."""

from __future__ import annotations

import contextlib
import json
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from llhd._common.checks import raise_if_out_of_memory
from llhd._storage.atomic import PathLike, atomic
from llhd._storage.npy import read_npy

#: What zipfile, json and NumPy raise on bytes that are not what they should be.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(KeyError, ValueError, TypeError, RuntimeError),
)


class FormatError(ValueError):
    """A file that is damaged, of another kind, or from a newer release."""


def check_format(path: PathLike, header: Any, kind: str, version: int) -> None:
    found = header.get("format") if isinstance(header, dict) else None
    if found != kind:
        other = f" but of format {found!r}" if isinstance(found, str) else ""
        raise FormatError(f"{path} is not an {kind} file{other}; check the file name")
    stored = header.get("version")
    if not isinstance(stored, int) or stored < 1:
        raise FormatError(f"{path} has no valid format version; restore it from a copy")
    if stored > version:
        raise FormatError(
            f"{path} has format version {stored} and this release reads up to {version}; "
            "upgrade llhd"
        )


@contextlib.contextmanager
def parsing(path: PathLike) -> Iterator[None]:
    """Report missing or ill-typed contents as damage to the file."""
    try:
        yield
    except FormatError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise_if_out_of_memory(error)
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).split("\n")[0]
        raise FormatError(f"{path} is damaged ({cause}); restore it from a copy") from None


def encode_header(header: Mapping[str, Any]) -> torch.Tensor:
    """The header as bytes, so that a ``state_dict`` holds tensors alone."""
    return torch.from_numpy(np.frombuffer(json.dumps(header).encode(), np.uint8).copy())


def decode_header(encoded: torch.Tensor) -> dict[str, Any]:
    return json.loads(encoded.to("cpu", torch.uint8).numpy().tobytes())


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, torch.Tensor],
) -> None:
    contents = {"format": kind, "version": version, **header, "arrays": list(arrays)}
    text = json.dumps(contents, indent=1)
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), text)
        for name, tensor in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, tensor.detach().cpu().numpy(), allow_pickle=False)


def format_of(path: PathLike) -> str | None:
    """What a file says it is. None if it cannot be read, which ``read_archive`` explains."""
    with contextlib.suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["format"]
    return None


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """The header and the arrays, on the CPU. Nothing is unpickled."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                check_format(path, header, kind, version)
                arrays = _arrays(archive)
        except FormatError:
            raise
        except DAMAGE as error:
            raise_if_out_of_memory(error)
            raise FormatError(
                f"{path} is not an {kind} file, or is truncated or damaged; "
                "check the file name or write it again"
            ) from None
    # Some arrays are optional, so only this list shows that one is lost. Early files have none.
    for name in header.pop("arrays", ()):
        if name not in arrays:
            raise FormatError(f"{path} is damaged ({name!r} is missing); restore it from a copy")
    return header, arrays


def _arrays(archive: zipfile.ZipFile) -> dict[str, torch.Tensor]:
    arrays = {}
    for info in archive.infolist():
        # The directory has no checksum. A wrong length in it makes later entries read as a comment.
        # A wrong name is caught when the entry is opened.
        if info.comment or b"PK\x01\x02" in info.extra:
            raise zipfile.BadZipFile("an entry has swallowed the next")
        with archive.open(info) as member:
            if info.filename.endswith(".npy"):
                array = read_npy(member, info.file_size)
                arrays[info.filename.removesuffix(".npy")] = torch.from_numpy(array)
            member.read()  # the checksum is compared at the end
    return arrays
