"""A simulator's outputs as they come into ``fit``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.containers import (
    as_tensor,
    default_output_names,
    index_of,
    named_columns,
    on_host,
    require_same_rows,
    stack_columns,
)
from llhd._common.sentinels import suspects
from llhd.designs.base import Design
from llhd.warnings import FailedRunsWarning, SuspectValueWarning, warn


def read_outputs(
    y: Any, runs: int, names: Sequence[str] | None, plan: Design | None, device: torch.device
) -> tuple[Tensor, tuple[str, ...]]:
    """Values ``(runs, K)`` with NaN for failed runs, and their names.

    For a ``plan``, a column or index named ``run`` places the rows, counted from 1.
    """
    values, labels = _read(y, runs, names, plan, device)
    warn_of_outputs(values, labels)
    return values, labels


def warn_of_outputs(values: Tensor, names: Sequence[str]) -> None:
    _check_values(values, names)
    _warn_of_sentinels(values, names)


def read_more_outputs(
    y: Any, runs: int, names: Sequence[str], plan: Design | None, device: torch.device
) -> Tensor:
    """The values of further runs of known outputs. They may all have failed."""
    columns = named_columns(y, "y")
    by_name = columns is not None and set(names) <= set(map(str, columns))
    if columns is not None and not by_name and tuple(names) != default_output_names(len(names)):
        raise ValueError(f"y needs the columns {', '.join(names)}; rename them, or give an array")
    labels = {str(name): name for name in columns or ()}
    values = _read(y, runs, [labels[k] for k in names] if by_name else None, plan, device)[0]
    if values.shape[1] != len(names):
        raise ValueError(f"y has {values.shape[1]} outputs; the emulator has {len(names)}")
    return values


def read_noise(
    noise: Any, y: Any, values: Tensor, names: Sequence[str], plan: Design | None
) -> Tensor:
    """The std ``(runs, K)`` of each of the ``values``, which were read from ``y``."""
    require_same_rows(y, noise, "y and noise")
    columns = named_columns(noise, "noise")
    if columns is not None and set(names) <= set(map(str, columns)):
        by_name = {str(name): column for name, column in columns.items()}
        noise = [by_name[name] for name in names]
        noise = stack_columns(noise, "noise", values.device)
    elif columns is not None and set(names) & set(map(str, columns)):
        raise ValueError(f"noise needs a column for each of {', '.join(names)}; add the others")
    stds = as_tensor(noise, "noise", values.device).detach()
    rows = None if plan is None else _places(y, len(values))
    count = len(values) if rows is None else len(rows)
    if stds.ndim == 1:
        stds = stds[:, None] if len(stds) == count else stds[None]
    if (
        stds.ndim > 2
        or stds.ndim
        and (len(stds) not in (1, count) or stds.shape[1] not in (1, len(names)))
    ):
        raise ValueError(
            f"noise has shape {tuple(stds.squeeze().shape)}; give one std, one for each of the "
            f"{count} runs, or a table of the shape of y"
        )
    stds = stds.expand(count, len(names))
    given = values if rows is None else values[rows]
    bad = ~(stds.isfinite() & (stds >= 0)) & ~given.isnan()
    if bad.any():
        row, k = bad.nonzero()[0].tolist()
        raise ValueError(
            f"the noise of {names[k]} is {float(stds[row, k]):g} in row {row}; give a standard "
            "deviation of 0 or more"
        )
    placed = torch.zeros_like(values)
    placed[slice(None) if rows is None else rows] = stds.where(~given.isnan(), 0.0)
    return placed


def _places(y: Any, runs: int) -> np.ndarray | None:
    """The run of each row of a plan's outputs, if they name it."""
    columns = named_columns(y, "y")
    numbers = _run_numbers(columns, index_of(next(iter(columns.values())) if columns else y))
    return None if numbers is None else _rows(numbers, len(numbers), runs)


