"""The inputs' kinds, ranges and scales, as the runs themselves show them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from llhd._common.containers import (
    Table,
    as_tensor,
    default_names,
    named_columns,
    numbered_labels,
    on_host,
    require_dense,
)
from llhd.space import Axis, Choice, Fixed, Integer, Log, Range, Space, is_label
from llhd.warnings import TableWarning, warn

#: A positive input over at least this ratio is logarithmic if that spreads its values more evenly.
LOG_RATIO = 10.0
#: Whole numbers make an integer input if there are this many distinct ones, or two are adjacent.
MANY_WHOLE = 12


def space_of(tables: Sequence[Table]) -> Space:
    """The space that one or more tables of runs with the same columns span."""
    first, *others = map(_columns, tables)
    axes = {}
    for place, (name, column) in enumerate(first.items()):
        parts = [column]
        for other in others:
            if name in other:
                parts.append(other[name])
            elif tuple(other) == default_names(len(first)):
                parts.append(list(other.values())[place])
        axes[name] = _axis(name, parts)
    return Space.of(axes)


def widened(space: Space, points: np.ndarray) -> Space:
    """The space with the same kinds of input, widened to hold ``points`` ``(n, d)``."""
    axes = []
    for axis, column in zip(space.axes, points.T, strict=True):
        if isinstance(axis, Range):
            low = min(axis.low, column.min())
            high = max(axis.high, column.max())
            fits = {Fixed: low == high, Log: low > 0, Integer: _is_whole(column), Range: True}
            axis = (type(axis) if fits[type(axis)] else Range)(low, high)
        axes.append(axis)
    return Space(space.names, tuple(axes))


def in_words(axis: Axis) -> str:
    if isinstance(axis, Choice):
        return f"the categories {', '.join(map(str, axis.values))}"
    if isinstance(axis, Fixed):
        return f"fixed at {axis.low:g}"
    if not isinstance(axis, Range):
        return "a distribution"
    kind = {Range: "continuous", Log: "on a log scale", Integer: "whole numbers"}[type(axis)]
    return f"{kind}, from {axis.low:.6g} to {axis.high:.6g}"


def _columns(table: Any) -> dict[str, Any]:
    require_dense(table, "x")
    named = named_columns(table, "x")
    if named is not None and not numbered_labels(table):
        return named
    if named is not None:
        columns = list(named.values())
    elif hasattr(table, "iloc") and np.ndim(table) == 2:
        columns = [column for _, column in table.items()]
    else:
        rows = on_host(table)
        array: Any = np.ma.asarray(rows, dtype=None if hasattr(rows, "dtype") else object)
        if array.ndim not in (1, 2) or not array.size:
            cause = f"x must have shape (runs, inputs), not {array.shape}"
            if array.shape[1:] == (0,):
                cause += f": 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
            raise ValueError(cause)
        columns = list(array.reshape(len(array), -1).T)
    return dict(zip(default_names(len(columns)), columns, strict=True))


def _axis(name: str, parts: list[Any]) -> Axis:
    cells = (
        []
        if _is_numeric(parts[0])
        else [cell for part in parts for cell in np.asarray(part, object).ravel()]
    )
    if any(isinstance(cell, str) for cell in cells):
        return _categories(name, cells)
    values = np.concatenate(
        [as_tensor(part, f"input {name!r}").numpy(force=True).ravel() for part in parts]
    )
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise ValueError(f"input {name!r} has no finite value in row {row} (NaN or inf); remove it")
    if not len(values):
        raise ValueError("x has no rows; give the runs")
    levels = np.unique(values)
    if str(getattr(parts[0], "dtype", "")) == "category":
        return Choice(levels.tolist())
    return numeric_axis(levels)


def numeric_axis(levels: np.ndarray) -> Axis:
    """The kind and range of an input, from its distinct values in ascending order."""
    low = levels[0]
    high = levels[-1]
    if low == high:
        return Fixed(low, high)
    spans_decades = low > 0 and high >= LOG_RATIO * low and len(levels) > 2
    if spans_decades and 2 * _unevenness(np.log(levels)) < _unevenness(levels):
        return Log(low, high)
    if _is_whole(levels) and (
        len(levels) >= MANY_WHOLE or len(levels) > 2 and np.diff(levels).min() == 1
    ):
        return Integer(low, high)
    return Range(low, high)


def _is_numeric(column: Any) -> bool:
    return hasattr(column, "is_cuda") or np.asarray(column).dtype.kind in "biuf"


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all() and np.abs(values).max() < 2**52)


def _unevenness(levels: np.ndarray) -> float:
    """The mean gap to levels that are evenly spaced."""
    shares = (levels - levels[0]) / (levels[-1] - levels[0])
    return float(np.abs(shares - np.linspace(0, 1, len(levels))).mean())


def _categories(name: str, cells: list[Any]) -> Choice:
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            raise ValueError(
                f"input {name!r} holds text, but {cell!r} in row {row}; give it numbers alone, or "
                "a category in every row"
            )
    values = sorted(set(map(str, cells)))
    if is_label(len(values), len(cells)):
        raise ValueError(
            f"input {name!r} has {len(values)} different texts in {len(cells)} runs, such as "
            f"{values[0]!r}; drop it if it labels the runs, or convert it to numbers"
        )
    alike = Counter(value.strip().casefold() for value in values)
    if twins := [value for value in values if alike[value.strip().casefold()] > 1]:
        warn(
            f"input {name!r} has the separate categories {', '.join(map(repr, twins[:6]))}, which "
            "differ in case or spaces alone; spell them alike if they are one",
            TableWarning,
        )
    return Choice(values)
