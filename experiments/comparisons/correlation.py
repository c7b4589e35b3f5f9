"""Correlations between criteria over random LHDs and random LLHDs."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure

import llhd

from .. import charts
from ..config import Correlation, option
from ..records import Row, grouped, markdown


def cells(config: Correlation) -> list[Row]:
    criteria = [option("criterion", name, config.scale)["name"] for name in config.criteria]
    return [
        {
            "design": design,
            "n": n,
            "d": d,
            "seed": seed,
            "draws": config.draws,
            "criteria": criteria,
        }
        for (n, d), design, seed in itertools.product(
            config.sizes, ("LHD", "LLHD"), config.seed_list
        )
    ]


def compute(cell: Row, device: str) -> list[Row]:
    n, d, criteria, rng = (
        cell["n"],
        cell["d"],
        cell["criteria"],
        np.random.default_rng(cell["seed"]),
    )
    values = []
    for _ in range(cell["draws"]):
        if cell["design"] == "LHD":
            points = llhd.sample("lhd", n, d, seed=rng, device=device)
            values.append([llhd.score(points, name) for name in criteria])
        else:  # the search's random start
            generator = llhd.search.neighbourhood_search(n, d, iterations=0, seed=rng).best
            design = llhd.LatticeDesign(n, tuple(generator.tolist()))
            values.append([design.score(name, device=device) for name in criteria])
    matrix = np.corrcoef(np.array(values).T)
    labels = {key: cell[key] for key in ("design", "n", "d", "seed")}
    return [
        labels
        | {"pair": f"{criteria[i]}–{criteria[j]}".upper(), "correlation": float(matrix[i, j])}
        for i, j in itertools.combinations(range(len(criteria)), 2)
    ]


def report(rows: list[Row]) -> tuple[Figure, str]:
    groups = grouped(rows, "n", "d")
    figure, axes = charts.panels(len(groups))
    for ax, ((n, d), group) in zip(axes, groups.items(), strict=True):
        for design, part in grouped(group, "design").items():
            ax.scatter(
                [r["correlation"] for r in part], [r["pair"] for r in part], 20, label=design
            )
        ax.axvline(0, color="0.7", linewidth=0.7)
        ax.set(title=f"n = {n}, d = {d}", xlabel="correlation, one dot per seed")
    charts.legend(figure)
    header, lines = charts.means(rows, ("design", "n", "d"), "pair", "correlation")
    return figure, markdown(
        header, [[*line[:3], *(f"{v:.2f}" for v in line[3:])] for line in lines]
    )
