"""inputs.csv: one row per input, with its name and range."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Sequence
from typing import Any

from llhd._common import cells
from llhd._storage.atomic import PathLike
from llhd._storage.plans import RANGES, named_distribution
from llhd.cli.files.sources import Numbers, TableError
from llhd.cli.files.tables import Chunk, Table
from llhd.space import MAX_INPUTS, Axis, Choice, Fixed, Space
from llhd.warnings import TableWarning, warn

#: The columns that a plan file has beside its inputs.
RESERVED = ("run", "slice")
COLUMNS = ("name", "low", "high")
SCALES = (*RANGES, "category", "distribution")
ALIASES = {"": "linear", "lin": "linear", "int": "integer", "categorical": "category"}
#: Columns that people keep for themselves.
REMARKS = (
    *("unit", "units", "description", "label"),
    *("comment", "comments", "note", "notes", "remark", "remarks"),
)
_PLAIN_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SCALE_WORD = re.compile(r"\b(log|ln\b|int\b|integer|discrete|categor|norm(al)?\b|gauss)")


def read_inputs(path: PathLike, *, fixed: bool = False, **options: Any) -> Space:
    """The space in a table with the columns name, low, high and optionally scale and values.

    With ``fixed``, an input may have equal bounds.
    """
    table = Table(path, COLUMNS, is_header=_is_header, label="name", **options)
    if not table.named and len(table.header) == len(COLUMNS):  # as SALib writes it
        table.name_columns(COLUMNS)
    if not _is_header(table.header):
        table.columns_of(COLUMNS)
    chunk = table.read(MAX_INPUTS)
    columns = {name: table.find(name) for name in ("name", "low", "high", "values")}
    columns["scale"] = table.find("scale", "type")
    _warn_of_unread(table, chunk, set(columns.values()))
    axes: dict[str, Axis] = {}
    for k, row in enumerate(chunk.rows):
        text = {n: "" if c is None else _text(chunk.columns[c], k) for n, c in columns.items()}
        name = text["name"]
        repeated = cells.spelling(name) in map(cells.spelling, axes)
        if not name or repeated or cells.key(name) in RESERVED:
            cause = "is empty, repeated, or one of run and slice"
            raise table.error(row, f"the name {name!r} {cause}; choose another")
        is_total = cells.key(name) in ("total", "sum") and row == chunk.rows[-1]
        if is_total or name.startswith("#"):
            warn(
                f"{path}, row {row}: {name!r} is read as an input; delete the row if it is none",
                TableWarning,
            )
        scale = ALIASES.get(cells.key(text["scale"]), cells.key(text["scale"]))
        try:
            if scale not in SCALES:
                raise ValueError(
                    f"unknown scale {text['scale']!r}; choose from {', '.join(SCALES)}"
                )
            if bool(text["values"]) == (scale in RANGES):
                raise ValueError("fill in values for the scales category and distribution alone")
            if scale in RANGES:
                low, high = _bounds(table, row, columns, text)
                axes[name] = (Fixed if fixed and low == high else RANGES[scale])(low, high)
            elif text["low"] or text["high"]:
                raise ValueError(f"a {scale} takes values; leave low and high empty")
            else:
                axes[name] = (_category if scale == "category" else distribution)(text["values"])
        except TableError:
            raise
        except (TypeError, ValueError) as error:
            raise table.error(row, f"input {name!r}: {error}") from None
    return Space.of(axes)


def _is_header(names: list[str]) -> bool:
    return any(None not in cells.match(form, names) for form in (COLUMNS, ("name", "values")))


def _text(column: Sequence[str], row: int) -> str:
    is_blank = isinstance(column, Numbers) and math.isnan(column.values[row])
    return "" if is_blank else cells.clean(column[row])


def _warn_of_unread(table: Table, chunk: Chunk, read: set[int | None]) -> None:
    """A column that is not read may have been meant to set the scale."""
    for k, column in enumerate(chunk.columns):
        words = {cells.key(cell) for cell in column} - {""}
        harmless = table.keys[k] in REMARKS and not any(map(_SCALE_WORD.search, words))
        if k not in read and words and not harmless:
            warn(
                f"{table.path}: the column {table.header[k] or k + 1!r} is ignored. Inputs are "
                f"linear unless a column named scale says otherwise ({', '.join(SCALES)})",
                TableWarning,
            )


def _bounds(table: Table, row: int, columns: dict[str, Any], text: dict[str, str]) -> list[float]:
    if not (text["low"] and text["high"]):
        raise ValueError("low and high must both be given")
    pair = columns["low"], columns["high"]
    return [table.number(text[side], row, columns[side], *pair) for side in ("low", "high")]


def _category(text: str) -> Choice:
    values = [part.strip() for part in text.split("|")]
    if len(values) < 2 or not all(values):
        raise ValueError(f"list two or more categories as a|b|c, not {text!r}")
    # Codes such as 007 and 1_0 must come back as they were written.
    if not all(map(_PLAIN_NUMBER.fullmatch, values)):
        return Choice(values)
    numbers = [int(v) if v.lstrip("-").isdigit() else float(v) for v in values]
    return Choice(numbers if all(map(math.isfinite, numbers)) else values)


def distribution(text: str) -> Axis:
    """A call such as ``norm(10, 2)``. It is parsed, never run."""
    try:
        call: Any = ast.parse(text, mode="eval").body
        name, args = call.func.id, [float(ast.literal_eval(arg)) for arg in call.args]
        keywords = {item.arg: float(ast.literal_eval(item.value)) for item in call.keywords}
    except (SyntaxError, AttributeError, ValueError, TypeError):
        raise ValueError(f"write a SciPy distribution as norm(10, 2), not {text!r}") from None
    return named_distribution(name, args, keywords)
