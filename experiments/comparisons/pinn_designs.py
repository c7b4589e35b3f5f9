"""PINN error by collocation design, under Adam as the paper cites it or under Gauss–Newton.

A seed gives every design the same starting weights, so the comparisons are paired.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from llhd import pinn
from llhd._common.checks import choose
from llhd.warnings import NotConvergedWarning

from .. import cases, charts
from ..config import PinnDesigns, option
from ..records import Row, grouped, markdown

REFERENCE = "LLHD-WD"
RESUMES = True
#: Concentrated points as a share of n, as in the default preset.
CONCENTRATE = 0.5


def cells(config: PinnDesigns) -> list[Row]:
    choose(config.dtype, ("float32", "float64"), "dtype")
    optimizer = choose(config.optimizer, ("adam", "gauss-newton"), "optimizer")
    names = ("iterations", "steps", "width", "depth", "sharpness", "lr", "dtype")
    shared = {key: getattr(config, key) for key in names} | {"optimizer": optimizer}
    variants = [(name, 0.0) for name in config.designs]
    variants += [(name, CONCENTRATE) for name in config.designs if name in config.concentrated]
    return [
        {
            "pde": option("pde", pde, config.scale),
            "design": option("design", design, config.scale),
            "concentrate": concentrate,
            "n": n * config.size_factors.get(pde, 1),
            "seeds": config.seed_list,
            **shared,
        }
        for pde, (design, concentrate), n in itertools.product(config.pdes, variants, config.sizes)
    ]


def full_grid(n: int, d: int) -> int:
    """The size nearest to n of a grid without holes, whose sides differ by at most one."""
    side = max(1, math.floor(n ** (1 / d)))
    sizes = [(side + 1) ** longer * side ** (d - longer) for longer in range(d + 1)]
    return min(sizes, key=lambda size: abs(size - n))


def compute(cell: Row, device: str, checkpoint: Path | None = None) -> list[Row]:
    design, problem, adam = cell["design"], cases.problem(cell["pde"]), cell["optimizer"] == "adam"
    steps = cell["steps"]
    # A named criterion keeps one lattice, as the paper does and the cited preset would.
    named = {"criterion": "wd"} if design["method"] == "llhd" and not adam else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # the true errors are the result
        solutions = pinn.solve_ensemble(
            problem,
            cell["seeds"],
            preset="cited" if adam else "default",
            design=design["method"],
            design_options=named | cases.design_options(design, cell["iterations"]),
            n=full_grid(cell["n"], problem.space.d) if design["method"] == "grid" else cell["n"],
            network=pinn.MLP(cell["width"], cell["depth"], sharpness=cell["sharpness"]),
            optimizer=pinn.Adam(steps, lr=cell["lr"]) if adam else pinn.GaussNewton(steps),
            concentrate=cell["concentrate"],
            dtype=getattr(torch, cell["dtype"]),
            device=device,
            checkpoint=checkpoint,
            progress=False,
        )
    labels = {"pde": cell["pde"]["label"], "concentrate": cell["concentrate"]}
    labels |= {"design": design["label"], "n": cell["n"]}
    return [labels | {"seed": solution.seed, "error": solution.error()} for solution in solutions]


def geometric_mean(values: Sequence[float]) -> tuple[float, float, float]:
    """With the ends of its 95% t interval, which one value does not have."""
    logs = np.log(values)
    reach = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs) if len(logs) > 1 else 0.0
    centre = float(logs.mean())
    return math.exp(centre), math.exp(centre - reach), math.exp(centre + reach)


def paired_ratio(rows: list[Row], reference: list[Row]) -> str:
    """The geometric mean of error / reference error over shared seeds, with its interval."""
    base = {row["seed"]: row["error"] for row in reference}
    ratios = [row["error"] / base[row["seed"]] for row in rows if row["seed"] in base]
    return "{:.2f} ({:.2f}–{:.2f})".format(*geometric_mean(ratios)) if len(ratios) > 1 else ""


def _curve(rows: list[Row]) -> tuple[list[int], np.ndarray]:
    """The sizes, and at each the mean error and its interval ``(3, sizes)``."""
    by_size = dict(sorted(grouped(rows, "n").items()))
    errors = [geometric_mean([row["error"] for row in part]) for part in by_size.values()]
    return list(by_size), np.transpose(errors)


def points_needed(sizes: Sequence[int], errors: Sequence[float], target: float) -> str:
    """The n from which the error stays below the target, read off the log-log curve."""
    above = [k for k, error in enumerate(errors) if error > target]
    if not above:
        return f"≤ {sizes[0]:,}"
    last = above[-1]
    if last == len(sizes) - 1:
        return f"> {sizes[-1]:,}"
    share = math.log(errors[last] / target) / math.log(errors[last] / errors[last + 1])
    size = sizes[last] * (sizes[last + 1] / sizes[last]) ** share
    return f"{float(f'{size:.2g}'):,.0f}"


def _target(curves: list[np.ndarray]) -> float:
    """A round error that most designs reach, above the floor where their curves are flat."""
    floor, top = (float(np.median([end(curve) for curve in curves])) for end in (min, max))
    decade = 10.0 ** math.floor(math.log10(2 * floor))
    rounded = next(step * decade for step in (1, 2, 5, 10) if step * decade >= 2 * floor)
    halfway = float(f"{math.sqrt(floor * top):.2g}")  # for curves that fall only a little
    return rounded if rounded < top / 1.5 else halfway


def _draw(ax: Axes, rows: list[Row], designs: list[str], title: str) -> None:
    for name, part in grouped(rows, "design").items():
        sizes, (centre, low, high) = _curve(part)
        k = designs.index(name)
        style: Row = {"marker": "osD^vP*X"[k % 8], "ms": 4, "lw": 2.5 if name == REFERENCE else 1.2}
        ax.plot(sizes, centre, color=f"C{k}", label=name, **style)
        ax.fill_between(sizes, low, high, color=f"C{k}", alpha=0.15, lw=0)
    ax.set(xscale="log", yscale="log", xlabel="n", ylabel="relative L2 error", title=title)
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.set_xticks([], minor=True)


def report(rows: list[Row]) -> tuple[Figure, str]:
    designs = list(grouped(rows, "design"))
    others = [name for name in designs if name != REFERENCE]
    groups = grouped(rows, "pde", "concentrate")
    figure, axes = charts.panels(len(groups))
    ratios, needs = [], []
    for ax, ((pde, concentrate), group) in zip(axes, groups.items(), strict=True):
        title = f"{pde}, concentrated" if concentrate else pde
        _draw(ax, group, designs, title)
        for n, part in grouped(group, "n").items():
            by = grouped(part, "design")
            ours = by.get(REFERENCE, [])
            error = float(_curve(ours)[1][0, 0]) if ours else ""
            ratios.append([title, n, error, *(paired_ratio(by.get(k, []), ours) for k in others)])
        curves = {name: _curve(part) for name, part in grouped(group, "design").items()}
        target = _target([errors[0] for _, errors in curves.values()])
        found = {
            k: points_needed(sizes, errors[0], target) for k, (sizes, errors) in curves.items()
        }
        needs.append([title, target, *(found.get(name, "") for name in designs)])
    charts.legend(figure)
    return figure, (
        f"{REFERENCE}'s error, and the others' as multiples of it, paired by seed. Means are "
        "geometric, with 95% intervals:\n\n"
        + markdown(["pde", "n", REFERENCE, *others], ratios)
        + "\nPoints needed for an error:\n\n"
        + markdown(["pde", "error", *designs], needs)
    )
