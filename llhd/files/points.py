"""The inputs' columns of a table, as numbers. A category counts by its place in the list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from llhd.files import cells
from llhd.files.sources import Numbers
from llhd.files.tables import Chunk, Table
from llhd.space import Axis, Choice, Range, Space


def input_columns(table: Table, space: Space) -> list[int]:
    """By their names, or in a table of the inputs alone by their order."""
    if table.named:
        return table.columns_of(space.names)
    first = len(table.header) - space.d
    if first != 0 and not (first == 1 and table.counts_rows):
        raise table.error(
            0,
            f"it has {len(table.header)} columns without names; name them, or give a column for "
            f"each of {', '.join(space.names)}",
        )
    table.name_columns(["run"] * first + list(space.names))
    table.warn_of_order(table.header)
    return list(range(first, len(table.header)))


def read_points(table: Table, chunk: Chunk, columns: Sequence[int], space: Space) -> np.ndarray:
    pairs = zip(columns, space.axes, strict=True)
    return np.stack([read_input(table, chunk, *pair) for pair in pairs], 1)


def read_input(table: Table, chunk: Chunk, column: int, axis: Axis) -> np.ndarray:
    if not isinstance(axis, Choice):
        values = table.numbers(chunk, column)
        _require_clear_percent(table, chunk, column, axis, values)
        return values
    texts = chunk.columns[column]
    given = table.numbers(chunk, column).tolist() if axis.numeric else texts
    found = {cell: category_number(axis, cell) for cell in set(given)}
    values = np.array([found[cell] for cell in given], dtype=np.float64)
    if np.isnan(values).any():
        k, listed = int(np.isnan(values).argmax()), ", ".join(map(str, axis.values))
        cause = f"{table.header[column]} is {texts[k]!r}; choose from {listed}"
        raise table.error(chunk.rows[k], cause)
    return values


def _require_clear_percent(
    table: Table, chunk: Chunk, column: int, axis: Axis, values: np.ndarray
) -> None:
    """45% is 0.45, but for an input from 0 to 100 it may mean 45."""
    texts = chunk.columns[column]
    if isinstance(texts, Numbers) or not isinstance(axis, Range) or axis.high <= 1:
        return
    if "%" in "".join(texts):
        rows = [k for k, cell in enumerate(texts) if cell.rstrip().endswith("%")]
        if rows and all(axis.low <= 100 * values[k] <= axis.high for k in rows):
            raise table.error(
                chunk.rows[rows[0]],
                f"{table.header[column]} is {texts[rows[0]]!r}, which is {values[rows[0]]:g}, but "
                f"its bounds are {axis.low:g} and {axis.high:g}; leave the % signs out",
            )


def category_number(axis: Choice, cell: str | float) -> float:
    """NaN if there is none. Case and spacing count only where they tell categories apart."""
    if isinstance(cell, str):
        exact = [k for k, value in enumerate(axis.values) if value == cells.clean(cell)]
        alike = exact or [k for k, v in enumerate(axis.values) if cells.key(v) == cells.key(cell)]
        if not alike and (read := set(cells.readings(cell).values())):
            # A spreadsheet turns the code 01 into 1.
            alike = [k for k, v in enumerate(axis.values) if read & {*cells.readings(v).values()}]
    else:
        gaps = np.abs(np.array(axis.values, dtype=np.float64) - cell)
        alike = [int(gaps.argmin())] if gaps.min() <= 1.2e-7 * abs(cell) else []
    return alike[0] if len(alike) == 1 else np.nan


def as_numbers(space: Space, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """``(n, d)`` from a design's table."""
    parts = []
    for name, axis in zip(space.names, space.axes, strict=True):
        part = columns[name]
        if isinstance(axis, Choice):
            order = np.argsort(np.array(axis.values))
            part = order[np.searchsorted(np.array(axis.values), part, sorter=order)]
        parts.append(part.astype(np.float64))
    return np.stack(parts, 1)


def as_columns(space: Space, numbers: np.ndarray) -> dict[str, np.ndarray]:
    """The reverse of ``as_numbers``."""
    return {
        name: np.array(axis.values)[part.astype(np.int64)] if isinstance(axis, Choice) else part
        for name, axis, part in zip(space.names, space.axes, numbers.T, strict=True)
    }
