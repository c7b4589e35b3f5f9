"""A table of measurements, as one vector of values and the settings at which they were made."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common import cells
from llhd._common.checks import CPU
from llhd._common.containers import as_tensor, index_of, named_columns, require_same_rows
from llhd.designs.columns import category_number
from llhd.space import Axis, Choice
from llhd.warnings import TableWarning, warn

Columns = dict[str, np.ndarray]
#: Columns of these names number the rows.
COUNTERS = ("run", "id", "index", "row", "no", "number", "sample", "unnamed: 0", "")
_NUMBER = re.compile(r"[\s_\-.:@=(\[]*[+-]?\d[\d.,]*(e[+-]?\d+)?")


class Measurements(NamedTuple):
    """The tensors ``(M,)`` have an entry for each value that is not missing."""

    #: The inputs that were known, and their values ``(rows, c)``.
    controlled: tuple[str, ...]
    settings: Tensor
    row: Tensor
    output: Tensor
    values: Tensor

    def to(self, device: torch.device) -> Measurements:
        return Measurements(self.controlled, *(part.to(device) for part in self[1:]))  # type: ignore[attr-defined]


def stem(name: str) -> str:
    """What the names in a series have in common, as hare in hare_1900."""
    return _NUMBER.sub("", name).strip(" _)]") or "y"


def by_label(values: Any, what: str) -> dict[str, Any] | None:
    """The columns of a table or the entries of one record. None if they have no names."""
    is_record = index_of(values) is not None and values.ndim == 1
    if is_record and all(isinstance(label, str) for label in values.index):
        values = dict(values.items())
    named = named_columns(values._asdict() if hasattr(values, "_asdict") else values, what)
    for column in (named or {}).values():
        require_same_rows(named, column, f"the columns of {what}")
    return named and {str(label): column for label, column in named.items()}


def as_columns(data: Any, outputs: Sequence[str] = (), inputs: Collection[str] = ()) -> Columns:
    """The data as named vectors of one length, with NaN for missing numbers.

    A plain array has a column for each of the ``outputs``. A series may be given under its stem.
    """
    named = by_label(data, "data")
    if named is None:
        named = _spread(data, outputs or ["y"], "data")
    columns: dict[str, Any] = {}
    along: set[int] = set()
    for label, column in named.items():
        series = [name for name in outputs if stem(name) == label]
        if len(series) > 1 and label not in outputs:
            columns |= _spread(column, series, label)
            along |= {len(series)} if np.ndim(columns[series[0]]) == 0 else set()
        else:
            columns[label] = column
    vectors = {name: _vector(column, name) for name, column in columns.items()}
    for name in [name for name, vector in vectors.items() if vector.ndim and len(vector) in along]:
        beside = vectors.pop(name)  # a vector as long as the series, such as its times
        if (beside == beside[0]).all():
            vectors[name] = beside[:1].reshape(())
        elif name in inputs or name in outputs:
            raise ValueError(f"{name} varies along a series, which is one run; give one value")
    lengths = {v.size for name, v in vectors.items() if v.ndim or name in outputs}
    if len(lengths) > 1:
        shown = listed([f"{name} {vector.size}" for name, vector in vectors.items()])
        raise ValueError(f"the columns of data differ in length ({shown}); fill gaps with NaN")
    rows = max(lengths, default=1)
    return {name: np.broadcast_to(vector, rows).copy() for name, vector in vectors.items()}


def as_table(x: Any, names: Sequence[str]) -> Columns:
    """Points, of which a plain array has these columns."""
    return renamed(as_columns(_spread(x, names, "x") if by_label(x, "x") is None else x), names)


def _spread(values: Any, names: Sequence[str], what: str) -> dict[str, Any]:
    table = as_tensor(values, what, CPU).detach().numpy()
    table = table.reshape(-1, 1) if len(names) == 1 and table.ndim < 2 else np.atleast_2d(table)
    if table.ndim != 2 or table.shape[1] != len(names):
        raise ValueError(
            f"{what} has the shape {table.shape}, and the model has {len(names)} such outputs; "
            "give a value for each, with NaN for those not measured, or name the columns"
        )
    return dict(zip(names, table.T if len(table) > 1 else table[0], strict=True))


def _vector(column: Any, name: str) -> np.ndarray:
    try:
        vector = as_tensor(column, name, CPU).detach().numpy()
    except TypeError:
        vector = np.asarray(column, dtype=object)
    vector = vector[:, 0] if vector.ndim == 2 and vector.shape[1] == 1 else vector
    if vector.ndim > 1:
        raise ValueError(f"the column {name} of data has the shape {vector.shape}; give a vector")
    return vector


def by_name(values: Tensor, axes: Mapping[str, Axis | None]) -> dict[str, Any]:
    """A tensor for each column, with a category's place turned into its value or its text."""
    columns: dict[str, Any] = {}
    for (name, axis), column in zip(axes.items(), values.T.contiguous(), strict=True):
        columns[name] = column
        if isinstance(axis, Choice):
            chosen = np.array(axis.values)[column.long().cpu().numpy()]
            columns[name] = column.new_tensor(chosen) if axis.numeric else chosen
    return columns


