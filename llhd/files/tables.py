"""Finding the table in a user's file, and reading it in chunks."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from llhd.files import cells, text, workbooks
from llhd.files.atomic import PathLike
from llhd.files.sources import Row, Source, TableError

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
    there is one as wide, is the header. A row of units under the header is skipped; where rows
    have a name of their own in the column ``label``, that row must have none.
    """

    def __init__(
        self,
        path: PathLike,
        is_header: IsHeader | None = None,
        wanted: str = "row of numbers",
        *,
        label: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self.decimal = Path(path), decimal
        found = []
        for source in _sources(self.path, encoding):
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
            found.sort(key=lambda item: (item[0].delimiter == " ", -sum(map(bool, item[2]))))
        else:  # 0,5;0,25 splits at commas too, but then not all of it into numbers
            found.sort(key=lambda item: -_share_of_numbers(item[0], item[1]))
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
        self._above_data = self.header_row
        self._skip_units(self.find(label) if label else None)
        sample = next(self.chunks(SAMPLE_ROWS), None)
        self._marks = [cells.marks_shown(column) for column in sample.columns] if sample else []

    def error(self, row: int, cause: str) -> TableError:
        return TableError(f"{self.path}, row {row}: {cause}")

    def find(self, *names: str) -> int | None:
        """The column with one of these names, whatever its case and spacing."""
        return next((self.keys.index(k) for k in map(cells.key, names) if k in self.keys), None)

    def _skip_units(self, label: int | None) -> None:
        top = list(itertools.islice(self._records(), SEARCH_ROWS))
        if len(top) < 2:
            return
        number, first = top[0]
        # A header cell that is merged downwards shows its name again.
        own = ["" if cells.key(c) == key else c for c, key in zip(first, self.keys, strict=True)]
        if not all(map(cells.could_be_unit, own)):
            return
        numeric = [any(cells.readings(row[k]) for _, row in top[1:]) for k in range(len(own))]
        over_numbers = (cell for cell, below in zip(own, numeric, strict=True) if below)
        words = any(cells.key(cell) not in cells.MISSING for cell in over_numbers)
        if words and (label is None or cells.is_no_name(own[label])):
            self._above_data = number
            shown = ", ".join(filter(None, map(cells.clean, own)))
            warnings.warn(f"{self.path}, row {number}: skipped as units ({shown})", stacklevel=3)

    def _records(self, after: int = 0) -> Iterator[Row]:
        width = len(self.header)
        for number, row in self.source.rows():
            if number <= max(after, self._above_data) or not "".join(row).strip(
                " \t\xa0\x1a\ufeff"
            ):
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
            suspect = not row[-1][-1:].isdigit() or row[-1] == self.header[-1]
            if (
                suspect
                and cells.key(row[0]) == self.keys[0]
                and [*map(cells.key, row)] == self.keys
            ):
                continue
            yield number, row

    def is_plain(self, numeric: Sequence[int]) -> bool:
        """Whether it is UTF-8 text with the header on its first line, and with decimal points."""
        if self.source.encoding not in ("utf-8", "utf-8-sig") or self.source.delimiter == " ":
            return False
        marks = (self._decimal_marks(column) for column in numeric)
        top = self.header_row == self._above_data == 1 and bool(self._marks)
        return top and all((proved or likely) == "." for proved, likely in marks)

    def chunks(self, size: int, after: int = 0) -> Iterator[Chunk]:
        """The rows below row ``after``."""
        records = self._records(after)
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

    def numeric(self, columns: Sequence[int]) -> list[int]:
        """Those of the columns that hold a number anywhere. A warning names the rest."""
        rest = set(columns)
        for chunk in self.chunks(SAMPLE_ROWS):
            rest = {k for k in rest if not any(map(cells.readings, chunk.columns[k]))}
            if not rest:
                break
        if rest:
            names = ", ".join(repr(self.header[k]) for k in sorted(rest))
            warnings.warn(f"{self.path}: left out for holding no number: {names}", stacklevel=2)
        return [k for k in columns if k not in rest]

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
                plain = [cell.replace(",", ".") for cell in texts] if mark == "," else texts
                values = np.fromiter(map(float, plain), np.float64, len(texts))
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            values[k] = self.number(texts[k], chunk.rows[k], column)
            if np.isnan(values[k]) and not missing:
                raise self.error(chunk.rows[k], f"{self.header[column]!r} has no value; fill it in")
        return values


def table_with(path: PathLike, names: Sequence[str], **options: Any) -> tuple[Table, list[int]]:
    """The table that has a column for every name, and those columns in the same order."""
    keys = [cells.key(name) for name in names]
    wanted = f"header with the columns {', '.join(names)}"
    table = Table(path, lambda found: set(keys) <= set(found), wanted, **options)
    return table, [table.keys.index(key) for key in keys]


def _sources(path: Path, encoding: str | None) -> list[Source]:
    """Every plausible reading of the file, the likeliest first."""
    if path.exists() and not path.is_file():
        raise TableError(f"{path} is not a regular file; give a CSV or xlsx file")
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith(b"PK\x03\x04"):
        return workbooks.sheets(path)
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"%PDF", b"PAR1")):
        raise TableError(f"{path} is not a text table or an open xlsx; save it as CSV or xlsx")
    return text.readings(path, head, encoding)


def _named_header(top: list[Row], is_header: IsHeader) -> tuple[int, list[str]] | None:
    for number, row in top:
        if is_header([cells.key(cell) for cell in row]):
            return number, [cells.clean(cell) for cell in row]
    return None


def _share_of_numbers(source: Source, header_row: int) -> float:
    below = (row for number, row in source.rows() if number > header_row and any(row))
    filled = [cell for row in itertools.islice(below, 2) for cell in row if cell] or ["?"]
    return sum(bool(cells.readings(cell)) for cell in filled) / len(filled)


def _header_of_numbers(top: list[Row]) -> tuple[int, list[str]] | None:
    rows = [(number, [*map(cells.clean, row)]) for number, row in top if "".join(row).strip()]
    counts = [sum(bool(cells.readings(cell)) for cell in row) for _, row in rows]
    # The data starts at the first row that is mostly numbers, so that a bad cell is an error
    # and never turns its row into the header.
    first = next((k for k, count in enumerate(counts) if 2 * count >= max(*counts, 1)), None)
    if first is None:
        return None
    number, row = rows[first]
    filled = [cell for cell in row if cell]
    if len(filled) > 1 and filled == [str(k) for k in range(len(filled))]:  # as pandas names them
        return number, row
    width = counts[first] - (counts[first] > 2)
    wide = [k for k in range(first) if len({cell for cell in rows[k][1] if cell}) >= width]
    if wide:  # of two such rows together, the lower holds the units
        return rows[wide[-1] - (wide[-2:] == [first - 2, first - 1])]
    return number - 1, [f"column {k + 1}" if cell else "" for k, cell in enumerate(row)]
