"""Names and numbers as spreadsheets and people write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

#: Matches the cells that mark a failed run, after ``key`` has normalised them.
_FAILURE = re.compile(
    r"""
    | [+-]?(?: [qs]?nan[qs]? (?:\(\w*\))? | inf | infinity | ∞ )
    | [+-]?1[.,]\#(?: ind | inf | [qs]nan )\d* (?:e\+0+)?      # Microsoft's C
    | \*{3,} | \#{3,}                                        # too wide for its field
    | \#(?: [^\W\d][\w/\ ]*[!?] | [¡¿][\w/\ ]+[!?] | n[/.]?[adbv] | н/д )  # spreadsheets
    | err:\d+
    | n[/.]?a\.? | <na> | null | none | missing | [-–—]+ | \? | \.
    | fail(?:ed|ure)? | error | diverged | crash(?:ed)? | timeout
    """,
    re.VERBOSE,
)
#: What people call a standard deviation.
STDS = ("std", "sd", "sigma", "noise", "error", "err", "uncertainty")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
#: Fortran leaves out the E to make room for a third digit.
_BARE_EXPONENT = re.compile(r"(?<=\d{3})(?=[+-][1-3]\d\d$)")
_UNIT = re.compile(r"\s*(\[[^][]*\]|\([^()]*\))$")
_FORMS = {
    mark: re.compile(
        rf"([+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+))"
        r"(?:[eEdDqQ]([+-]?\d{1,9}))?( ?%)?"
    )
    for mark, group in (".,", ",.")
}


def clean(cell: str) -> str:
    """The text without stray spaces, invisible marks, or a leading quote that escapes a formula."""
    cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def spelling(name: str) -> str:
    """The name with its Unicode forms and its spacing normalised."""
    return " ".join(unicodedata.normalize("NFKC", clean(name)).split())


def key(name: str) -> str:
    """The name normalised for comparison, ignoring case."""
    return spelling(name).casefold()


def is_pandas_index(name: str) -> bool:
    """Whether pandas has made this name up, for an index that had none."""
    return bool(re.fullmatch(r"unnamed: \d+|__index_level_\d+__", key(name)))


def percentage(text: str) -> float | None:
    """The share that a text such as 2% stands for, or None for any other text."""
    return number(text, None, ".") if clean(text).endswith("%") and readings(text) else None


def std_column(name: str, header: Sequence[str]) -> int | None:
    """The column that is named as the standard deviation of ``name``, with or without a unit."""
    forms = (form for word in STDS for form in (f"{_stem(name)} {word}", f"{word} {_stem(name)}"))
    stems = list(map(_stem, header))
    return next((stems.index(form) for form in forms if form in stems), None)


def _stem(name: str) -> str:
    return _UNIT.sub("", key(name)).replace("_", " ")


def match(names: Sequence[str], header: Sequence[str]) -> list[int | None]:
    """Each name's column. An exact match wins, then one in any case, then one without a unit."""
    found: list[int | None] = [None] * len(names)
    for form in (spelling, key, _stem):
        taken = set(found)
        columns: dict[str, list[int]] = {}
        for column, label in enumerate(header):
            if column not in taken:
                columns.setdefault(form(label), []).append(column)
        # A column may add a unit to the name, but a name that has a unit must match it.
        open_names = {k: form(name) for k, name in enumerate(names) if found[k] is None}
        if form is _stem:
            open_names = {k: key(names[k]).replace("_", " ") for k in open_names}
        counts = Counter(open_names.values())
        for k, name in open_names.items():
            if name and counts[name] == 1 and len(columns.get(name, ())) == 1:
                found[k] = columns[name][0]
        if None not in found:
            break
    return found


def is_failure(cell: str) -> bool:
    return bool(_FAILURE.fullmatch(key(cell)))


def is_number(cell: str) -> bool:
    """Whether the cell is a number, NaN or infinity."""
    return bool(readings(cell)) or key(cell).lstrip("+-") in ("nan", "inf", "infinity")


def as_text(cell: str) -> str:
    """The cell, quoted if a spreadsheet would run it as a formula."""
    if cell.lstrip(" ").startswith(FORMULA_STARTS) and not readings(cell):
        return "'" + cell
    return cell


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = unicodedata.normalize("NFKC", clean(cell)).replace("\u2212", "-").removeprefix("'")
    text = _SPACED_GROUP.sub("", text)
    if "." in text:
        text = _BARE_EXPONENT.sub("e", text)
    found = {}
    for mark, group in (".,", ",."):
        if form := _FORMS[mark].fullmatch(text):
            digits, exponent, percent = form.groups()
            digits = digits.replace(group, "").replace(",", ".")
            found[mark] = float(f"{digits}e{int(exponent or 0) - 2 * bool(percent)}")
    return found


def could_be_unit(cell: str) -> bool:
    """Whether the cell is empty or a text such as m/s, [K] or 1/s, and no mistyped number."""
    text = clean(cell)
    return text.startswith("1/") or not (readings(text) or re.match(r"[+\-−.,]*\d", text))


def is_no_name(cell: str) -> bool:
    """Whether the cell is a placeholder, such as "-" or "[unit]", and so names no input."""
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
        if is_failure(cell):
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
