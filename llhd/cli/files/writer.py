"""Writing tables as CSV or xlsx, in chunks."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from llhd._common import cells
from llhd._storage.atomic import PathLike, atomic

MAX_XLSX_ROWS = 2**20 - 1
#: The columns of one chunk: arrays of numbers, or lists of cells.
Columns = Sequence[np.ndarray | Sequence[Any]]


def write_table(path: PathLike, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    """Write atomically. Numbers keep every digit, and text never becomes a formula."""
    with atomic(path) as temporary:
        write = _write_xlsx if Path(path).suffix.lower() == ".xlsx" else _write_csv
        write(temporary, header, chunks)


def _write_csv(path: Path, header: Sequence[str], chunks: Iterable[Columns]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cells.as_text, header))
        for columns in chunks:
            writer.writerows(zip(*(_listed(c, cells.as_text) for c in columns), strict=True))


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
