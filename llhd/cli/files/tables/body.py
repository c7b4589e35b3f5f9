"""The rows under a header, each with one cell for each column."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from llhd._common import cells
from llhd.cli.files.sources import Row, TableError, Words
from llhd.cli.files.tables import aligned, comments
from llhd.warnings import TableWarning, warn


class Body:
    """It leaves out comments, rules, repeated headers and a footer, and finds blank cells.

    ``sample`` has the first rows under the header. No row leaves a ``required`` column blank.
    """

    def __init__(
        self, path: Path, header: list[str], sample: list[Row], required: Collection[int]
    ) -> None:
        self.path, self.header, self.required = path, header, required
        self.keys = [cells.key(name) for name in header]
        self.said: set[str] = set()
        data = [row for _, row in sample if comments.is_data(row)]
        self.numeric = [
            any(cells.is_number(row[k]) for row in data if k < len(row)) for k in range(len(header))
        ]
        self.counted = counts_rows([row[0] for row in data])
        self.columns = None
        if data and isinstance(data[0], Words):
            full = [r.line for r in data if isinstance(r, Words) and len(r) == len(header)]
            self.columns = aligned.find_columns(full)
            if not full and self.columns is None and len(data[0]) < len(header):
                self._warn(
                    sample[0][0],
                    "no row has a cell for each name, so the last columns are taken as empty; "
                    "if a name has a space in it, put it in quotes",
                )

    def __call__(self, rows: Iterable[Row]) -> Iterator[Row]:
        width, last_name = len(self.header), self.header[-1]
        prose: list[Row] = []
        for number, row in rows:
            plain = len(row) == width and row[0][-1:].isdigit() and row[-1][-1:].isdigit()
            if not plain or row[-1] == last_name or comments.MARK.match(row[0]):
                if comments.is_empty(row) or self._is_comment(number, row):
                    continue
                if self._is_prose(row):
                    prose.append((number, row))
                    continue
            # Text between runs may be a run that went wrong, so it is no footer.
            for earlier, text in prose:
                yield earlier, self._cells(earlier, text)
            prose.clear()
            yield number, row if plain else self._cells(number, row)
        if prose:
            footer = " ".join(prose[0][1]).strip()
            self._warn(
                prose[0][0], f"skipped as a footer ({footer}); if it is data, fill its cells"
            )

    def _is_comment(self, number: int, row: list[str]) -> bool:
        marked = comments.is_marked(row[0])
        first = cells.key(comments.unmarked(row[0]))
        if marked or first in self.keys or cells.key(row[0]) in self.keys:
            # Files that were joined repeat their header.
            names = [key for key in (first, *map(cells.key, row[1:])) if key]
            own = [key for name in self.keys if (key := comments.unmarked(name))]
            if names == own:
                return True
            if sorted(names) == sorted(own):
                raise self._error(number, "the header comes again in another order; split the file")
        # In a column of names, #12 is a name and not a comment.
        is_label = not self.numeric[0] and len(row) == len(self.header) and bool(first)
        return marked and not (is_label and any(map(cells.is_number, row)))

    def _is_prose(self, row: list[str]) -> bool:
        """Whether it is text in the first column, with no number where a run must have one."""
        needed = [k for k in self.required if self.numeric[k]]
        has_number = any(cells.is_number(row[k]) for k in needed if k < len(row))
        is_short = isinstance(row, Words) or not any(map(cells.clean, row[1:]))
        is_text = row[0].lstrip()[:1].isalpha() and not cells.is_failure(row[0])
        return bool(needed) and is_text and is_short and not has_number

    def _cells(self, number: int, row: list[str]) -> list[str]:
        width = len(self.header)
        if isinstance(row, Words) and len(row) != width:
            return self._placed(number, row)
        self._require_no_more(number, row)
        return (row + [""] * width)[:width]

    def _require_no_more(self, number: int, row: list[str]) -> None:
        more = [cell for cell in map(cells.clean, row[len(self.header) :]) if cell]
        if more and not comments.is_marked(more[0]):
            raise self._error(
                number,
                f"it has {len(row)} cells and the header {len(self.header)}; name every column, "
                "and with decimal commas separate cells by semicolons",
            )

    def _placed(self, number: int, row: Words) -> list[str]:
        """A row's cells by their positions on the line, since a blank cell between spaces leaves no
        word.
        """
        width = len(self.header)
        words = list(itertools.takewhile(lambda word: word not in ("#", "!", "%", "//"), row))
        if len(words) == len(row):
            placed = aligned.split(row.line, self.columns) if self.columns else None
            if placed is not None:
                return placed
            if len(row.line.split(" ")) == width > len(row) and row.line[0] != " ":
                return row.line.split(" ")
        self._require_no_more(number, words)
        free = [k for k in range(self.counted, len(words)) if k not in self.required]
        doubtful = [k for k in free if self.numeric[k]]
        if doubtful and any(self.numeric[len(words) : width]):
            cause = (
                f"it has {len(words)} cells and the header {width}, and which is blank is unclear"
            )
            if doubtful[0] < max(self.required, default=width):
                raise self._error(number, f"{cause}; write NaN for a missing value")
            self._warn(number, f"{cause}, so such rows lose their outputs; write NaN in the gap")
            words = words[: doubtful[0]]
        return (words + [""] * width)[:width]

    def _error(self, number: int, cause: str) -> TableError:
        return TableError(f"{self.path}, row {number}: {cause}")

    def _warn(self, number: int, message: str) -> None:
        """Once, however often the table is read."""
        if message not in self.said:
            self.said.add(message)
            warn(f"{self.path}, row {number}: {message}", TableWarning)


def counts_rows(column: Iterable[str]) -> bool:
    """Whether the cells go 0, 1, 2, … or 1, 2, 3, …"""
    texts = [cells.clean(cell) for cell in column]
    if len(texts) < 3 or not (found := cells.readings(texts[0])):
        return False
    start = min(found.values())
    counted = (start + k in cells.readings(text).values() for k, text in enumerate(texts))
    return start in (0, 1) and all(counted)
