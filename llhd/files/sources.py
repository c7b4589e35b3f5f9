"""Rows of text from CSV in any encoding and dialect, and from xlsx."""

from __future__ import annotations

import codecs
import csv
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

#: A row's number in the file, counted from 1, and its cells.
Row = tuple[int, list[str]]
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac-roman",
)
MAX_XLSX_BYTES = 2**31
MAX_LINE = 2**24


class TableError(ValueError):
    """A file that cannot be read as the table it should be."""


class Source(NamedTuple):
    """One way to read a file."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    #: The code page, if it is a guess, or the name of the sheet.
    guess: str | None = None
    sheet: str | None = None


def sources(path: Path, encoding: str | None) -> list[Source]:
    """Every plausible reading of the file, the likeliest first."""
    if path.exists() and not path.is_file():
        raise TableError(f"{path} is not a regular file; give a CSV or xlsx file")
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith(b"PK\x03\x04"):
        return _sheets(path)
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"%PDF")):
        raise TableError(f"{path} is not a text table or an open xlsx; save it as CSV or xlsx")
    if encoding:
        try:
            "".encode(encoding)
        except LookupError:
            raise TableError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    known = encoding or _unicode_form(path, head)
    pages = [known] if known else [page for page in CODE_PAGES if _decodes(path, page)]
    return [
        Source(partial(_text_rows, path, page, delimiter), delimiter, None if known else page)
        for page in pages
        for delimiter in ";\t,| "
    ]


def _unicode_form(path: Path, head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _decodes(path, "utf-8"):
        return "utf-8-sig"
    # Text in a code page is almost never valid UTF-8, so a mixture is a damaged file.
    good = bad = first = 0
    with open(path, encoding="utf-8", errors="replace") as file:
        for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), 1):
            if not line.isascii():
                broken = line.count("\ufffd")
                good, bad = good + (not broken), bad + bool(broken)
                first = first or number * bool(broken)
    if head.startswith(codecs.BOM_UTF8) or good >= bad:
        raise TableError(
            f"{path}, row {first}: not UTF-8 like the rest; retype it or give --encoding"
        )
    return None


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        with open(path, "rb") as file:
            while block := file.read(2**22):
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _text_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with open(path, encoding=encoding, newline="") as file:
        lines = iter(partial(file.readline, MAX_LINE), "")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        number = last_line = 0
        try:
            for number, cells in enumerate(reader, 1):
                spanned, last_line = reader.line_num - last_line, reader.line_num
                # A quote left open would swallow the rows below it in silence.
                if spanned > 1 and any(c.count(delimiter) >= spanned > 2 for c in cells):
                    raise csv.Error("a quote is not closed")
                yield number, cells
        except (csv.Error, UnicodeError) as error:
            cause = error if isinstance(error, csv.Error) else f"it is not {encoding} text"
            raise TableError(
                f"{path}, near row {number + 1}: {cause}; correct it or save the file as CSV again"
            ) from None


def _sheets(path: Path) -> list[Source]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_XLSX_BYTES:
                raise TableError(f"{path} unpacks to more than 2 GB; save it as CSV")
    except zipfile.BadZipFile:
        raise TableError(f"{path} is a truncated or damaged xlsx file; save it again") from None
    names = [cells[0] for _, cells in _sheet_rows(path, None)]
    return [Source(partial(_sheet_rows, path, name), sheet=name) for name in names]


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
            for number, (row, typed) in enumerate(
                zip(book[name].rows, formulas[name].rows, strict=True), 1
            ):
                for cell, source in zip(row, typed, strict=True):
                    if cell.value is None and source.data_type == "f" and cell.data_type == "n":
                        raise TableError(
                            f"{path}, row {number}: a formula has no stored value; "
                            "open the file in a spreadsheet and save it"
                        )
                yield number, [_cell_text(cell.value) for cell in row]
    except TableError:
        raise
    except Exception as error:  # openpyxl lets the errors of its parsers through
        raise TableError(f"{path} is not a readable xlsx file ({error}); save it again") from None


def _cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # A stored 1.234 is no thousand, whatever the text cells around it suggest.
    return (
        text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
    )
