"""Writing large tables through Arrow: as CSV, as Parquet or as a .npy array."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from llhd._storage.atomic import atomic
from llhd.cli.files.writer import Columns, as_arrow, as_text, write_csv, write_table

FORMS = {".xlsx": "xlsx", ".parquet": "parquet", ".pq": "parquet", ".npy": "npy"}
FORMS |= dict.fromkeys((".tsv", ".tab"), "tsv")
#: Endings that promise something else than text.
FOREIGN = (
    ".npz .json .jsonl .xml .html .yaml .xls .xlsm .xlsb .ods .h5 .hdf .hdf5 .mat .nc .feather "
    ".arrow .orc .pkl .pickle .pt .llhd .db .sqlite .rds .gz .bz2 .xz .zst .zip .png .pdf"
)


def form_of(path: Path) -> str:
    """What the name's ending asks for. The default is CSV."""
    suffix = path.suffix.lower()
    if suffix in FOREIGN.split():
        raise ValueError(
            f"{path}: {suffix} is not written; end the name in .csv, .tsv, .xlsx, .parquet or .npy"
        )
    return FORMS.get(suffix, "csv")


def write_columns(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    """Write atomically, in the form that the name's ending says."""
    form = form_of(path)
    if form == "xlsx":
        write_table(path, header, ([_for_sheet(column) for column in chunk] for chunk in chunks))
        return
    writers: dict[str, Any] = {"parquet": _parquet, "npy": _array, "csv": write_csv}
    writers["tsv"] = partial(write_csv, delimiter="\t")
    with atomic(path) as temporary:
        writers[form](temporary, header, chunks)


def _for_sheet(column: Any) -> Any:
    if not isinstance(column, pa.Array):
        return column
    if pa.types.is_floating(column.type):
        values = column.cast(pa.float64()).to_pylist()
        return [v if v is None or math.isfinite(v) else str(v) for v in values]
    is_time = pa.types.is_timestamp(column.type) and column.type.tz is None
    kept = (pa.types.is_integer, pa.types.is_boolean, pa.types.is_date, pa.types.is_decimal)
    if is_time:
        column = column.cast(pa.timestamp("us"), safe=False)
    is_kept = is_time or any(test(column.type) for test in kept)
    return (column if is_kept else as_text(column)).to_pylist()


def _parquet(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    from pyarrow import parquet

    tables = (pa.table([as_arrow(column) for column in chunk], list(header)) for chunk in chunks)
    first = next(tables, pa.table([pa.array([], pa.float64())] * len(header), list(header)))
    with parquet.ParquetWriter(path, first.schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _array(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    def preamble(rows: int) -> bytes:  # NumPy pads it, so that the count can grow
        layout = {"descr": "<f8", "fortran_order": False, "shape": (rows, len(header))}
        np.lib.format.write_array_header_1_0(text := io.BytesIO(), layout)
        return text.getvalue()

    with open(path, "wb") as file:
        file.write(preamble(rows := 0))
        for chunk in chunks:
            file.write(np.stack(chunk, 1).astype("<f8").tobytes())
            rows += len(chunk[0])
        file.seek(0)
        file.write(preamble(rows))
