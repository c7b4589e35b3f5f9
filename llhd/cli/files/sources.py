"""What a table is read from: numbered rows of text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

#: A row's number in the file, counted from 1, and its cells.
Row = tuple[int, list[str]]


class TableError(ValueError):
    """A file that cannot be read as the table it should be."""


class EncodingError(TableError):
    """Bytes that are no text in the file's encoding, whichever its delimiter."""


class MissingColumns(TableError):
    """A table that lacks a column."""


class Words(list[str]):
    """The cells of a line that spaces divide. Only the line shows where one is blank."""

    line = ""


class Stored(str):
    """The text of a workbook's cell that holds a number, a date or a truth value."""

    value: Any = None


class Numbers(Sequence[str]):
    """A column that is stored as numbers, and so needs no parsing."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: Any) -> Any:
        return repr(float(self.values[row])).removesuffix(".0")


class Typed(NamedTuple):
    """A binary table. Given a number of rows, it yields chunks as Arrow's arrays or as cells."""

    #: None for a plain array.
    header: list[str] | None
    width: int
    batches: Callable[[int], Iterator[list[Any]]]
    columns: Callable[[int], Iterator[list[Sequence[str]]]]


class Source(NamedTuple):
    """One way to read a file."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    #: The code page, if it is a guess, or the name of the sheet.
    guess: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    typed: Typed | None = None
