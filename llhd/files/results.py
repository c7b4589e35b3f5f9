"""results.csv: matching a simulator's outputs to the runs of a plan."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from llhd._containers import default_output_names
from llhd.files import cells
from llhd.files.atomic import PathLike
from llhd.files.inputs import RESERVED
from llhd.files.plans import Plan
from llhd.files.points import as_columns, as_numbers, read_input
from llhd.files.sources import TableError
from llhd.files.tables import Table
from llhd.space import Choice, Integer, Space

MAX_RUNS = 20_000_000


class Results(NamedTuple):
    names: list[str]
    #: ``(runs, k)``: the plan's runs and then the extra ones. NaN if one failed or has no row.
    y: np.ndarray
    #: Which runs of the plan have no row.
    absent: np.ndarray
    #: The inputs of the rows that no plan asked for, as ``points.read_input`` gives them.
    extra: np.ndarray

    @property
    def missing(self) -> int:
        return int(self.absent.sum())

    @property
    def failed(self) -> int:
        return int(np.isnan(self.y).any(1).sum()) - self.missing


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
    path: PathLike, plan: Plan | Space, outputs: Sequence[str] | None = None, **options: Any
) -> Results:
    """Rows are matched to a plan by ``run``, or else by their inputs. A space has no runs."""
    space, runs = (plan, 0) if isinstance(plan, Space) else (plan.space, len(plan))
    if runs > MAX_RUNS:
        raise ValueError(f"the plan has {runs:,} runs; the limit for files is {MAX_RUNS:,}")
    if Path(path).suffix.lower() == ".npy":
        return _from_array(path, space, runs, outputs)

    needed = {cells.key(name) for name in space.names}
    wanted = f"all of {', '.join(space.names)}"
    table = Table(
        path,
        lambda keys: len(keys) > 1 and (needed <= set(keys) or (runs > 0 and "run" in keys)),
        f"header with the column run, or with {wanted}," if runs else f"header with {wanted}",
        **options,
    )
    present = {k: c for k, name in enumerate(space.names) if (c := table.find(name)) is not None}
    run_column = table.find("run") if runs and "run" not in needed else None
    if next(table.chunks(1), None) is None:
        raise table.error(table.header_row, "there is no row under the header; add the results")
    chosen = _output_columns(table, needed, outputs)
    parts = []
    for chunk in table.chunks(2**16):
        rows, x = np.array(chunk.rows, dtype=np.int64), np.full((len(chunk.rows), space.d), np.nan)
        for k, column in present.items():
            x[:, k] = read_input(table, chunk, column, space.axes[k])
        numbers = rows if run_column is None else table.numbers(chunk, run_column, missing=True)
        values = np.stack([table.numbers(chunk, c, missing=True) for c in chosen], 1)
        parts.append((rows, numbers, x, values))
    row, run, x, found = map(np.concatenate, zip(*parts, strict=True))

    index = np.full(len(row), -1, dtype=np.int64)
    if not isinstance(plan, Space):
        index = _runs_of(table, plan, row, None if run_column is None else run, x, found)
    names, planned = [table.header[column] for column in chosen], index >= 0
    y = _collect(table, row[planned], index[planned], found[planned], names, runs)
    absent = ~np.isin(np.arange(runs), index)
    return Results(names, np.vstack([y, found[~planned]]), absent, x[~planned])


def with_more(results: Results, path: PathLike, plan: Plan | Space, **options: Any) -> Results:
    """With the rows of another file. They may be extra runs, or runs of the plan made again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no row is a run of this plan")
        more = read_results(path, plan, results.names, **options)
    runs = len(results.absent)
    old, new = results.y[:runs], more.y[:runs]
    clashes = np.argwhere((old != new) & ~np.isnan(old + new))
    if len(clashes):
        run, output = clashes[0]
        raise TableError(
            f"{path}: run {run + 1} has another {results.names[output]} in an earlier file; delete "
            "one of them, or clear one's run number to count it as a repeat"
        )
    y = np.vstack([np.where(np.isnan(old), new, old), results.y[runs:], more.y[runs:]])
    extra = np.vstack([results.extra, more.extra])
    return Results(results.names, y, results.absent & more.absent, extra)


