"""A small repeated design, with two queries and their windows under both rules."""

from __future__ import annotations

import json

from matplotlib.figure import Figure

import llhd
from llhd.gp.window_gp import windows_of

from ..config import Windows
from ..records import Row, grouped, markdown

TITLES = {"paper": "the paper's windows", "cover": "llhd's default windows"}


def cells(config: Windows) -> list[Row]:
    plan = [config.n, config.window, config.generator, config.shift]
    return [{"plan": plan, "method": method, "queries": config.queries} for method in TITLES]


def compute(cell: Row, device: str) -> list[Row]:
    plan = llhd.RepeatedDesign(*cell["plan"])
    layout = windows_of(llhd.gp.WindowGP(plan, method=cell["method"], device=device))
    corners = layout.locate(layout.generator.double().new_tensor(cell["queries"]))
    labels = {"plan": json.dumps(cell["plan"]), "runs": len(plan), "method": cell["method"]}
    return [
        labels | {"x1": x[0], "x2": x[1], "corner1": corner[0], "corner2": corner[1]}
        for x, corner in zip(cell["queries"], corners.tolist(), strict=True)
    ]


def report(rows: list[Row]) -> tuple[Figure, str]:
    groups = grouped(rows, "method")
    figure = Figure((4.8 * len(groups), 4.8), layout="constrained")
    for k, (method, group) in enumerate(groups.items()):
        ax = figure.add_subplot(1, len(groups), k + 1, title=TITLES[method])
        plan = llhd.RepeatedDesign(*json.loads(group[0]["plan"]))
        llhd.plots.windows(plan, [[row["x1"], row["x2"]] for row in group], method=method, ax=ax)
    header = ["method", "runs", "x1", "x2", "corner1", "corner2"]
    return figure, markdown(header, [[row[key] for key in header] for row in rows])
