"""A file of measurements, with a column for each quantity or a row for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from llhd._common import cells
from llhd._storage.atomic import PathLike
from llhd.cli.files.inputs import REMARKS
from llhd.cli.files.points import read_input
from llhd.cli.files.sources import MissingColumns, Numbers, TableError
from llhd.cli.files.tables import Chunk, Table
from llhd.space import Axis, Choice

MOST_ROWS = 10**6
#: What heads the names, the values and the standard deviations of a table with a row for each.
NAMES = ("output", "name", "quantity", "variable", "field")
VALUES = ("value", "measured", "measurement", "observed", "mean")
STDS = ("std", "sd", "sigma", "noise", "error", "err", "uncertainty")
Columns = dict[str, np.ndarray]


def read_measured(
    path: PathLike, inputs: Mapping[str, Axis | None], outputs: Sequence[str], **options: Any
) -> tuple[Columns, dict[str, str]]:
    """The columns, with NaN for what is missing, and for each output any column of its stds.

    ``outputs`` may hold the stems of series too.
    """

    def is_header(names: list[str]) -> bool:
        keys = set(map(cells.key, names))
        is_long = not keys.isdisjoint(NAMES) and not keys.isdisjoint(VALUES)
        return is_long or any(k is not None for k in cells.match(outputs, names))

    try:
        table = Table(path, outputs, is_header=is_header, **options)
    except MissingColumns:
        shown = ", ".join(outputs[:8])
        raise TableError(
            f"{path}: found no column that names an output ({shown}), nor the columns output and "
            "value; rename the columns"
        ) from None
    if not table.named:
        raise table.error(0, f"its columns have no names; add a header with {outputs[0]}")
    if len(table.header) > 1 and all(map(cells.is_number, table.header[1:])):
        raise table.error(table.header_row, "add a header above it, such as output,value")
    chunk = table.read(MOST_ROWS)
    found = cells.match([*outputs, *inputs], table.header)
    named = {k: name for name, k in zip([*outputs, *inputs], found, strict=True) if k is not None}
    is_long = not set(named.values()) & set(outputs)
    label = table.find(*NAMES) if is_long else None
    columns = {}
    for k, name in enumerate(table.header):
        if k in named or (k != label and _holds_numbers(table, chunk, k)):
            columns[named.get(k, name)] = _column(table, chunk, k, inputs.get(named.get(k, "")))
    if label is not None:
        return _widened(table, chunk, label, columns, list(inputs), outputs)
    measured = [name for name in outputs if name in columns]
    others = {
        cells.key(name).replace(" ", "_"): name for name in columns if name not in named.values()
    }
    stds = {}
    for name in measured:
        own = cells.key(name).replace(" ", "_")
        forms = [form for word in STDS for form in (f"{own}_{word}", f"{word}_{own}")]
        forms += STDS * (len(measured) == 1)
        if form := next((form for form in forms if form in others), None):
            stds[name] = others[form]
    return columns, stds


def _holds_numbers(table: Table, chunk: Chunk, k: int) -> bool:
    texts = chunk.columns[k]
    if not table.keys[k] or table.keys[k] in REMARKS:
        return False
    return isinstance(texts, Numbers) or all(
        cells.readings(c) or cells.is_failure(c) for c in texts
    )


def _column(table: Table, chunk: Chunk, k: int, axis: Axis | None) -> np.ndarray:
    if isinstance(axis, Choice):
        return np.array(axis.values)[read_input(table, chunk, k, axis).astype(int)]
    return (
        table.numbers(chunk, k, missing=True) if axis is None else read_input(table, chunk, k, axis)
    )


def _widened(
    table: Table,
    chunk: Chunk,
    label: int,
    columns: Columns,
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> tuple[Columns, dict[str, str]]:
    """From a row for each value. Those at one setting share a row, unless they repeat a name."""
    value = table.find(*VALUES)
    std = table.find(*STDS)
    assert value is not None
    values = table.numbers(chunk, value, missing=True)
    stds = None if std is None else table.numbers(chunk, std, missing=True)
    known = {name: column for name, column in columns.items() if name in inputs}
    constants = {}
    rows: dict[tuple[Any, ...], int] = {}
    repeats: dict[tuple[Any, ...], int] = {}
    wide: Columns = {}
    names = [*outputs, *inputs]
    places = {text: cells.match(names, [text]) for text in set(chunk.columns[label])}
    for k, text in enumerate(chunk.columns[label]):
        if 0 not in places[text]:
            raise table.error(chunk.rows[k], f"{text!r} names no output or input; correct it")
        name = names[places[text].index(0)]
        if name in inputs:
            constants[name] = values[k]
            continue
        setting = tuple(column[k] for column in known.values())
        repeats[name, setting] = repeats.get((name, setting), 0) + 1
        row = rows.setdefault((repeats[name, setting], *setting), len(rows))
        wide.setdefault(name, np.full(len(values), np.nan))[row] = values[k]
        if stds is not None:
            wide.setdefault(f"std of {name}", np.full(len(values), np.nan))[row] = stds[k]
    wide = {name: column[: len(rows)] for name, column in wide.items()}
    wide |= {name: np.array([key[k] for key in rows]) for k, name in enumerate(known, 1)}
    wide |= {name: np.full(len(rows), constant) for name, constant in constants.items()}
    return wide, {name: f"std of {name}" for name in outputs if f"std of {name}" in wide}
