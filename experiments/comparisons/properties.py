"""Every criterion of designs that were optimised for one of them."""

from __future__ import annotations

import itertools

from matplotlib.figure import Figure

import llhd

from .. import cases, charts
from ..config import Properties, option
from ..records import Row, grouped, markdown


def cells(config: Properties) -> list[Row]:
    criteria = [option("criterion", name, config.scale)["name"] for name in config.criteria]
    designs = [option("design", name, config.scale)["method"] for name in config.designs]
    product = itertools.product(
        config.dimensions, designs, criteria, config.sizes, config.seed_list
    )
    return [
        {"method": m, "n": n, "d": d, "criterion": c, "seed": seed}
        | {"iterations": config.iterations, "measures": criteria}
        for d, m, c, n, seed in product
    ]


def compute(cell: Row, device: str) -> list[Row]:
    best = cases.paper_search(**{k: v for k, v in cell.items() if k != "measures"}).best
    n = cell["n"]
    points = (best + 0.5) / n if best.ndim == 2 else llhd.LatticeDesign(n, best).points()
    labels = {"design": f"{cell['method']}-{cell['criterion']}".upper()}
    labels |= {key: cell[key] for key in ("n", "d", "seed")}
    return [
        labels | {"measure": name.upper(), "value": llhd.score(points, name, device=device)}
        for name in cell["measures"]
    ]


def report(rows: list[Row]) -> tuple[Figure, str]:
    rows = [row for group in grouped(rows, "measure").values() for row in group]
    groups = grouped(rows, "measure", "d")
    figure, axes = charts.panels(len(groups))
    for ax, ((measure, d), group) in zip(axes, groups.items(), strict=True):
        charts.curves(ax, group, "n", "value", "design", title=f"d = {d}", ylabel=measure)
    charts.legend(figure)
    return figure, markdown(*charts.means(rows, ("measure", "d", "n"), "design", "value"))
