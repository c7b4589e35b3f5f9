"""The best value so far against the iteration, for the paper's three searches."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure

from .. import cases, charts
from ..config import Convergence, option
from ..records import Row, grouped, markdown


def cells(config: Convergence) -> list[Row]:
    criteria = [option("criterion", name, config.scale)["name"] for name in config.criteria]
    designs = [option("design", name, config.scale)["method"] for name in config.designs]
    return [
        {"method": m, "n": n, "d": d, "criterion": c, "iterations": config.iterations, "seed": seed}
        for c, (n, d), m, seed in itertools.product(
            criteria, config.sizes, designs, config.seed_list
        )
    ]


def compute(cell: Row, device: str) -> list[Row]:
    trace = cases.paper_search(**cell).trace
    labels = {"design": cell["method"].upper(), "criterion": cell["criterion"].upper()}
    labels |= {key: cell[key] for key in ("n", "d", "seed")}
    marks = np.unique(np.geomspace(1, cell["iterations"], 41).round().astype(int)).tolist()
    return [labels | {"iteration": t, "value": float(trace[min(t, len(trace) - 1)])} for t in marks]


def report(rows: list[Row]) -> tuple[Figure, str]:
    groups = grouped(rows, "criterion", "n", "d")
    figure, axes = charts.panels(len(groups))
    for ax, ((criterion, n, d), group) in zip(axes, groups.items(), strict=True):
        title = f"n = {n}, d = {d}"
        charts.curves(ax, group, "iteration", "value", "design", title=title, ylabel=criterion)
    charts.legend(figure)
    last = max(row["iteration"] for row in rows)
    final = [row for row in rows if row["iteration"] == last]
    return figure, markdown(*charts.means(final, ("criterion", "n", "d"), "design", "value"))
