"""Finding the table in a user's file, and reading it in chunks."""

from __future__ import annotations

import contextlib
import difflib
import itertools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from llhd._common import cells
from llhd._storage.atomic import PathLike
from llhd.cli.files import readers
from llhd.cli.files.sources import EncodingError, MissingColumns, Numbers, Row, Source, TableError
from llhd.cli.files.tables import comments, headers
from llhd.cli.files.tables.body import Body, counts_rows
from llhd.cli.files.tables.headers import Header, IsHeader
from llhd.warnings import GuessedEncodingWarning, TableWarning, warn

#: The header must be within this many rows, and this many rows settle the decimal mark.
SEARCH_ROWS, SAMPLE_ROWS = 100, 1000


class Chunk(NamedTuple):
    """Row numbers, and the cells column by column."""

    rows: Sequence[int]
    columns: list[Sequence[str]]


class Table:
    """A table in any format that has a column for each of ``names``, or else passes ``is_header``.

    Without either, it starts at its first row of numbers. Numbers with no header above them make
    a table that is not ``named``. A row of units under the header is skipped; where rows have a
    name of their own in the column ``label``, that row must have none.
    """

    def __init__(
        self,
        path: PathLike,
        names: Sequence[str] = (),
        *,
        is_header: IsHeader | None = None,
        label: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.path, self.names, self.decimal = Path(path), names, decimal
        self._is_header = is_header or self._has_names
        sources = readers.sources(self.path, encoding, names)
        if sources[0].guess:  # This comes first, since a wrong guess can hide the header.
            warn(
                f"{path} is not Unicode and was read as {sources[0].guess}; "
                "if names look wrong, give --encoding",
                GuessedEncodingWarning,
            )
        self.source, header = self._locate(sources)
        self.header_row = self._above_data = header.row
        self.named = header.names is not None
        below = _top(self.source, header.row + SAMPLE_ROWS)[header.row :]
        self.name_columns(self._header_over(header.names, below))
        required = () if label else {self.find("run"), *cells.match(names, self.header)}
        self._body = Body(self.path, self.header, below, [k for k in required if k is not None])
        self._skip_units(self.find(label) if label else None)
        #: The first rows, if there are any.
        self.sample = next(self.chunks(SAMPLE_ROWS), None)
        self._marks = [
            set() if isinstance(column, Numbers) else cells.marks_shown(column)
            for column in (self.sample.columns if self.sample else ())
        ]

    def _has_names(self, header: list[str]) -> bool:
        return None not in cells.match(self.names, header)

    def _locate(self, sources: list[Source]) -> tuple[Source, Header]:
        if typed := sources[0].typed:
            if typed.header is not None and not self._is_header(typed.header):
                raise self._lacking(Header(0, typed.header))
            return sources[0], Header(0, typed.header)
        tops = [(source, _top(source, SEARCH_ROWS)) for source in sources]
        found = [
            (source, top, header)
            for source, top in tops
            if self.names
            and (header := headers.named_header(top, source.delimiter, self._is_header))
        ]
        if found:
            source, _, header = min(found, key=lambda item: _rank_of_named(*item))
        else:
            found = [
                (source, top, header)
                for source, top in tops
                if (header := headers.header_of_numbers(top, source.delimiter))
            ]
            if not found:
                raise self._lacking(self._nearest(tops))
            # 0,5;0,25 splits at commas too, but then not all of it into numbers.
            source, _, header = max(found, key=lambda item: _share_of_numbers(*item[1:]))
            if self.names and header.names is not None:
                raise self._lacking(self._nearest(tops) or header)
        if source.sheet and len(found) > 1:
            sheets = " and ".join(repr(item[0].sheet) for item in found)
            raise TableError(f"{self.path}: sheets {sheets} each hold such a table; keep one")
        return source, header

    def _nearest(self, tops: list[tuple[Source, list[Row]]]) -> Header | None:
        """The row that has most of the names."""
        rows = [
            Header(number, [comments.unmarked(cells.clean(cell)) for cell in row])
            for _, top in tops
            for number, row in top
            if not comments.is_data(row)
        ]
        absent = [cells.match(self.names, row.names or ()).count(None) for row in rows]
        fewest = min(absent, default=len(self.names))
        return rows[absent.index(fewest)] if fewest < len(self.names) else None

    def _lacking(self, header: Header | None, names: Sequence[str] = ()) -> TableError:
        names = names or self.names
        wanted = f"header with all of {', '.join(names)}" if names else "row of numbers"
        nothing = f"{self.path}: found no {wanted} in the first {SEARCH_ROWS} rows"
        if header is None or header.names is None:
            return MissingColumns(f"{nothing}; add it")
        present = ", ".join(filter(None, header.names[:30]))
        columns = cells.match(names, header.names)
        if set(columns) == {None}:
            return MissingColumns(f"{nothing}, only {present}; rename the columns")
        absent = [name for name, k in zip(names, columns, strict=True) if k is None]
        spare = [name for k, name in enumerate(header.names) if name and k not in columns]
        alike = [found for name in absent for found in difflib.get_close_matches(name, spare, 1)]
        needs = "one column" if len(absent) == 1 else "one column each for"
        remedy = f"rename {', '.join(map(repr, alike))}" if alike else "add or rename what it lacks"
        return MissingColumns(
            f"{self.path} needs {needs} {', '.join(map(repr, absent))}, and has {present}; {remedy}"
        )

    def _header_over(self, names: list[str] | None, below: list[Row]) -> list[str]:
        data = [row for _, row in below if comments.is_data(row)]
        if names is None:
            if self.source.typed:
                return [f"column {k + 1}" for k in range(self.source.typed.width)]
            above = _top(self.source, self.header_row)[-1:]
            numbered = [row for _, row in above if comments.is_data(row)]  # by pandas
            filled = map(any, itertools.zip_longest(*(numbered or data[:1])))
            return [f"column {k + 1}" if some else "" for k, some in enumerate(filled)]
        # R and pandas give the column of row numbers no name.
        wider = all(len(row) == len(names) + 1 and row[-1] for row in data)
        return ["", *names] if wider and counts_rows(row[0] for row in data) else names

    def name_columns(self, header: Sequence[str]) -> None:
        self.header = list(header)
        while len(self.header) > 1 and not self.header[-1]:
            self.header.pop()
        self.keys = [cells.key(name) for name in self.header]
        seen = set()
        for name in filter(None, map(cells.spelling, self.header)):
            if name in seen:
                raise self.error(self.header_row, f"two columns are named {name!r}; rename one")
            seen.add(name)

    def error(self, row: int, cause: str) -> TableError:
        return TableError(f"{self.path}, row {row}: {cause}" if row else f"{self.path}: {cause}")

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that there is."""
        found = (cells.match([name], self.header)[0] for name in names)
        return next((column for column in found if column is not None), None)

    def columns_of(self, names: Sequence[str]) -> list[int]:
        found = cells.match(names, self.header)
        if None in found:
            raise self._lacking(Header(self.header_row, self.header if self.named else None), names)
        return [column for column in found if column is not None]

    @property
    def counts_rows(self) -> bool:
        """Whether the first column goes 0, 1, 2, … or 1, 2, 3, …"""
        return self.sample is not None and counts_rows(self.sample.columns[0])

    def warn_of_order(self, names: Sequence[str]) -> None:
        """An array has no names by nature, but a text may have lost them."""
        if not self.source.typed:
            warn(
                f"{self.path} has no header, so its columns are read as {', '.join(names)}; "
                "add a header to be sure",
                TableWarning,
            )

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
        words = not all(map(cells.is_failure, over_numbers))
        if words and (label is None or cells.is_no_name(own[label])):
            self._above_data = number
            shown = ", ".join(filter(None, map(cells.clean, own)))
            warn(
                f"{self.path}, row {number}: skipped as units ({shown}); "
                "if it is data, write it in numbers",
                TableWarning,
            )

    def _records(self, after: int = 0) -> Iterator[Row]:
        return self._body(itertools.islice(self.source.rows(), max(after, self._above_data), None))

    def is_plain(self, numeric: Sequence[int]) -> bool:
        """Whether it is UTF-8 text with the header on its first line, and with decimal points."""
        if self.source.encoding not in ("utf-8", "utf-8-sig") or self.source.delimiter == " ":
            return False
        marks = (self._decimal_marks(column) for column in numeric)
        top = self.header_row == self._above_data == 1 and self.named and bool(self._marks)
        return top and all((proved or likely) == "." for proved, likely in marks)

    def chunks(self, size: int, after: int = 0) -> Iterator[Chunk]:
        """The rows below row ``after``."""
        if self.source.typed:
            done = 0
            for columns in self.source.typed.columns(size):
                rows = range(done + 1, done + 1 + len(columns[0]))
                done = rows[-1]
                if done > after:
                    yield Chunk(rows, columns)
            return
        records = self._records(after)
        while block := list(itertools.islice(records, size)):
            numbers, lines = zip(*block, strict=True)
            yield Chunk(numbers, list(zip(*lines, strict=True)))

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
            warn(
                f"{self.path}: left out for holding no number: {names}; "
                "write any output in numbers",
                TableWarning,
            )
        return [k for k in columns if k not in rest]

    @property
    def decimal_commas(self) -> bool:
        return self.decimal == "," or set().union(*self._marks) == {","}

    def _decimal_marks(self, *columns: int) -> tuple[str | None, str | None]:
        """The mark that these columns prove, and the one that is likely for the file."""
        own = set().union(*(self._marks[k] for k in columns))
        shown = set().union(*self._marks) or (set() if self.source.delimiter == ";" else {"."})
        proved = self.decimal or (own.pop() if len(own) == 1 else None)
        return proved, shown.pop() if len(shown) == 1 else None

    def number(self, cell: str, row: int, column: int, *alike: int) -> float:
        """One cell. The columns ``alike`` are written in the same way."""
        try:
            return cells.number(cell.partition(" #")[0], *self._decimal_marks(column, *alike))
        except ValueError as error:
            raise self.error(row, f"in column {self.header[column]!r}, {error}") from None

    def numbers(
        self, chunk: Chunk, column: int, *, missing: bool = False, failed: Collection[str] = ()
    ) -> np.ndarray:
        """A column as floats. With ``missing``, failed runs are NaN; otherwise they are errors.

        ``failed`` has the keys of further words for a failed run.
        """
        texts = chunk.columns[column]
        values = _quickly(texts, self._decimal_marks(column)[0])
        for k in np.flatnonzero(~np.isfinite(values)).tolist():
            marked = cells.key(texts[k]) in failed
            values[k] = np.nan if marked else self.number(texts[k], chunk.rows[k], column)
            if np.isnan(values[k]) and not missing:
                raise self.error(chunk.rows[k], f"{self.header[column]!r} has no value; fill it in")
        return values


def _quickly(texts: Sequence[str], mark: str | None) -> np.ndarray:
    """By Python's own parser, which is many times faster. NaN where it might misread."""
    if isinstance(texts, Numbers):
        return texts.values.copy()
    joined = "\n".join(texts)
    if "_" not in joined and (mark == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            plain = [cell.replace(",", ".") for cell in texts] if mark == "," else texts
            return np.fromiter(map(float, plain), np.float64, len(texts))
    return np.full(len(texts), np.nan)


def _top(source: Source, count: int) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(source.rows(), count))
    except EncodingError:
        raise
    except TableError:  # It is raised again if this reading of the file is chosen.
        pass
    return rows


def _rank_of_named(source: Source, top: list[Row], header: Header) -> tuple[bool, bool, int]:
    """A sort key for a reading with a header, lowest if its delimiter also splits the numbers."""
    undivided = headers.usual_width(top[header.row :]) < 2
    return undivided, source.delimiter == " ", -sum(map(bool, header.names or ()))


def _share_of_numbers(top: list[Row], header: Header) -> float:
    below = [row for _, row in top[header.row :] if comments.is_data(row)]
    filled = [cell for row in below[:2] for cell in row if cell] or ["?"]
    return sum(map(cells.is_number, filled)) / len(filled)
