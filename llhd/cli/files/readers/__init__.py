"""A reader for each format of table. A file's first bytes choose it, whatever its name."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from pathlib import Path

from llhd.cli.files.readers import text, workbooks
from llhd.cli.files.sources import Source, TableError

READ = "CSV or other text, xlsx, Parquet, .npz or .npy"
FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a locked workbook",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"ARROW1": "a Feather file",
    b"SQLite format": "a database",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"(\xb5/\xfd": "compressed with Zstandard",
}


def sources(path: Path, encoding: str | None, inputs: Sequence[str]) -> list[Source]:
    """Every plausible reading, the likeliest first. ``inputs`` name the columns of an array X."""
    if path.exists() and not path.is_file():
        raise TableError(f"{path} is not a regular file; give {READ}")
    with open(path, "rb") as file:
        head = file.read(16)
    for magic, kind in FOREIGN.items():
        if head.startswith(magic):
            raise TableError(f"{path} is {kind}; save it as {READ}")
    members = _members(path) if head.startswith(b"PK\x03\x04") else None
    if members is None and not head.startswith((b"PAR1", b"\x93NUMPY")):
        return text.readings(path, encoding)
    if members is not None and "[Content_Types].xml" in members:
        return workbooks.sheets(path)
    from llhd.cli.files.readers import arrays  # Arrow is slow to import

    if members is None:
        return [arrays.parquet(path, inputs) if head.startswith(b"PAR1") else arrays.npy(path)]
    if not all(name.endswith(".npy") for name in members):
        raise TableError(f"{path} is a zip file, but no xlsx or .npz; save the table as {READ}")
    return [arrays.npz(path, inputs)]


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        kind = ".npz" if path.suffix.lower() == ".npz" else "xlsx"
        raise TableError(f"{path} is a truncated or damaged {kind} file; save it again") from None
