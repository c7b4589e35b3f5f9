"""The container of models and checkpoints: a zip of a JSON header and plain arrays."""

from __future__ import annotations

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from llhd.files.atomic import PathLike, atomic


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
    text = json.dumps({"format": kind, "version": version, **header}, indent=1)
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), text)
        for name, tensor in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, tensor.detach().cpu().numpy(), allow_pickle=False)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """The header and the arrays, on the CPU. Nothing is unpickled."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                check_format(path, header, kind, version)
                arrays = {}
                for name in archive.namelist():
                    if name.endswith(".npy"):
                        with archive.open(name) as member:
                            array = np.lib.format.read_array(member, allow_pickle=False)
                            member.read()  # the checksum is compared at the end
                        arrays[name.removesuffix(".npy")] = torch.from_numpy(array)
        except FormatError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
            MemoryError,
        ):
            raise FormatError(
                f"{path} is not an {kind} file, or is truncated or damaged; "
                "check the file name or write it again"
            ) from None
    return header, arrays
