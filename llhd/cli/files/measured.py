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
from llhd.warnings import TableWarning, warn

MOST_ROWS = 10**6
#: What heads the names and the values of a table with a row for each.
NAMES = ("output", "name", "quantity", "variable", "field")
VALUES = ("value", "measured", "measurement", "observed", "mean")
Columns = dict[str, np.ndarray]


def read_measured(
    path: PathLike,
    inputs: Mapping[str, Axis | None],
    outputs: Sequence[str],
    noise: Sequence[str] = (),
    **options: Any,
) -> tuple[Columns, dict[str, str]]:
    """The columns, with NaN for what is missing, and for each output any column of its stds.

    ``outputs`` may hold the stems of series too. ``noise`` has columns that the user has named.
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
    columns = {name: _column(table, chunk, k, inputs.get(name)) for k, name in named.items()}
    measured = {name: k for k, name in named.items() if name in outputs}
    label = None if measured else table.find(*NAMES)
    if label is not None:
        return _widened(table, chunk, label, columns, list(inputs), outputs)
    others = ["" if k in named else name for k, name in enumerate(table.header)]
    stds = {}
    for name, k in measured.items():
        std = cells.std_column(name, others)
        if std is None and len(measured) == 1:
            std = next(filter(lambda own: own is not None, cells.match(cells.STDS, others)), None)
        if std is not None:
            stds[name] = others[std]
            columns[others[std]] = _stds(table, chunk, std, k)
    asked = cells.match(noise, others)
    for k, name in enumerate(others):
        if name not in columns and (k in asked or (name and _holds_numbers(table, chunk, k))):
            is_noise = k in asked and len(measured) == 1
            own = _stds(table, chunk, k, *measured.values()) if is_noise else None
            columns[name] = table.numbers(chunk, k, missing=True) if own is None else own
    return columns, stds


def _stds(table: Table, chunk: Chunk, k: int, values: int) -> np.ndarray:
    """A percentage is of the value beside it, unless that is written as a percentage too."""
    stds = table.numbers(chunk, k, missing=True)
    if isinstance(chunk.columns[k], Numbers):
        return stds
    pairs = zip(chunk.columns[k], chunk.columns[values], strict=True)
    is_relative = ["%" in std and "%" not in value for std, value in pairs]
    return np.where(is_relative, stds * np.abs(table.numbers(chunk, values, missing=True)), stds)


def _holds_numbers(table: Table, chunk: Chunk, k: int) -> bool:
    """A column that only partly does is left out with a warning."""
    texts = chunk.columns[k]
    if table.keys[k] in REMARKS or cells.is_pandas_index(table.header[k]):
        return False
    if isinstance(texts, Numbers):
        return True
    odd = [row for row, c in enumerate(texts) if not (cells.readings(c) or cells.is_failure(c))]
    if odd and any(map(cells.readings, texts)):
        cause = f"the column {table.header[k]!r} is left out, as {texts[odd[0]]!r} is no number"
        warn(f"{table.error(chunk.rows[odd[0]], cause)}; correct it if it matters", TableWarning)
    return not odd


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
    """From a row for each value. Those at one setting share a row, unless they repeat a name.

    A row that gives an input holds for the whole table, or if it changes for the rows below it.
    """
    value = table.find(*VALUES)
    std = table.find(*cells.STDS)
    assert value is not None
    values = table.numbers(chunk, value, missing=True)
    stds = None if std is None else _stds(table, chunk, std, value)
    names = [*outputs, *inputs]
    places = {text: cells.match(names, [text]) for text in set(chunk.columns[label])}
    for row, text in zip(chunk.rows, chunk.columns[label], strict=True):
        if 0 not in places[text]:
            raise table.error(row, f"{text!r} names no output or input; correct it")
    labels = np.array([names[places[text].index(0)] for text in chunk.columns[label]])
    is_output = np.isin(labels, outputs)
    known = dict(columns)
    for name in dict.fromkeys(labels[~is_output].tolist()):
        own = np.flatnonzero(labels == name)
        last = (np.searchsorted(own, np.arange(len(labels)), "right") - 1).clip(0)
        if len(np.unique(values[own])) > 1 and is_output[: own[0]].any():
            cause = f"{name} changes, but the values above this row have none yet"
            raise table.error(chunk.rows[own[0]], f"{cause}; give {name} a column of its own")
        known[name] = values[own[last]]
    rows: dict[tuple[Any, ...], int] = {}
    repeats: dict[tuple[Any, ...], int] = {}
    wide: Columns = {}
    for k in np.flatnonzero(is_output):
        name = str(labels[k])
        setting = tuple(column[k] for column in known.values())
        repeats[name, setting] = repeats.get((name, setting), 0) + 1
        row = rows.setdefault((repeats[name, setting], *setting), len(rows))
        for key, source in ((name, values), (f"std of {name}", stds)):
            if source is not None:
                if key not in wide:
                    wide[key] = np.full(len(values), np.nan)
                wide[key][row] = source[k]
    wide = {name: column[: len(rows)] for name, column in wide.items()}
    wide |= {name: np.array([key[k] for key in rows]) for k, name in enumerate(known, 1)}
    return wide, {name: f"std of {name}" for name in outputs if f"std of {name}" in wide}
