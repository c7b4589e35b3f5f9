"""Runs and reports the benchmark. Each measurement has its own process, for its peak memory."""

from __future__ import annotations

import importlib
import importlib.util
import itertools
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from llhd._common.checks import choose

from .. import charts
from ..config import Benchmark
from ..measure import peak_gb
from ..records import Row, grouped, markdown
from . import audit, equations, real_tables, simulators
from .device import tasks as device_tasks
from .jobs import measurements

#: The module that each peer needs.
PEERS = {
    "SMT": "smt",
    "QMCPy": "qmcpy",
    "GPBoost": "gpboost",
    "MuyGPyS": "MuyGPyS",
    "scikit-learn": "sklearn",
    "hetGPy": "hetgpy",
    "AutoEmulate": "autoemulate",
    "emcee": "emcee",
    "nautilus": "nautilus",
    "DeepXDE": "deepxde",
    "uqtestfuns": "uqtestfuns",
}


def cells(config: Benchmark) -> list[Row]:
    found = list(measurements(config))
    known = dict.fromkeys([*(item[0] for item in found), *equations.JOBS, "real_tables", "device"])
    jobs = [choose(job, known, "job") for job in config.jobs]
    for name in config.cases:
        choose(name, [*itertools.chain(*equations.JOBS.values()), *device_tasks.CASES], "case")
    if "pinn_hard" in jobs and not config.table:
        print("Skipped heat_varying: it needs table=FILE, as conf/pde/heat_varying.yaml describes")
    if "real_tables" in jobs and not config.tables:
        raise ValueError("real_tables needs tables=FOLDER, a folder of .npz files with x and y")
    chosen = []
    skipped: dict[str, bool] = {}
    for job, case, who, function, arguments in found:
        if job not in jobs:
            continue
        outside = "label" in arguments or arguments.get("name", "")[:1].isupper()  # as uqtestfuns
        needed = PEERS.keys() & {who.partition(",")[0], "uqtestfuns" if outside else ""}
        absent = [p for p in needed if not (config.peers and importlib.util.find_spec(PEERS[p]))]
        if absent:
            skipped |= dict.fromkeys(sorted(absent), True)
            continue
        labels = {"job": job, "case": case, "who": who}
        chosen.append(
            labels | {"function": function, "arguments": arguments, "threads": config.threads}
        )
    if skipped:
        print(
            f"Skipped {', '.join(skipped)}: they need peers=true and the optional extra 'peers', "
            "or for AutoEmulate and nautilus an install by hand"
        )
    return chosen


def compute(cell: Row, device: str) -> list[Row]:
    threads = {f"{name}_NUM_THREADS": str(cell["threads"]) for name in ("OMP", "OPENBLAS", "MKL")}
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, threads if cell["threads"] else {}),
        ProcessPoolExecutor(1, context) as pool,
    ):
        metrics = pool.submit(_measure, cell["function"], cell["arguments"], device).result()
    labels = {key: cell[key] for key in ("job", "case", "who")}
    return [labels | {"metric": metric, "value": float(value)} for metric, value in metrics.items()]


def _measure(function: str, arguments: Row, device: str) -> dict[str, float]:
    warnings.simplefilter("ignore")
    module, name = function.rsplit(".", 1)
    place = f"..{module}" if "." in module else f".{module}"
    measure = getattr(importlib.import_module(place, __package__), name)
    return measure(**arguments, device=device) | {"peak GB": peak_gb()}


def report(rows: list[Row]) -> tuple[Figure, str]:
    tables = []
    for job, group in grouped(rows, "job").items():
        if job in equations.JOBS:
            tables.append(f"### {job}\n\n{equations.table(group)}")
            continue
        if own_table := {"audit": audit.table, "device": device_tasks.table}.get(job):
            tables.append(f"### {job}\n\n{own_table(group)}")
            continue
        metrics, lines = list(grouped(group, "metric")), []
        own = {"emulator": "Emulator", "exact_gp": "exact GP"}.get(job, "llhd")
        ours = {(r["case"], r["metric"]): r["value"] for r in group if r["who"] == own}
        for (case, who), part in grouped(group, "case", "who").items():
            texts = {}
            for row in part:
                base = ours.get((case, row["metric"])) if who != own else None
                ratio = (
                    f" ({row['value'] / base:.3g}×)" if base and row["metric"] != "peak GB" else ""
                )
                texts[row["metric"]] = f"{row['value']:.4g}{ratio}"
            lines.append([case, who, *(texts.get(metric, "") for metric in metrics)])
        tables.append(f"### {job}\n\n" + markdown(["case", "who", *metrics], lines))
        if job == "real_tables":
            tables.append(real_tables.summary(group))
        if job.startswith("simulators"):
            tables.append(simulators.summary(group))
    return _figure(rows), "\n".join(tables)


def _figure(rows: list[Row]) -> Figure:
    verdicts = [row for row in rows if row["job"] in equations.JOBS]
    costs = not verdicts or any(row["job"] in ("scaling", "million") for row in rows)
    figure, axes = charts.panels(2 * costs + bool(verdicts), 3)
    if costs:
        _draw_costs(axes, rows)
    if verdicts:
        equations.draw_verdicts(axes[-1], verdicts)
    return figure


def _draw_costs(axes: list[Axes], rows: list[Row]) -> None:
    wide = [
        {"job": job, "who": who} | {row["metric"]: row["value"] for row in part}
        for (job, _, who), part in grouped(rows, "job", "case", "who").items()
    ]
    search = [row for row in wide if row["job"] == "scaling"]
    large = [row for row in wide if row["job"] == "million" and row["who"] == "llhd"]
    most = max((row["runs"] for row in large), default=0)
    costs = [{"size": r["runs"], "s": r["fit s"], "who": "fit, by runs"} for r in large]
    for metric, who in (("means s", "means, by queries"), ("with std s", "with std, by queries")):
        costs += [
            {"size": r["queries"], "s": r[metric], "who": who} for r in large if r["runs"] == most
        ]
    for ax, data, x, y, title in (
        (axes[0], search, "n", "descent s", "one descent, d = 10"),
        (axes[1], costs, "size", "s", "emulator, d = 3"),
    ):
        if data:
            charts.curves(ax, data, x, y, "who", title=title, ylabel="seconds")
            ax.legend(frameon=False)
        else:
            ax.set(title=f"{title}: not run", xticks=[], yticks=[])