def renamed(columns: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """The columns under the model's names, where only case, spaces or a unit differ."""
    labels = list(columns)
    for name, place in zip(names, cells.match(names, labels), strict=True):
        if place is not None:
            labels[place] = name
    return dict(zip(labels, columns.values(), strict=True))


def warn_of_unused(
    columns: Columns, used: Collection[str], absent: Sequence[str], strict: bool
) -> None:
    """Warn of unused columns. A misspelt input would otherwise be inferred without notice."""
    for label, column in columns.items():
        if label in used or column.dtype == object or cells.key(label) in COUNTERS:
            continue
        alike = difflib.get_close_matches(label, absent, 1, 0.75)
        if alike or strict:
            hint = f"did you mean {alike[0]}?" if alike else "rename or drop it"
            warn(
                f"the column {label!r} names no input or output and is left out; {hint}",
                TableWarning,
            )


def read_measurements(
    columns: Columns, inputs: Mapping[str, Axis | None], outputs: Sequence[str]
) -> Measurements:
    measured = [k for k, name in enumerate(outputs) if name in columns]
    if not measured:
        raise ValueError(
            f"data has the columns {listed(list(columns))}, and none names an output "
            f"({listed(outputs)}); rename them"
        )
    table = np.stack([_numbers(columns[outputs[k]], outputs[k]) for k in measured])
    place, row = np.nonzero(~np.isnan(table))
    if not len(row):
        raise ValueError("every measurement is missing; give at least one")
    controlled = tuple(name for name in inputs if name in columns)
    is_used = ~np.isnan(table).all(0)
    settings = read_settings({name: columns[name] for name in controlled}, inputs, is_used)
    vectors = row, np.array(measured)[place], table[place, row]
    return Measurements(controlled, settings, *map(torch.from_numpy, vectors))


def read_settings(
    columns: Columns, inputs: Mapping[str, Axis | None], is_used: np.ndarray
) -> Tensor:
    """``(rows, c)``. A row that is not used takes the setting of one that is."""
    settings = np.zeros((len(is_used), len(columns)))
    for k, (name, column) in enumerate(columns.items()):
        axis = inputs[name]
        if isinstance(axis, Choice):
            given = column.tolist() if axis.numeric else map(str, column)
            settings[:, k] = [category_number(axis, cell) for cell in given]
        else:
            settings[:, k] = _numbers(column, name)
        for row in np.flatnonzero(np.isnan(settings[:, k]) & is_used):
            choices = f"choose from {listed(axis.values)}" if isinstance(axis, Choice) else ""
            raise ValueError(
                f"{name} is {column[row]} in row {row}; {choices or 'fill it in, or drop the row'}"
            )
    settings[~is_used] = settings[is_used][:1]
    return torch.from_numpy(settings)


def _numbers(column: np.ndarray, name: str) -> np.ndarray:
    numbers = np.empty(len(column))
    for row, cell in enumerate(column.tolist()):
        try:
            is_text = isinstance(cell, str)
            numbers[row] = cells.number(cell, None, ".") if is_text else _as_float(cell)
        except (TypeError, ValueError):
            numbers[row] = np.inf
        if np.isinf(numbers[row]):
            raise ValueError(f"{name} is {cell!r} in row {row}; give a number, or NaN if missing")
    return numbers


def _as_float(cell: Any) -> float:
    return np.nan if cell is None else float(cell)


def listed(names: Sequence[Any]) -> str:
    shown = [*names[:7], "…", names[-1]] if len(names) > 9 else names
    return ", ".join(map(str, shown)) or "(none)"
