"""Finding a table's header among the first rows of a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from llhd._common import cells
from llhd.cli.files.readers.text import unquoted, words
from llhd.cli.files.sources import Row, Words
from llhd.cli.files.tables import comments

#: Whether these names are those of the table that is wanted.
IsHeader = Callable[[list[str]], bool]
#: What may divide the names, whatever divides the numbers.
_DIVIDERS = (r"\s*[,;|]\s*", r"\s{2,}|\t", r"\s+(?![\s\[(])")
_LEAD_IN = re.compile(r"^(variables|columns|fields)\s*[:=]?\s+", re.IGNORECASE)


class Header(NamedTuple):
    row: int
    #: None if the numbers have no names above them.
    names: list[str] | None
    #: Whether it has as many cells as the rows below it.
    fits: bool = True


def usual_width(top: list[Row]) -> int:
    widths = Counter(len(row) for _, row in top if comments.is_data(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def named_header(top: list[Row], delimiter: str | None, is_header: IsHeader) -> Header | None:
    """A title may mention the names too, so a row as wide as the data, and next to them, wins."""
    width = usual_width(top)
    best = None
    for number, row in top:
        if best and best.fits and len(row) == width and comments.is_data(row):
            break
        names = next(filter(is_header, _forms(row, delimiter, width)), None)
        if names is not None and (best is None or len(names) == width):
            best = Header(number, names, len(names) == width)
    return best


def header_of_numbers(top: list[Row], delimiter: str | None) -> Header | None:
    """The row above the first numbers, if it is as wide as they are."""
    rows = [(number, row) for number, row in top if not comments.is_empty(row)]
    counts = [comments.is_data(row) * sum(map(cells.is_number, row)) for _, row in rows]
    # The data starts at the first row that is mostly numbers, so that a bad cell is an error
    # and never turns its row into the header.
    most = max(counts, default=0)
    first = next((k for k, count in enumerate(counts) if 2 * count >= max(most, 1)), None)
    if first is None:
        return None
    number, data = rows[first]
    filled = [cell for cell in map(cells.clean, data) if cell]
    if len(filled) > 1 and filled == [str(k) for k in range(len(filled))]:  # as pandas names them
        return Header(number, None)
    least = counts[first] - (counts[first] > 2)
    above = {}
    for k in range(first):
        names = next(_forms(rows[k][1], delimiter, len(data)))
        is_prose = comments.is_marked(rows[k][1][0]) and len(names) != len(data)
        if len(set(filter(None, names))) >= least and not is_prose:
            above[k] = Header(rows[k][0], names)
    if not above:
        return Header(number - 1, None)
    # Of two such rows together, the lower holds the units.
    return above[first - 2] if {first - 2, first - 1} <= above.keys() else above[max(above)]


def _forms(row: list[str], delimiter: str | None, width: int) -> Iterator[list[str]]:
    """The names that a row may mean, the likeliest first. The data have ``width`` cells."""
    plain = [cells.clean(cell) for cell in row]
    if not plain or delimiter is None:
        yield plain
        return
    forms = [plain]
    if comments.is_marked(plain[0]):
        first = comments.unmarked(plain[0])
        # Between commas, "% yield" and "# of blades" are names.
        is_name = delimiter != " " and re.match(r"%|# of ", plain[0]) and len(plain) == width
        if first:
            forms.insert(bool(is_name), [first, *plain[1:]])
        elif delimiter in " \t":  # a lone mark heads a column only if the data have one more
            forms.insert(len(plain) == width, plain[1:])
    is_divided = len(forms[0]) == width and not forms[0][0].endswith((",", ";"))
    if not is_divided and width > 1 and not comments.is_data(row):
        line = row.line if isinstance(row, Words) else delimiter.join(row)
        line = _LEAD_IN.sub("", comments.unmarked(line).strip())
        for parts in (words(line), *(re.split(divider, line) for divider in _DIVIDERS)):
            names = [cells.clean(unquoted(part.rstrip(",;"))) for part in parts]
            if len(names) == width:
                yield names
    yield from forms
