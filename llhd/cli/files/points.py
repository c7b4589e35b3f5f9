"""The inputs' columns of a table, as numbers. A category counts by its place in the list."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from llhd.cli.files.sources import Numbers
from llhd.cli.files.tables import Chunk, Table
from llhd.designs.columns import category_number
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
