"""PINN error by collocation design, under the protocol that the paper cites.

A seed gives every design the same starting weights, so the comparisons are paired.
"""

from __future__ import annotations

import itertools
import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

from llhd import pinn
from llhd._checks import choose

from .. import cases, charts
from ..config import PinnDesigns, option
from ..records import Row, grouped, markdown

REFERENCE = "LLHD-WD"
RESUMES = True


def cells(config: PinnDesigns) -> list[Row]:
    choose(config.dtype, ("float32", "float64"), "dtype")
    pdes = [option("pde", name, config.scale) for name in config.pdes]
    designs = [option("design", name, config.scale) for name in config.designs]
    shared = ("iterations", "steps", "width", "depth", "lr", "dtype")
    return [
        {"pde": pde, "design": design, "n": n, "seeds": config.seed_list}
        | {key: getattr(config, key) for key in shared}
        for pde, design, n in itertools.product(pdes, designs, config.sizes)
    ]


def compute(cell: Row, device: str, checkpoint: Path | None = None) -> list[Row]:
    design = cell["design"]
    solutions = pinn.solve_ensemble(
        cases.problem(cell["pde"]),
        cell["seeds"],
        preset="cited",
        design=design["method"],
        design_options=cases.design_options(design, cell["iterations"]),
        n=cell["n"],
        network=pinn.MLP(cell["width"], cell["depth"], sharpness=1.0),
        optimizer=pinn.Adam(cell["steps"], lr=cell["lr"]),
        dtype=getattr(torch, cell["dtype"]),
        device=device,
        checkpoint=checkpoint,
        progress=False,
    )
    labels = {"pde": cell["pde"]["label"], "design": design["label"], "n": cell["n"]}
    return [labels | {"seed": solution.seed, "error": solution.error()} for solution in solutions]


def paired_ratio(rows: list[Row], reference: list[Row]) -> str:
    """The geometric mean of error / reference error over shared seeds, with its 95% t interval."""
    base = {row["seed"]: row["error"] for row in reference}
    logs = [math.log(row["error"] / base[row["seed"]]) for row in rows if row["seed"] in base]
    if len(logs) < 2:
        return ""
    centre, reach = np.mean(logs), stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs)
    return "{:.2f} ({:.2f}–{:.2f})".format(*np.exp([centre, centre - reach, centre + reach]))


def report(rows: list[Row]) -> tuple[Figure, str]:
    figure = charts.errors_by_design(rows, "pde", "relative L2 error")
    others = [name for name in grouped(rows, "design") if name != REFERENCE]
    lines = []
    for case, group in grouped(rows, "pde", "n").items():
        by = grouped(group, "design")
        lines.append(
            [*case, *(paired_ratio(by.get(name, []), by.get(REFERENCE, [])) for name in others)]
        )
    return figure, (
        markdown(*charts.means(rows, ("pde", "n"), "design", "error"))
        + f"\nError as a multiple of {REFERENCE}'s, paired by seed, with 95% intervals:\n\n"
        + markdown(["pde", "n", *others], lines)
    )
