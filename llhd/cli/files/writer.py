"""Writing tables as CSV or xlsx, in chunks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from llhd._common import cells
from llhd._storage.atomic import PathLike, atomic

MAX_XLSX_ROWS = 2**20 - 1
#: The columns of one chunk: arrays of NumPy or Arrow, or lists of cells.
Columns = Sequence[Any]


def write_table(path: PathLike, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    """Write atomically. Numbers keep every digit, and text never becomes a formula."""
    with atomic(path) as temporary:
        write = _write_xlsx if Path(path).suffix.lower() == ".xlsx" else write_csv
        write(temporary, header, chunks)


def _write_xlsx(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("llhd")

    def text(value: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", value))
        cell.data_type = "s"
        return cell

    sheet.append([text(name) for name in header])
    count = 0
    try:
        for columns in chunks:
            count += len(columns[0])
            if count > MAX_XLSX_ROWS:
                raise ValueError(f"xlsx holds at most {MAX_XLSX_ROWS:,} rows; write a .csv file")
            for row in zip(*(_listed(column, text) for column in columns), strict=True):
                sheet.append(row)
    finally:
        book.save(path)


def _listed(column: np.ndarray | Sequence[Any], text: Any) -> Iterable[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
        return column.tolist()
    return [text(str(cell)) if isinstance(cell, str) else cell for cell in column]


def write_csv(
    path: Path, header: Sequence[str], chunks: Iterable[Columns], delimiter: str = ","
) -> None:
    with open(path, "wb") as file:
        file.write((delimiter.join(map(_quoted, header)) + "\n").encode())
        for chunk in chunks:
            lines = pc.binary_join_element_wise(
                *(_csv_cells(as_arrow(c)) for c in chunk), delimiter
            )
            whole = pa.ListArray.from_arrays([0, len(lines)], lines)
            file.write(pc.binary_join(whole, "\n")[0].as_buffer())
            file.write(b"\n")


def as_arrow(column: Any) -> pa.Array:
    return column if isinstance(column, pa.Array) else pa.array(column)


def as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, for instance
        return pa.array(["" if value is None else str(value) for value in column.to_pylist()])


def _is_number(column: pa.Array) -> bool:
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _csv_cells(column: pa.Array) -> pa.Array:
    text = as_text(column)
    if pa.types.is_floating(column.type):  # 2.0, so that the column is read back as floats
        special = pc.and_(pc.equal(pc.floor(column), column), pc.is_finite(column)).fill_null(False)
        mend = lambda cell: repr(float(cell))
    elif _is_number(column):
        return text
    else:
        special = pc.match_substring_regex(text, '^ *[-=+@\t]|[",\t\r\n]')
        mend = _quoted
    if not pc.any(special).as_py():
        return text
    mended = pa.array([mend(cell) for cell in text.filter(special).to_pylist()], pa.string())
    return pc.replace_with_mask(text, special, mended)


def _quoted(cell: str) -> str:
    cell = cells.as_text(cell)
    return '"' + cell.replace('"', '""') + '"' if any(c in cell for c in '",\t\r\n') else cell
