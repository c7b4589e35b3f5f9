"""What each column of a table of results holds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from llhd._common import cells
from llhd._common.containers import default_output_names
from llhd._storage.plans import Plan
from llhd.cli.files.inputs import RESERVED
from llhd.cli.files.points import read_points
from llhd.cli.files.results.matching import are_planned
from llhd.cli.files.sources import TableError
from llhd.cli.files.tables import Table, comments
from llhd.space import Range, Space
from llhd.warnings import TableWarning, warn

_COUNTED = "eval|evaluation|run|case|sample|sim|simulation|job|row|trial|point|design"
_COUNTER = re.compile(
    rf"(?:(?:{_COUNTED})[ _.-]?)?(?:id|no\.?|nr\.?|num|number|index|idx|#)|{_COUNTED}"
)
#: Fewer rows may count up by chance.
MIN_COUNTED = 5


class Columns(NamedTuple):
    run: int | None
    #: For each input of the space its column, if it has one.
    inputs: list[int | None]
    outputs: list[int]
    output_names: list[str]

    @property
    def in_plan_order(self) -> bool:
        return self.run is None and None in self.inputs


def by_name(table: Table, space: Space, is_plan: bool, outputs: Sequence[str] | None) -> Columns:
    inputs = cells.match(space.names, table.header)
    run = table.find("run")
    if not is_plan or run in inputs:
        run = None
    others = [
        k for k, key in enumerate(table.keys) if key and key not in RESERVED and k not in inputs
    ]
    chosen = _asked_for(table, others, outputs) if outputs else _measured(table, others)
    return Columns(run, inputs, chosen, [table.header[k] for k in chosen])


def _asked_for(table: Table, others: list[int], outputs: Sequence[str]) -> list[int]:
    offered = [table.header[k] for k in others]
    chosen = []
    for name, k in zip(outputs, cells.match(outputs, offered), strict=True):
        if k is None:
            k = cells.match([comments.unmarked(name)], list(map(comments.unmarked, offered)))[0]
        if k is None:
            listed = ", ".join(offered) or "none"
            raise table.error(table.header_row, f"no output {name!r}; the outputs are {listed}")
        chosen.append(others[k])
    return chosen


def _measured(table: Table, others: list[int]) -> list[int]:
    if table.keys[:2] == ["eval_id", "interface"]:  # Dakota's name for the simulator
        others = [k for k in others if k != 1]
    chosen = without_counters(table, table.numeric(others))
    if not chosen:
        raise table.error(table.header_row, "no output column holds a number; add the results")
    return chosen


def without_counters(table: Table, columns: list[int]) -> list[int]:
    """The columns without row counters: distinct whole numbers, so named or without gaps."""
    named, gapless = [], []
    for k in columns:
        values = _distinct_whole_numbers(table, k)
        if is_named_counter(table, k):
            named.append(k)
        elif values is not None and MIN_COUNTED <= len(values) == np.ptp(values) + 1:
            gapless.append(k)
    rest = [k for k in columns if k not in named]
    if not gapless or gapless == rest:
        return rest
    names = ", ".join(repr(table.header[k]) for k in gapless)
    warn(
        f"{table.path}: left out for counting the rows: {names}; "
        "name any output among them in --outputs",
        TableWarning,
    )
    return [k for k in rest if k not in gapless]


def is_named_counter(table: Table, column: int) -> bool:
    named = _COUNTER.fullmatch(table.keys[column]) is not None
    is_index = cells.is_pandas_index(table.header[column])
    return is_index or (named and _distinct_whole_numbers(table, column) is not None)


def _distinct_whole_numbers(table: Table, column: int) -> np.ndarray | None:
    if table.sample is None:
        return None
    try:
        values = table.numbers(table.sample, column)
    except TableError:
        return None
    is_whole = (values == values.round()).all()
    return values if is_whole and len(np.unique(values)) == len(values) else None


def by_place(table: Table, plan: Plan | Space, outputs: Sequence[str] | None) -> Columns:
    """The columns' roles by position: an optional counter, the inputs (optional with a plan), the
    outputs.
    """
    space = plan if isinstance(plan, Space) else plan.space
    first: int | None
    if isinstance(plan, Space):
        run, first = None, _first_input(table, space)
    else:
        run, first = _run_and_first_input(table, plan)
    inputs: list[int | None] = [None] * space.d
    start = int(run is not None or (table.counts_rows and len(table.header) > 1))
    if first is not None:
        start = first + space.d
        inputs = list(range(first, start))
    chosen = list(range(start, len(table.header)))
    names = list(outputs or default_output_names(len(chosen)))
    if len(names) != len(chosen):
        raise table.error(
            0, f"it has {len(chosen)} outputs without names; give --outputs a name for each"
        )
    given = [] if first is None else list(space.names)
    table.warn_of_order(["run"] * (start - len(given)) + given + names)
    return Columns(run, inputs, chosen, names)


def _first_input(table: Table, space: Space) -> int:
    width = len(table.header)
    for first in (1, 0) if table.counts_rows else (0,):
        x = _points_from(table, first, space)
        # The order of an array's columns is documented, and the fit says what is out of bounds.
        is_agreed = table.source.typed and first == 0
        if x is not None and (is_agreed or _mostly_inside(space, x)):
            return first
    raise table.error(
        0,
        f"its {width} columns have no names, and are not the {space.d} numeric inputs "
        f"{', '.join(space.names)} and then the outputs; give a table with a header",
    )


def _run_and_first_input(table: Table, plan: Plan) -> tuple[int | None, int | None]:
    numbers = _distinct_whole_numbers(table, 0) if len(table.header) > 1 else None
    is_run = (
        numbers is not None
        and len(numbers) >= MIN_COUNTED
        and 1 <= numbers.min() <= numbers.max() <= len(plan)
    )
    for first in (0,) if numbers is None else (0, 1):
        x = _points_from(table, first, plan.space)
        if x is not None and are_planned(plan, x):
            return 0 if first and is_run else None, first
    return 0 if is_run else None, None


def _points_from(table: Table, first: int, space: Space) -> np.ndarray | None:
    """The first rows' inputs, if they can start at this column and leave one for an output."""
    if table.sample is None or first + space.d >= len(table.header):
        return None
    try:
        return read_points(table, table.sample, range(first, first + space.d), space)
    except TableError:
        return None


def _mostly_inside(space: Space, x: np.ndarray) -> bool:
    return all(
        np.mean((axis.low <= column) & (column <= axis.high)) > 0.5
        for axis, column in zip(space.axes, x.T, strict=True)
        if isinstance(axis, Range)
    )