def _read(
    y: Any, runs: int, names: Sequence[str] | None, plan: Design | None, device: torch.device
) -> tuple[Tensor, tuple[str, ...]]:
    columns = named_columns(y, "y")
    index = index_of(y)
    if columns is None and index is not None and isinstance(getattr(y, "name", None), str):
        columns = {y.name: y}
    if columns:
        index = index_of(next(iter(columns.values())))
    numbers = _run_numbers(columns, index) if plan is not None else None
    inputs = [name for name in plan.space.names if name in columns] if plan and columns else []
    if columns is not None and len(inputs) == len(columns):
        inputs = []  # outputs that happen to have the names of inputs
    given = {name: columns.pop(name) for name in inputs} if columns else {}
    if columns is not None:
        if names is not None and not isinstance(names, str) and set(names) <= set(columns):
            columns = {name: columns[name] for name in names}
        names = [str(name) for name in columns] if names is None else names
        y = stack_columns(list(columns.values()), "y", device)
    values = as_tensor(y, "y", device).detach()
    if plan is not None and values.ndim:
        rows = _rows(numbers, len(values), runs)
        _require_planned(given, plan, rows)
        if rows is not None:
            placed = values.new_full((runs, *values.shape[1:]), torch.nan)
            values = placed.index_put((torch.from_numpy(rows).to(device),), values)
    if values.ndim not in (1, 2) or len(values) != runs or not values.numel():
        raise ValueError(
            f"y has shape {tuple(values.shape)} and there are {runs} runs; give ({runs},) or "
            f"({runs}, k) in the order of the points, with NaN for failed runs"
        )
    values = values.reshape(runs, -1).clone(memory_format=torch.contiguous_format)
    k = values.shape[1]
    names = default_output_names(k) if names is None else names
    if isinstance(names, str) or len(set(map(str, names))) != k or len(names) != k:
        raise ValueError(f"names must be a list of {k} distinct strings, not {names!r}")
    return values, tuple(map(str, names))


def _run_numbers(columns: dict[Any, Any] | None, index: Any) -> np.ndarray | None:
    if columns is not None and "run" in columns and len(columns) > 1:
        return as_tensor(columns.pop("run"), "the column run").cpu().numpy()
    if index is None:
        return None
    if index.name == "run" and 0 not in index:
        return as_tensor(index, "the index run").numpy()
    if index.dtype.kind in "iuf" and not index.is_monotonic_increasing:
        raise ValueError(
            "the index of y is out of order, so its rows may not be in the plan's order; pass "
            "y.sort_index() if the index numbers the runs, or y.to_numpy() if the order is right"
        )
    return None


def _rows(numbers: np.ndarray | None, count: int, runs: int) -> np.ndarray | None:
    if numbers is None:
        return None
    valid = np.isin(numbers, np.arange(1, runs + 1, dtype=np.int64)).all()
    if not valid or len(np.unique(numbers)) != count:
        raise ValueError(f"run must hold distinct whole numbers from 1 to {runs}; correct it")
    return numbers.astype(np.int64) - 1


def _require_planned(given: dict[str, Any], plan: Design, rows: np.ndarray | None) -> None:
    """Check any columns of inputs in y against the plan, to catch rows in another order."""
    table = plan.table() if given else {}
    for name, column in given.items():
        planned = table[name][slice(None) if rows is None else rows]
        found = np.asarray(on_host(column))
        if planned.dtype.kind == "U" or planned.shape != found.shape:
            same = planned.tolist() == found.tolist()
        else:
            same = np.allclose(found, planned, rtol=1e-3, atol=1e-3 * np.ptp(table[name]))
        if not same:
            raise ValueError(
                f"the column {name!r} of y differs from that input of the plan; put the rows in "
                "the plan's order, or add the column run"
            )


def _check_values(values: Tensor, names: Sequence[str]) -> None:
    if values.isinf().any():
        row, column = values.isinf().nonzero()[0].tolist()
        raise ValueError(f"{names[column]} is infinite in row {row}; mark a failed run with NaN")
    failed = values.isnan()
    usable = (~failed).sum(0)
    if not usable.all():
        raise ValueError(f"{names[int(usable.argmin())]} has no usable run: every value is NaN")
    if failed.any():
        message = f"{int(failed.any(1).sum())} of {len(values)} runs failed (NaN) and are left out"
        if usable.min() == 1:
            message += "; one run cannot tell an uncertainty, so its std of 0 means nothing"
        message += "; run them again if that is possible, or narrow the ranges where they gather"
        warn(message, FailedRunsWarning)


def _warn_of_sentinels(values: Tensor, names: Sequence[str]) -> None:
    for name, column in zip(names, values.cpu().numpy().T, strict=True):
        for value in suspects(column):
            warn(
                f"{name} is {value:.7g} in {np.sum(column == value):,} of the runs, apart from its "
                "other values. If that marks a failure, put NaN in its place, or give llhd fit "
                f"--failed {value:.7g}",
                SuspectValueWarning,
            )
            return
