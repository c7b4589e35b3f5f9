"""Rows of text from CSV in any dialect, and from columns that spaces divide."""

from __future__ import annotations

import contextlib
import csv
import gzip
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from llhd.cli.files.readers.encodings import MAX_LINE, encoding_of, open_text
from llhd.cli.files.sources import EncodingError, Row, Source, TableError, Words

#: A quoted text, a decimal that Fortran ran into the sign of the next, or any other word.
WORD = re.compile(
    r'"(?:[^"]|"")*"(?!\S)|[-+]?\d*\.\d+(?:[eEdD][-+]?\d+)?(?=[-+]\d*\.\d|\*{3})|[^ \t\r\n]+'
)
_NEEDS_CARE = re.compile(r'"|\d[-+*]')


def readings(path: Path, encoding: str | None) -> list[Source]:
    """Every plausible reading of a file, the likeliest first."""
    if encoding:
        try:
            "".encode(encoding)
        except LookupError:
            raise TableError(f"unknown encoding {encoding!r}; try utf-8 or cp1252") from None
    with _unpacking(path):
        page = encoding or encoding_of(path)
    return [
        Source(
            partial(_spaced_rows, path, page)
            if delimiter == " "
            else partial(_text_rows, path, page, delimiter),
            delimiter,
            None if encoding or page.startswith("utf") else page,
            encoding=page,
        )
        for delimiter in ";\t,| "
    ]


@contextlib.contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise TableError(f"{path} is a truncated or damaged gzip file; save it again") from None


def words(line: str) -> Words:
    if line.isascii() and not _NEEDS_CARE.search(line):
        found = Words(line.split())
    else:
        found = Words(map(unquoted, WORD.findall(line)))
    found.line = line.rstrip("\r\n")
    return found


def unquoted(word: str) -> str:
    quoted = len(word) > 1 and word[0] == word[-1] == '"'
    return word[1:-1].replace('""', '"') if quoted else word


def _spaced_rows(path: Path, encoding: str) -> Iterator[Row]:
    number = 0
    with _unpacking(path), open_text(path, "rt", encoding=encoding, newline="") as file:
        try:
            for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), 1):
                yield number, words(line)
        except UnicodeError:
            raise _not_text(path, number, encoding) from None


def _text_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    with _unpacking(path), open_text(path, "rt", encoding=encoding, newline="") as file:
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
        except UnicodeError:
            raise _not_text(path, number, encoding) from None
        except csv.Error as error:
            raise TableError(
                f"{path}, near row {number + 1}: {error}; correct it or save the file as CSV again"
            ) from None


def _not_text(path: Path, rows_read: int, encoding: str) -> EncodingError:
    place = f"{path}, in or after row {rows_read + 1}"
    return EncodingError(f"{place}: it is not {encoding} text; give --encoding")
