"""Rows of text from CSV in any dialect."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from llhd.files.encodings import MAX_LINE, code_pages, unicode_form
from llhd.files.sources import Row, Source, TableError


def readings(path: Path, head: bytes, encoding: str | None) -> list[Source]:
    """Every plausible reading of a file that starts with ``head``, the likeliest first."""
    if encoding:
        try:
            "".encode(encoding)
        except LookupError:
            raise TableError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    known = encoding or unicode_form(path, head)
    pages = [known] if known else code_pages(path)
    return [
        Source(
            partial(_text_rows, path, page, delimiter),
            delimiter,
            None if known else page,
            encoding=page,
        )
        for page in pages
        for delimiter in ";\t,| "
    ]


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
