"""Emulate one function."""

from __future__ import annotations

from pathlib import Path

from torch import Tensor

import llhd
from llhd import plots
from llhd.gp import Emulator

from . import cases
from .charts import panels
from .config import Emulate
from .measure import timed
from .records import Row, markdown, save_figure
from .rivals import trial
from .simulator import Simulator

#: The most outputs that are drawn, and that are printed.
DRAWN, PRINTED = 6, 20


def run(config: Emulate, folder: Path, device: str) -> list[Row]:
    function = config.function | {"runs": config.runs}
    store = cases.runs_file(function, Path(config.out) / "runs", config.resume)
    if config.method.get("emulator") == "emulator":
        rows = _to_a_model(config, function, store, folder, device)
    else:
        sizes = config.window, config.queries, config.seed
        row, true, mean = trial(function, config.method, *sizes, device, store=store)
        draw_predictions(true, mean, folder / "predictions.png")
        rows = [row]
    print(markdown(list(rows[0]), [list(row.values()) for row in rows[:PRINTED]]))
    return rows


def _to_a_model(
    config: Emulate, function: Row, store: Path | None, folder: Path, device: str
) -> list[Row]:
    """Plan, simulate, fit, judge, freeze and save. There is a row for each output."""
    call, space, _ = cases.function(function)
    options = {"kernel": function.get("kernel")} | config.method.get("options", {})
    model = Emulator(space, seed=config.seed, device=device, **options)
    plan = llhd.auto_design(config.runs, space, seed=config.seed)
    simulate = Simulator(call, store, single=False)
    y = simulate(plan.points(device=device))
    _, fit_seconds = timed(lambda: model.fit(plan, y, names=simulate.names))
    model.save(folder / "model.llhd")
    frozen, freeze_seconds = timed(lambda: model.freeze(seed=config.seed))
    frozen.save(folder / "frozen.llhd")
    figure, axes = panels(min(DRAWN, len(model.names)), 3)
    accuracy = model.accuracy()
    found = {"rmse": accuracy.rmse, "estimated rmse": accuracy.rmse, "coverage": accuracy.coverage}
    if config.queries:
        x = cases.uniform_queries(space, config.queries, config.seed, device)
        true = simulate(x)
        mean = model.predict(x).view_as(true)
        found["rmse"] = (mean - true).square().nanmean(0).sqrt()
    else:
        true = y[:: -(-len(y) // 4000)]
        mean = true - model.loo(range(len(y))[:: -(-len(y) // 4000)]).errors.view_as(true)
    for k, ax in enumerate(axes):
        plots.predictions(true[:, k], mean[:, k], ax=ax).set_title(model.names[k], parse_math=False)
    save_figure(figure, folder / "predictions.png")
    return [
        {"function": function.get("label", function.get("call"))}
        | {"method": config.method.get("label", "emulator"), "seed": config.seed, "output": name}
        | {"runs": len(y), "failed": int(y[:, k].isnan().sum())}
        | {key: float(values.view(-1)[k]) for key, values in found.items()}
        | {"fit_seconds": fit_seconds, "freeze_seconds": freeze_seconds}
        for k, name in enumerate(model.names)
    ]


def draw_predictions(true: Tensor, mean: Tensor, path: Path) -> None:
    figure, (ax,) = panels(1)
    plots.predictions(true, mean, ax=ax)
    save_figure(figure, path)