def _from_array(path: PathLike, space: Space, runs: int, outputs: Sequence[str] | None) -> Results:
    """For a plan the outputs in its order, and otherwise the inputs followed by the outputs."""
    y, extra = read_array(path), np.empty((0, space.d))
    if runs and len(y) != runs:
        raise TableError(f"{path} has {len(y)} rows and the plan {runs}; give one per run")
    if not runs:
        if y.shape[1] <= space.d or any(isinstance(axis, Choice) for axis in space.axes):
            raise TableError(
                f"{path} must hold {space.d} numeric inputs and then the outputs; or give a table"
            )
        extra, y = y[:, : space.d], y[:, space.d :]
    names = list(outputs or default_output_names(y.shape[1]))
    return Results(names, y, np.zeros(runs, bool), extra)


def _runs_of(
    table: Table, plan: Plan, row: np.ndarray, run: np.ndarray | None, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Each row's run of the plan, counted from 0, or −1 if the plan did not ask for it."""
    space, slack = plan.space, np.zeros_like(x)
    planned = as_numbers(space, plan.table())
    for k, axis in enumerate(space.axes):
        if not isinstance(axis, (Integer, Choice)) and not np.isnan(x[0, k]):
            slack[:, k] = _rounding(x[:, k])
    if run is None:
        index = _match(table, row, x, slack, planned)
        # The same inputs with other outputs are a repeat of a noisy simulator.
        whole = np.flatnonzero((index >= 0) & ~np.isnan(y).any(1))
        _, first, place = np.unique(index[whole], return_index=True, return_inverse=True)
        index[whole[(y[whole] != y[whole[first[place]]]).any(1)]] = -1
    else:
        known = (run == run.round()) & (run >= 1) & (run <= len(plan))
        index = np.where(known, run, 0).astype(np.int64) - 1
        if np.isnan(x[~known]).any():
            raise table.error(
                row[~known][0],
                f"run {run[~known][0]:g} is not in the plan; use 1 to {len(plan)}, or add a "
                "column for every input",
            )
        wrong = np.argwhere((np.abs(x - planned[index]) > slack) & known[:, None])
        if len(wrong):
            k, j = wrong[0]
            name = space.names[j]
            given, asked = (as_columns(space, p[None])[name][0] for p in (x[k], planned[index[k]]))
            raise table.error(
                row[k],
                f"{name} is {given}, but run {index[k] + 1} of the plan has {asked}; check the row "
                "and the plan, or clear the row's run number to use it as it stands",
            )
    if (index < 0).all():
        warnings.warn(f"{table.path}: no row is a run of this plan; check the plan", stacklevel=3)
    return index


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
    best = near[np.arange(len(x)), fits.argmax(1)]
    # Whole numbers and categories can make two runs the same point, and then either will do.
    unclear = np.zeros(len(x), bool)
    for rank in range(near.shape[1]):
        unclear |= fits[:, rank] & (planned[near[:, rank]] != planned[best]).any(1)
    if unclear.any():
        k = int(unclear.argmax())
        both = " and ".join(str(run + 1) for run in near[k, fits[k]])
        raise table.error(row[k], f"the inputs fit runs {both}; keep the run column or more digits")
    return np.where(fits.any(1), best, -1)


def _collect(
    table: Table, row: np.ndarray, index: np.ndarray, found: np.ndarray, names: list[str], runs: int
) -> np.ndarray:
    """A run may repeat with the same outputs, or after it failed."""
    y = np.full((runs, len(names)), np.nan)
    for j, name in enumerate(names):
        usable = np.flatnonzero(~np.isnan(found[:, j]))
        first = usable[np.unique(index[usable], return_index=True)[1]]
        y[index[first], j] = found[first, j]
        clashes = usable[found[usable, j] != y[index[usable], j]]
        if len(clashes):
            k = clashes[0]
            other = row[first[index[first] == index[k]]][0]
            raise table.error(
                row[k],
                f"run {index[k] + 1} has another {name} in row {other}; delete one of them, or "
                "clear one's run number to count it as a repeat",
            )
    return y
