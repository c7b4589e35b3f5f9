"""Points as named columns and as one array of numbers, in which a category is its index."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from llhd._common import cells
from llhd.space import Choice, Space


def category_number(axis: Choice, cell: str | float) -> float:
    """The index of the cell's category, or NaN. An exact match wins over one in another case."""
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
