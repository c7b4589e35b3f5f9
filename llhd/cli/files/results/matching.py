"""Which run of a plan each row of results belongs to."""

from __future__ import annotations

import numpy as np

from llhd._storage.plans import Plan
from llhd.cli.files.tables import Table
from llhd.designs.columns import as_columns, as_numbers
from llhd.space import Choice, Integer, Space
from llhd.warnings import UnmatchedRunsWarning, warn


def runs_of(
    table: Table, plan: Plan, row: np.ndarray, run: np.ndarray | None, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Each row's run of the plan, counted from 0, or −1 if the plan did not ask for it."""
    space = plan.space
    slack = _slack(space, x)
    planned = as_numbers(space, plan.table())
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
        warn(f"{table.path}: no row is a run of this plan; check the plan", UnmatchedRunsWarning)
    return index


def are_planned(plan: Plan, x: np.ndarray) -> bool:
    """Whether most of these points are runs of the plan."""
    planned = as_numbers(plan.space, plan.table())
    return bool(_candidates(x, _slack(plan.space, x), planned)[1].any(1).mean() > 0.5)


def planned_input(plan: Plan, column: np.ndarray) -> str | None:
    """The continuous input whose values these are, in any order."""
    if len(column) != len(plan) or not np.isfinite(column).all() or len(column) < 5:
        return None
    column = np.sort(column)
    for (name, planned), axis in zip(plan.table().items(), plan.space.axes, strict=True):
        is_continuous = not isinstance(axis, (Integer, Choice))
        if is_continuous and np.abs(np.sort(planned) - column).max() <= 1e-3 * np.ptp(planned):
            return name
    return None


def _slack(space: Space, x: np.ndarray) -> np.ndarray:
    slack = np.zeros_like(x)
    for k, axis in enumerate(space.axes):
        if not isinstance(axis, (Integer, Choice)) and not np.isnan(x[0, k]):
            slack[:, k] = _rounding(x[:, k])
    return slack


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


def _candidates(
    x: np.ndarray, slack: np.ndarray, planned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest runs of each row, and whether they round to it."""
    from scipy.spatial import KDTree

    unit = np.maximum(slack.max(0), 1e-9 * np.abs(planned).max(0) + 1e-300)
    ranks = list(range(1, min(4, len(planned)) + 1))
    distance, near = KDTree(planned / unit).query(x / unit, ranks, p=np.inf, distance_upper_bound=2)
    near = np.minimum(near, len(planned) - 1)
    fits = np.isfinite(distance)
    for k in range(x.shape[1]):
        fits &= np.abs(planned[near, k] - x[:, k, None]) <= slack[:, k, None]
    return near, fits


def _match(
    table: Table, row: np.ndarray, x: np.ndarray, slack: np.ndarray, planned: np.ndarray
) -> np.ndarray:
    near, fits = _candidates(x, slack, planned)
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


def collect(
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
