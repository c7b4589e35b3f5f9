"""What a table is read from: numbered rows of text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

#: A row's number in the file, counted from 1, and its cells.
Row = tuple[int, list[str]]


class TableError(ValueError):
    """A file that cannot be read as the table it should be."""


class Source(NamedTuple):
    """One way to read a file."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    #: The code page, if it is a guess, or the name of the sheet.
    guess: str | None = None
    sheet: str | None = None
    encoding: str | None = None
