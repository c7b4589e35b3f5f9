"""The emulators of the paper's table, behind one call.

Each takes a ``Task``, runs the simulator on a design of its own, and returns how to fit.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torch import Tensor

import llhd
from llhd._common.checks import choose

from .. import cases
from ..measure import timed
from ..records import Row
from ..simulator import Simulator
from .local import greedy, nearest, partitioned
from .sparse_grid import sparse_grid
from .task import Prepared, Task


def repeated(task: Task, **options: Any) -> Prepared:
    plan = llhd.repeated_design(task.runs, task.d, window=task.window, seed=task.seed)
    y = task.simulate(plan.points(device=task.device))
    model = llhd.gp.WindowGP(plan, task.family, device=task.device, **options)
    return Prepared(len(plan), lambda: model.fit(y).predict)


def emulator(task: Task, **options: Any) -> Prepared:
    plan = llhd.auto_design(task.runs, task.d, seed=task.seed)
    y = task.simulate(plan.points(device=task.device))
    model = llhd.gp.Emulator(task.d, task.family, seed=task.seed, device=task.device, **options)
    return Prepared(len(plan), lambda: model.fit(plan, y).predict)


EMULATORS: dict[str, Any] = {
    "emulator": emulator,
    "repeated": repeated,
    "partitioned": partitioned,
    "nearest": nearest,
    "greedy": greedy,
    "sparse_grid": sparse_grid,
}


def trial(
    function: dict[str, Any],
    method: dict[str, Any],
    window: int,
    queries: int,
    seed: int,
    device: str,
    local_fits: bool = False,
    store: Path | None = None,
) -> tuple[Row, Tensor, Tensor]:
    """Fit and test one method: its row of results, the true values and its predictions."""
    call, space, _ = cases.function(function)
    space = llhd.Space.of(space)

    run = Simulator(call, store, single=True) if "call" in function else call
    simulate = lambda unit: run(space.from_unit(unit)).flatten()
    name = choose(method["emulator"], EMULATORS, "emulator")
    family = function.get("kernel") or (None if name in ("repeated", "emulator") else "matern52")
    task = Task(
        simulate, space.d, function.get("runs", 4000), window, family, local_fits, seed, device
    )
    runs, fit = EMULATORS[name](task, **method.get("options", {}))
    predict, fit_seconds = timed(fit)
    x = cases.uniform_queries(space.d, queries, seed, device)
    mean, predict_seconds = timed(lambda: predict(x))
    true = simulate(x)
    row = {
        "function": function.get("label", function.get("call")),
        "method": method.get("label", name),
        "seed": seed,
        "runs": runs,
        "rmse": cases.rmse(mean[~true.isnan()], true[~true.isnan()]),
        "fit_seconds": fit_seconds,
        "predict_seconds": predict_seconds,
    }
    return row, true, mean
