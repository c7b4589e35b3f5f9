"""Writing large tables through Arrow: as CSV, as Parquet or as a .npy array."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from llhd.files import cells
from llhd.files.atomic import atomic
from llhd.files.writer import write_table

#: The columns of one chunk: arrays of NumPy or Arrow, or text.
Columns = Sequence[Any]


def write_columns(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    """Write atomically, in the form that the name's ending says. The default is CSV."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        write_table(path, header, ([_for_sheet(column) for column in chunk] for chunk in chunks))
        return
    with atomic(path) as temporary:
        {".parquet": _parquet, ".npy": _array}.get(suffix, _csv)(temporary, header, chunks)


def _arrow(column: Any) -> pa.Array:
    return column if isinstance(column, pa.Array) else pa.array(column)


def _as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, for instance
        return pa.array(["" if value is None else str(value) for value in column.to_pylist()])


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _for_sheet(column: Any) -> Any:
    column = _arrow(column)
    whole = _is_number(column) and not column.null_count
    return column.to_numpy() if whole else _as_text(column).to_pylist()


def _csv_cells(column: pa.Array) -> pa.Array:
    text = _as_text(column)
    if pa.types.is_floating(column.type):  # 2.0, so that the column is read back as floats
        special = pc.and_(pc.equal(pc.floor(column), column), pc.is_finite(column)).fill_null(False)
        mend = lambda cell: repr(float(cell))
    elif _is_number(column):
        return text
    else:
        special = pc.match_substring_regex(text, '^ *[-=+@\t]|[",\r\n]')
        mend = _quoted
    if not pc.any(special).as_py():
        return text
    mended = pa.array([mend(cell) for cell in text.filter(special).to_pylist()], pa.string())
    return pc.replace_with_mask(text, special, mended)


def _quoted(cell: str) -> str:
    cell = cells.as_text(cell)
    return '"' + cell.replace('"', '""') + '"' if any(c in cell for c in '",\r\n') else cell


def _csv(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    with open(path, "wb") as file:
        file.write((",".join(map(_quoted, header)) + "\n").encode())
        for chunk in chunks:
            lines = pc.binary_join_element_wise(*(_csv_cells(_arrow(c)) for c in chunk), ",")
            whole = pa.ListArray.from_arrays([0, len(lines)], lines)
            file.write(pc.binary_join(whole, "\n")[0].as_buffer())
            file.write(b"\n")


def _parquet(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    from pyarrow import parquet

    tables = (pa.table([_arrow(column) for column in chunk], list(header)) for chunk in chunks)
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
