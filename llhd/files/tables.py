"""Finding the table in a user's file, and reading it in chunks."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from llhd.files import cells
from llhd.files.atomic import PathLike
from llhd.files.sources import Row, Source, TableError, sources

#: The header must be within this many rows, and this many rows settle the decimal mark.
SEARCH_ROWS, SAMPLE_ROWS = 100, 1000
#: Whether a row is the header, given the keys of its cells.
IsHeader = Callable[[list[str]], bool]


class Chunk(NamedTuple):
    """Row numbers, and the cells column by column."""

    rows: Sequence[int]
    columns: list[Sequence[str]]


class Table:
    """A table whose header passes ``is_header``; ``wanted`` describes that for messages.

    Without ``is_header`` the table starts at its first row of numbers, and the row above, if
    there is one as wide, is the header.
    """

    def __init__(
        self,
        path: PathLike,
        is_header: IsHeader | None = None,
        wanted: str = "a row of numbers",
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self.decimal = Path(path), decimal
        found = []
        for source in sources(self.path, encoding):
            top: list[Row] = []
            with contextlib.suppress(TableError):  # it comes back if this reading is the one
                top.extend(itertools.islice(source.rows(), SEARCH_ROWS))
            header = _named_header(top, is_header) if is_header else _header_of_numbers(top)
            if header:
                found.append((source, *header))
        if not found:
            raise TableError(f"{path}: found no {wanted} in the first {SEARCH_ROWS} rows; add it")
        if found[0][0].sheet and len(found) > 1:
            names = " and ".join(repr(source.sheet) for source, _, _ in found)
            raise TableError(f"{path}: sheets {names} each hold such a table; keep one")
        if is_header:
            found.sort(key=lambda item: -sum(map(bool, item[2])))
        else:  # 0,5;0,25 splits at commas too, but then not into numbers
            found.sort(key=lambda item: item[1])
        self.source: Source = found[0][0]
        self.header_row, self.header = found[0][1:]
        while not self.header[-1]:
            self.header.pop()
        self.keys = [cells.key(name) for name in self.header]
        for k, name in enumerate(self.keys):
            if name and name in self.keys[:k]:
                raise self.error(self.header_row, f"two columns are named {name!r}; rename one")
        if self.source.guess:
            warnings.warn(
                f"{path} is not Unicode and was read as {self.source.guess}; "
                "if names look wrong, give --encoding",
                stacklevel=2,
            )
        sample = next(self.chunks(SAMPLE_ROWS), None)
        self._marks = [cells.marks_shown(column) for column in sample.columns] if sample else []

    def error(self, row: int, cause: str) -> TableError:
        return TableError(f"{self.path}, row {row}: {cause}")

    def find(self, *names: str) -> int | None:
        """The column with one of these names, whatever its case and spacing."""
        return next((self.keys.index(k) for k in map(cells.key, names) if k in self.keys), None)

    def _records(self) -> Iterator[Row]:
        width = len(self.header)
        for number, row in self.source.rows():
            if number <= self.header_row or not "".join(row).strip(" \t\xa0\x1a\ufeff"):
                continue
            if len(row) != width:
                if any(map(cells.clean, row[width:])):
                    raise self.error(
                        number,
                        f"it has {len(row)} cells and the header {width}; name every column, "
                        "and with decimal commas separate cells by semicolons",
                    )
                row = (row + [""] * width)[:width]
            # Files that were joined repeat their header.
            if not row[-1][-1:].isdigit() or row[-1] == self.header[-1]:
                if list(map(cells.key, row)) == self.keys:
                    continue
            yield number, row

    def chunks(self, size: int) -> Iterator[Chunk]:
        records = self._records()
        while block := list(itertools.islice(records, size)):
            numbers, rows = zip(*block, strict=True)
            yield Chunk(numbers, list(zip(*rows, strict=True)))

    def read(self, limit: int) -> Chunk:
        """The whole table."""
        chunk = next(self.chunks(limit + 1), None)
        if chunk is None:
            raise self.error(self.header_row, "there is no row under the header; add the data")
        if len(chunk.rows) > limit:
            raise self.error(chunk.rows[-1], f"this is beyond the limit of {limit:,} rows")
        return chunk

    def _decimal_marks(self, *columns: int) -> tuple[str | None, str | None]:
        """The mark that these columns prove, and the one that is likely for the file."""
        own = set().union(*(self._marks[k] for k in columns))
        shown = set().union(*self._marks) or (set() if self.source.delimiter == ";" else {"."})
        proved = self.decimal or (own.pop() if len(own) == 1 else None)
        return proved, shown.pop() if len(shown) == 1 else None

    def number(self, cell: str, row: int, column: int, *alike: int) -> float:
        """One cell. The columns ``alike`` are written in the same way."""
        try:
            return cells.number(cell, *self._decimal_marks(column, *alike))
        except ValueError as error:
            raise self.error(row, f"in column {self.header[column]!r}, {error}") from None

    def numbers(self, chunk: Chunk, column: int, *, missing: bool = False) -> np.ndarray:
        """A column as floats. With ``missing``, failed runs are NaN; otherwise they are errors."""
        texts, mark = chunk.columns[column], self._decimal_marks(column)[0]
        joined = "\n".join(texts)
        values = np.full(len(texts), np.nan)
        # Python's own parser is many times faster, where it cannot misread.
        if "_" not in joined and (mark == "." or "." not in joined):
            with contextlib.suppress(ValueError):
                plain = [text.replace(",", ".") for text in texts] if mark == "," else texts
                values = np.fromiter(map(float, plain), np.float64, len(texts))
        for k in np.flatnonzero(~np.isfinite(values)):
            values[k] = self.number(texts[k], chunk.rows[k], column)
            if np.isnan(values[k]) and not missing:
                raise self.error(chunk.rows[k], f"{self.header[column]!r} has no value; fill it in")
        return values


def _named_header(top: list[Row], is_header: IsHeader) -> tuple[int, list[str]] | None:
    for number, row in top:
        if is_header([cells.key(cell) for cell in row]):
            return number, [cells.clean(cell) for cell in row]
    return None


def _header_of_numbers(top: list[Row]) -> tuple[int, list[str]] | None:
    above: list[str] = []
    for number, row in top:
        filled = [cell for cell in row if cells.clean(cell)]
        if filled and all(map(cells.readings, filled)):
            width = max(k for k, cell in enumerate(row) if cells.clean(cell)) + 1
            if sum(map(bool, above)) < len(filled) - (len(filled) > 2):
                above = [f"column {k + 1}" if cells.clean(row[k]) else "" for k in range(width)]
            return number - 1, above
        if any(map(cells.readings, filled)) and len(filled) > 2:
            return None  # data with a cell that is no number: never take it for a header
        above = [cells.clean(cell) for cell in row] if filled else above
    return None
