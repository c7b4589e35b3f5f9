"""PINN error by collocation design, under Adam as the paper cites it or under Gauss–Newton.

A seed gives every design the same starting weights, so the comparisons are paired.
"""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from llhd import pinn

from .. import cases, charts, training
from ..config import PinnDesigns, option
from ..equations import references
from ..records import Row, grouped, markdown
from ..summaries import geometric_mean, paired_ratios, with_interval

REFERENCE = "LLHD-WD"
RESUMES = True
#: Concentrated points as a share of n, as in the default preset.
CONCENTRATE = 0.5


def cells(config: PinnDesigns) -> list[Row]:
    names = ("iterations", "steps", "width", "depth", "sharpness", "dtype")
    groups = ("network", "optimizer", "scheduler", "logger")
    shared = {key: getattr(config, key) for key in (*names, *groups)}
    pdes = {name: option("pde", name, config.scale) for name in config.pdes}
    variants = [(name, 0.0) for name in config.designs]
    variants += [(name, CONCENTRATE) for name in config.designs if name in config.concentrated]
    found = [
        {
            "pde": pdes[pde],
            "design": option("design", design, config.scale),
            "concentrate": concentrate,
            "n": n * config.size_factors.get(pde, 1),
            "seeds": config.seed_list,
            **shared,
        }
        for pde, (design, concentrate), n in itertools.product(pdes, variants, config.sizes)
    ]
    for name, pde in pdes.items():
        problem = cases.problem(pde)
        if not references.has_reference(pde, problem):
            raise ValueError(
                f"{name} has no reference to be scored against; give its Problem an exact=, or for "
                "one of ours on a shape, pip install scikit-fem"
            )
        for cell in found[:: len(config.sizes)][: len(variants)]:
            _options(cell, problem)
    return found


def full_grid(n: int, d: int) -> int:
    """The size nearest to n of a grid without holes, whose sides differ by at most one."""
    side = max(1, math.floor(n ** (1 / d)))
    sizes = [(side + 1) ** longer * side ** (d - longer) for longer in range(d + 1)]
    return min(sizes, key=lambda size: abs(size - n))


def _options(cell: Row, problem: pinn.Problem) -> Row:
    """Every optimiser but Gauss–Newton trains under the cited protocol."""
    design, optimizer = cell["design"], training.optimizer(cell["optimizer"])
    is_cited = not (isinstance(optimizer, pinn.GaussNewton) or optimizer == "gauss-newton")
    # A named criterion keeps one lattice, as the paper does and the cited preset would.
    named = {"criterion": "wd"} if design["method"] == "llhd" and not is_cited else {}
    built_in = pinn.MLP(cell["width"], cell["depth"], sharpness=cell["sharpness"])
    return {
        "preset": "cited" if is_cited else "default",
        "design": design["method"],
        "design_options": named | cases.design_options(design, cell["iterations"]),
        "fold": training.folded(design, problem, is_cited),
        "n": full_grid(cell["n"], problem.space.d) if design["method"] == "grid" else cell["n"],
        "network": training.network(cell["network"], built_in) or built_in,
        "optimizer": optimizer,
        "scheduler": training.scheduler(cell["scheduler"]),
        "steps": cell["steps"],
        "concentrate": cell["concentrate"],
        "dtype": training.dtype(cell["dtype"]),
    }


def compute(cell: Row, device: str, checkpoint: Path | None = None) -> list[Row]:
    problem = cases.problem(cell["pde"])
    logger = training.logger(cell["logger"])
    options = _options(cell, problem)
    options |= {"device": device, "progress": False, "verdict": False}
    solutions = pinn.solve_ensemble(problem, cell["seeds"], checkpoint=checkpoint, **options)
    labels = {"pde": cell["pde"]["label"], "concentrate": cell["concentrate"]}
    labels |= {"design": cell["design"]["label"], "n": cell["n"]}
    reference = None if problem.exact else _classical(json.dumps(cell["pde"]))
    rows = [
        labels | {"seed": own.seed, "error": reference.error(own) if reference else own.error()}
        for own in solutions
    ]
    if logger:
        for solution, row in zip(solutions, rows, strict=True):
            run = "/".join(f"{key}={row[key]}" for key in (*labels, "seed"))
            for step, loss in enumerate(solution.history["loss"].tolist(), 1):
                logger.add_scalar(f"{run}/loss", loss, step)
            logger.add_scalar(f"{run}/error", row["error"], cell["steps"])
        logger.close()
    return rows


@lru_cache(maxsize=1)
def _classical(pde: str) -> references.Reference | None:
    """The cells of one equation follow each other, and share its classical solution."""
    return references.of_config(json.loads(pde), cases.problem(json.loads(pde)))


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
            paired = (with_interval(paired_ratios(by.get(k, []), ours)) for k in others)
            ratios.append([title, n, error, *paired])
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
