"""results.csv: matching a simulator's outputs to the runs of a plan."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from llhd._common import cells
from llhd._common.sentinels import is_mark, sentinels
from llhd._storage.atomic import PathLike
from llhd._storage.plans import Plan
from llhd.cli.files.points import read_input
from llhd.cli.files.results import matching
from llhd.cli.files.results.columns import Columns, by_name, by_place
from llhd.cli.files.sources import MissingColumns, TableError
from llhd.cli.files.tables import SAMPLE_ROWS, Table
from llhd.space import Space
from llhd.warnings import SuspectValueWarning, TableWarning, UnmatchedRunsWarning, warn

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


def read_results(
    path: PathLike,
    plan: Plan | Space,
    outputs: Sequence[str] | None = None,
    failed: Sequence[str] | None = None,
    limits: Mapping[str, Sequence[float]] | None = None,
    **options: Any,
) -> Results:
    """Rows are matched to a plan by ``run``, by their inputs, or else by their order.

    A space has no runs. ``failed`` lists the words and numbers that mark a failed run.
    ``limits`` has the least and the most that some columns may hold.
    """
    space, runs = (plan, 0) if isinstance(plan, Space) else (plan.space, len(plan))
    if runs > MAX_RUNS:
        raise ValueError(f"the plan has {runs:,} runs; the limit for files is {MAX_RUNS:,}")
    table = _table(path, plan, options)
    if table.sample is None:
        raise table.error(table.header_row, "there is no row under the header; add the results")
    if table.named:
        columns = by_name(table, space, runs > 0, outputs)
    else:
        columns = by_place(table, plan, outputs)
    names = columns.output_names
    row, run, x, found = _read(table, columns, space, failed or ())
    if failed is None:
        _clear_sentinels(table, found, names)
    _require_limits(table, row, found, names, limits or {})

    index = np.full(len(row), -1, dtype=np.int64)
    if not isinstance(plan, Space):
        if columns.in_plan_order:
            index = _in_order(table, len(row), runs)
        else:
            index = matching.runs_of(table, plan, row, run, x, found)
        if outputs is None and None in columns.inputs:
            _warn_of_misnamed_inputs(table, plan, columns, found)
    planned = index >= 0
    y = matching.collect(table, row[planned], index[planned], found[planned], names, runs)
    absent = ~np.isin(np.arange(runs), index)
    return Results(names, np.vstack([y, found[~planned]]), absent, x[~planned])


def with_more(results: Results, path: PathLike, plan: Plan | Space, **options: Any) -> Results:
    """With the rows of another file. They may be extra runs, or runs of the plan made again."""
    with warnings.catch_warnings(action="ignore", category=UnmatchedRunsWarning):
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


def _table(path: PathLike, plan: Plan | Space, options: dict[str, Any]) -> Table:
    if isinstance(plan, Space):
        return Table(path, plan.names, **options)
    names = plan.space.names

    def is_header(header: list[str]) -> bool:
        has_run = cells.match(["run"], header) != [None]
        return len(header) > 1 and (has_run or None not in cells.match(names, header))

    try:
        return Table(path, names, is_header=is_header, **options)
    except MissingColumns as error:
        with contextlib.suppress(TableError):
            table = Table(path, **options)
            if _holds_outputs_alone(table, plan):
                return table
        raise MissingColumns(f"{error}, or add the column run") from None


def _holds_outputs_alone(table: Table, plan: Plan) -> bool:
    """Whether it has a row for each run, and nothing that looks like an input."""
    if set(cells.match(plan.space.names, table.header)) != {None}:
        return False
    chunk = table.read(max(len(plan), SAMPLE_ROWS))
    for column in range(len(table.header)):
        with contextlib.suppress(TableError):
            if matching.planned_input(plan, table.numbers(chunk, column)):
                return False
    return len(chunk.rows) == len(plan)


def _read(
    table: Table, columns: Columns, space: Space, failed: Sequence[str]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """Row numbers, run numbers, inputs and outputs, with NaN for what is absent or has failed."""
    words = {cells.key(mark) for mark in failed}
    parts = []
    for chunk in table.chunks(2**16):
        rows = np.array(chunk.rows, dtype=np.int64)
        run = rows if columns.run is None else table.numbers(chunk, columns.run, missing=True)
        x = np.full((len(rows), space.d), np.nan)
        for k, column in enumerate(columns.inputs):
            if column is not None:
                x[:, k] = read_input(table, chunk, column, space.axes[k])
        y = [table.numbers(chunk, c, missing=True, failed=words) for c in columns.outputs]
        parts.append((rows, run, x, np.stack(y, 1)))
    row, run, x, found = map(np.concatenate, zip(*parts, strict=True))
    for mark in failed:
        if values := list(cells.readings(mark).values()):
            found[is_mark(found, values[0])] = np.nan
    return row, None if columns.run is None else run, x, found


def _clear_sentinels(table: Table, found: np.ndarray, names: list[str]) -> None:
    marked: dict[float, list[str]] = {}
    for column, name in zip(found.T, names, strict=True):
        for value in sentinels(column):
            column[column == value] = np.nan
            marked.setdefault(value, []).append(name)
    for value, outputs in marked.items():
        warn(
            f"{table.path}: {value:.7g} in {', '.join(outputs[:5])} is taken for a failed run; "
            f"give --failed {value:.7g} to confirm it, or --failed nan if it is a result",
            SuspectValueWarning,
        )


def _require_limits(
    table: Table,
    row: np.ndarray,
    found: np.ndarray,
    names: list[str],
    limits: Mapping[str, Sequence[float]],
) -> None:
    for column, (low, high) in zip(cells.match(list(limits), names), limits.values(), strict=True):
        if column is None:
            continue
        values = found[:, column]
        outside = (values < low) | (values > high)
        if outside.any():
            cause = f"{names[column]} is {values[outside][0]}, outside {low:g} to {high:g}"
            raise table.error(row[outside][0], f"{cause}; correct it")


def _in_order(table: Table, rows: int, runs: int) -> np.ndarray:
    if rows != runs:
        raise TableError(f"{table.path} has {rows} rows and the plan {runs}; give one per run")
    if table.named and not table.source.typed:
        warn(
            f"{table.path} has neither run numbers nor inputs, so its rows are taken in the "
            "plan's order"
            "; add the column run to be sure",
            TableWarning,
        )
    return np.arange(runs, dtype=np.int64)


def _warn_of_misnamed_inputs(table: Table, plan: Plan, columns: Columns, found: np.ndarray) -> None:
    absent = [n for n, k in zip(plan.space.names, columns.inputs, strict=True) if k is None]
    for name, column in list(zip(columns.output_names, found.T, strict=True))[: plan.d]:
        if (own := matching.planned_input(plan, column)) in absent:
            warn(
                f"{table.path}: the output {name!r} has the values of the input {own!r}; rename "
                "it, or choose with --outputs",
                TableWarning,
            )
