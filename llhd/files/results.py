"""results.csv: matching a simulator's outputs to the runs of a plan."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from llhd.files import cells
from llhd.files.atomic import PathLike
from llhd.files.inputs import RESERVED
from llhd.files.plans import Plan
from llhd.files.sources import TableError
from llhd.files.tables import Table
from llhd.space import Integer

MAX_RUNS = 20_000_000


class Results(NamedTuple):
    names: list[str]
    #: ``(runs, k)``, with NaN for a run that failed or has no row.
    y: np.ndarray
    missing: int
    failed: int


def read_array(path: PathLike) -> np.ndarray:
    """A .npy file of real numbers as ``(n, k)``. Nothing is unpickled."""
    with open(path, "rb") as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError, SyntaxError, MemoryError):
            raise TableError(f"{path} is not a whole .npy file of numbers; save it again") from None
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise TableError(f"{path} must hold real numbers, one row per point")
    return array.reshape(len(array), -1).astype(np.float64)


def read_results(
    path: PathLike, plan: Plan, outputs: Sequence[str] | None = None, **options: Any
) -> Results:
    """The outputs in the plan's order. Rows are matched by ``run``, or else by their inputs."""
    if len(plan) > MAX_RUNS:
        raise ValueError(f"the plan has {len(plan):,} runs; the limit for files is {MAX_RUNS:,}")
    if Path(path).suffix.lower() == ".npy":
        y = read_array(path)
        if len(y) != len(plan):
            raise TableError(f"{path} has {len(y)} rows and the plan {len(plan)}; give one per run")
        names = outputs or (["y"] if y.shape[1] == 1 else [f"y{k + 1}" for k in range(y.shape[1])])
        return Results(list(names), y, 0, int(np.isnan(y).any(1).sum()))

    needed = {cells.key(name) for name in plan.space.names}
    table = Table(
        path,
        lambda keys: len(keys) > 1 and ("run" in keys or needed <= set(keys)),
        f"header with the column run, or with all of {', '.join(plan.space.names)},",
        **options,
    )
    present = {
        k: c for k, name in enumerate(plan.space.names) if (c := table.find(name)) is not None
    }
    run_column = table.find("run") if "run" not in needed else None
    if next(table.chunks(1), None) is None:
        raise table.error(table.header_row, "there is no row under the header; add the results")
    chosen = _output_columns(table, needed, outputs)
    rows, runs, inputs, values = [], [], [], []
    for chunk in table.chunks(2**16):
        rows.append(np.array(chunk.rows))
        runs.append(rows[-1] if run_column is None else table.numbers(chunk, run_column))
        given = [table.numbers(chunk, column) for column in present.values()]
        inputs.append(np.array(given).reshape(len(present), len(chunk.rows)).T)
        values.append(np.stack([table.numbers(chunk, c, missing=True) for c in chosen], 1))
    row, run, x, found = map(np.concatenate, (rows, runs, inputs, values))

    planned = plan.points().numpy()[:, list(present)]
    slack = np.zeros_like(x)
    for j, k in enumerate(present):
        slack[:, j] = 0 if isinstance(plan.space.axes[k], Integer) else _rounding(x[:, j])
    if run_column is None:
        index = _match(table, row, x, slack, planned)
    else:
        for k in np.flatnonzero((run != run.round()) | (run < 1) | (run > len(plan)))[:1]:
            raise table.error(row[k], f"run {run[k]:g} is not in the plan; use 1 to {len(plan)}")
        index = run.astype(np.int64) - 1
        for k, j in np.argwhere(np.abs(x - planned[index]) > slack)[:1]:
            raise table.error(
                row[k],
                f"{plan.space.names[list(present)[j]]} is {x[k, j]:.12g}, but run {index[k] + 1} "
                f"of the plan has {planned[index[k], j]:.12g}; check the row, and the plan",
            )
    names = [table.header[column] for column in chosen]
    y = _collect(table, row, index, found, names, len(plan))
    listed = np.unique(index)
    return Results(names, y, len(plan) - len(listed), int(np.isnan(y[listed]).any(1).sum()))


def _output_columns(table: Table, inputs: set[str], outputs: Sequence[str] | None) -> list[int]:
    others = [k for k, key in enumerate(table.keys) if key and key not in (*inputs, *RESERVED)]
    listed = ", ".join(table.header[k] for k in others) or "none"
    if outputs:
        for name in outputs:
            if table.find(name) not in others:
                raise table.error(table.header_row, f"no output {name!r}; the outputs are {listed}")
        return [table.keys.index(cells.key(name)) for name in outputs]
    chosen = table.numeric(others)
    if not chosen:
        raise table.error(table.header_row, "no output column holds a number; add the results")
    return chosen


def _rounding(x: np.ndarray) -> np.ndarray:
    """How far each number may lie from what it was rounded from.

    That is half a unit of its last digit. A number that is short by chance, or was typed over,
    is held to the decimals or significant digits that are usual in its column.
    """
    size = np.abs(x)
    lead = np.floor(np.log10(np.where(size > 0, size, 1)))
    digits = np.full(len(x), 15.0)
    for count in range(14, 0, -1):
        scaled = size * 10.0 ** (count - 1 - lead)
        digits[np.abs(scaled - scaled.round()) <= 1e-15 * scaled] = count
    last = lead - digits + 1
    usual = np.maximum(np.floor(np.median(last)), lead - np.ceil(np.median(digits)) + 1)
    place = np.where(size > 0, np.minimum(last, np.maximum(usual, lead - 4)), np.median(last))
    # The second term allows for a simulator that works in float32.
    return 0.5001 * 10.0**place + 1.2e-7 * size


def _match(
    table: Table, row: np.ndarray, x: np.ndarray, slack: np.ndarray, planned: np.ndarray
) -> np.ndarray:
    from scipy.spatial import KDTree

    unit = np.maximum(slack.max(0), 1e-9 * np.abs(planned).max(0) + 1e-300)
    ranks = list(range(1, min(4, len(planned)) + 1))
    distance, near = KDTree(planned / unit).query(x / unit, ranks, p=np.inf, distance_upper_bound=2)
    near = np.minimum(near, len(planned) - 1)
    fits = np.isfinite(distance)
    for k in range(x.shape[1]):
        fits &= np.abs(planned[near, k] - x[:, k, None]) <= slack[:, k, None]
    for k in np.flatnonzero(fits.sum(1) != 1)[:1]:
        if not fits[k].any():
            raise table.error(row[k], "the inputs match no run; check the row, and the plan")
        both = " and ".join(str(run + 1) for run in near[k, fits[k]])
        raise table.error(row[k], f"the inputs fit runs {both}; keep the run column or more digits")
    return near[np.arange(len(x)), fits.argmax(1)]


def _collect(
    table: Table, row: np.ndarray, index: np.ndarray, found: np.ndarray, names: list[str], runs: int
) -> np.ndarray:
    """A run may repeat with the same outputs, or after it failed."""
    y = np.full((runs, len(names)), np.nan)
    for j, name in enumerate(names):
        usable = np.flatnonzero(~np.isnan(found[:, j]))
        first = usable[np.unique(index[usable], return_index=True)[1]]
        y[index[first], j] = found[first, j]
        for k in usable[found[usable, j] != y[index[usable], j]][:1]:
            other = row[first[index[first] == index[k]]][0]
            raise table.error(
                row[k], f"run {index[k] + 1} has another {name} in row {other}; delete one of them"
            )
    return y
