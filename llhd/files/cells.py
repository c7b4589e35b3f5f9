"""Names and numbers as spreadsheets and people write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

#: What stands for a failed run.
MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "null",
    "none",
    "#n/a",
    "#nv",
    "#num!",
    "#div/0!",
    "#value!",
}
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def clean(cell: str) -> str:
    """The text without stray spaces, invisible marks, or the quote that keeps it from a formula."""
    cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def key(name: str) -> str:
    """The form in which column names are compared."""
    return " ".join(unicodedata.normalize("NFKC", clean(name)).casefold().split())


def as_text(cell: str) -> str:
    """The cell, quoted if a spreadsheet would run it as a formula."""
    if cell.lstrip(" ").startswith(FORMULA_STARTS) and not readings(cell):
        return "'" + cell
    return cell


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = unicodedata.normalize("NFKC", clean(cell)).replace("\u2212", "-").removeprefix("'")
    text = _SPACED_GROUP.sub("", text)
    return {
        mark: float(text.replace(group, "").replace(",", ".").lower().replace("d", "e"))
        for mark, group in (".,", ",.")
        if _FORMS[mark].fullmatch(text)
    }


def could_be_unit(cell: str) -> bool:
    """Whether the cell is empty or a text such as m/s, [K] or 1/s, and no mistyped number."""
    text = clean(cell)
    return text.startswith("1/") or not (readings(text) or re.match(r"[+\-−.,]*\d", text))


def is_no_name(cell: str) -> bool:
    """Whether the cell is what a row of units has in a column of names."""
    return bool(re.fullmatch(r"[-–—]*|units?:?|[\[(].*[\])]", key(cell)))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove: 0,5 proves a comma, and 1,234 proves nothing."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def number(cell: str, mark: str | None, likely: str | None) -> float:
    """The cell's value, or NaN for a failed run.

    A cell such as 1,234 is read by the ``mark`` that its column shows. Failing that, it is a
    decimal if its mark is the ``likely`` one for the file, and otherwise an error.
    """
    found = readings(cell)
    if not found:
        if key(cell) in MISSING:
            return math.nan
        raise ValueError(f"{clean(cell)!r} is not a number; correct it or leave it empty")
    if len(set(found.values())) == 1:
        value = next(iter(found.values()))
    elif mark or (likely and likely in cell):
        value = found[mark or likely or "."]
    else:
        raise ValueError(
            f"{clean(cell)!r} could be {found['.']:g} or {found[',']:g}; "
            "give --decimal point or --decimal comma"
        )
    if math.isinf(value):
        raise ValueError(f"{clean(cell)!r} is too large for float64; correct it")
    return value
