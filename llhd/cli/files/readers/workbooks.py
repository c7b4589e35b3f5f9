"""Rows of text from the sheets of an xlsx file."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from llhd.cli.files.sources import Row, Source, Stored, TableError

MAX_XLSX_BYTES = 2**31
_MERGED = re.compile(rb"""mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")


def sheets(path: Path) -> list[Source]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_XLSX_BYTES:
            raise TableError(f"{path} unpacks to more than 2 GB; save it as CSV")
    names = [cells[0] for _, cells in _sheet_rows(path, None)]
    return [Source(partial(_sheet_rows, path, name), sheet=name) for name in names]


def _merged_downwards(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By first row: the column, counted from 0, and the last row of each cell that spans rows."""
    from openpyxl.utils import range_boundaries

    found: set[bytes] = set()
    # openpyxl's streaming mode does not report merged cells.
    with sheet._get_source() as source:
        tail = b""
        while block := source.read(2**22):
            found.update(_MERGED.findall(tail + block))
            tail = block[-200:]
    spans: dict[int, list[tuple[int, int]]] = {}
    for reference in found:
        column, top, _, bottom = range_boundaries(reference.decode())
        if bottom > top:
            spans.setdefault(top, []).append((column - 1, bottom))
    return spans


def _filled(rows: Iterator[Row], spans: dict[int, list[tuple[int, int]]]) -> Iterator[Row]:
    """A merged cell holds for every row that it spans, as it does on the screen."""
    held: dict[int, tuple[int, str]] = {}
    for number, cells in rows:
        held = {column: span for column, span in held.items() if span[0] >= number}
        if any(cells):
            for column, (_, text) in held.items():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = text
        for column, bottom in spans.get(number, ()):
            held[column] = bottom, cells[column] if column < len(cells) else ""
        yield number, cells


def _sheet_rows(path: Path, name: str | None) -> Iterator[Row]:
    """The rows of a sheet, or without a name one row per visible sheet."""
    import openpyxl

    try:
        with open(path, "rb") as first, open(path, "rb") as second:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles
                book = openpyxl.load_workbook(first, read_only=True, data_only=True)
                formulas = openpyxl.load_workbook(second, read_only=True)
            if name is None:
                yield from ((0, [s.title]) for s in book.worksheets if s.sheet_state == "visible")
                return
            for workbook in (book, formulas):
                workbook[name].reset_dimensions()  # some writers state a wrong size
            rows = _stored_values(path, book[name], formulas[name])
            yield from _filled(rows, _merged_downwards(book[name]))
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of its parsers through
        raise TableError(f"{path} is not a readable xlsx file ({error}); save it again") from None


def _stored_values(path: Path, values: Any, formulas: Any) -> Iterator[Row]:
    for number, (row, typed) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        for cell, source in zip(row, typed, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                raise TableError(
                    f"{path}, row {number}: a formula has no stored value; "
                    "open the file in a spreadsheet and save it"
                )
        yield number, [_cell_text(cell.value) for cell in row]


def _cell_text(value: object) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    text = str(value)
    # A stored 1.234 is no thousand, whatever the text cells around it suggest.
    unclear = isinstance(value, float) and text[-4:-3] == "." and "e" not in text
    cell = Stored(text + "0" if unclear else text)
    cell.value = value
    return cell
