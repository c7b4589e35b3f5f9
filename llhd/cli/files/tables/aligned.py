"""Columns that are known by their place on the line, so that a blank shifts nothing."""

from __future__ import annotations

from collections.abc import Sequence

from llhd._common import cells
from llhd.cli.files.readers.text import WORD, unquoted

#: Where a word or a column starts, and the place after its end.
Span = tuple[int, int]


def _spans(line: str) -> list[Span]:
    return [word.span() for word in WORD.finditer(line.expandtabs())]


def find_columns(lines: Sequence[str]) -> list[Span] | None:
    """From lines with a word in each column. None unless they are padded to stand in columns."""
    if not any("  " in line.expandtabs().rstrip() or line[:1] == " " for line in lines):
        return None
    columns = [
        (min(start for start, _ in spans), max(end for _, end in spans))
        for spans in zip(*map(_spans, lines), strict=True)
    ]
    apart = all(left[1] <= right[0] for left, right in zip(columns, columns[1:], strict=False))
    return columns if apart else None


def split(line: str, columns: Sequence[Span]) -> list[str] | None:
    """A cell for each column, or None if the line does not keep to them."""
    text = line.expandtabs()
    found = [""] * len(columns)
    for start, end in _spans(line):
        under = [k for k, (left, right) in enumerate(columns) if left < end and start < right]
        if not under:  # a short word, at the other side of its field
            gaps = [max(left - end, start - right) for left, right in columns]
            under = [gaps.index(min(gaps))]
        # Numbers that fill their fields touch, and end where their columns do.
        cuts = [start, *(columns[k][1] for k in under[:-1]), end]
        if len(under) > 1 and end != columns[under[-1]][1]:
            return None
        for k, left, right in zip(under, cuts, cuts[1:], strict=False):
            word = unquoted(text[left:right])
            if found[k] and (cells.is_number(found[k]) or cells.is_number(word)):
                return None
            found[k] = f"{found[k]} {word}".lstrip()
    return found
