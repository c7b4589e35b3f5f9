"""Default solves of outside problems, with their verdicts, beside classical solvers."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from llhd import pinn
from llhd.pinn.estimation.estimate import TRUST

from ..equations import references
from ..measure import timed
from ..records import Row, grouped, markdown

#: The cases of each job.
JOBS = {
    "pinn_boxes": (
        *("allen_cahn", "nls", "kdv_pirate", "helmholtz", "kovasznay", "cavity", "heat_multiscale"),
        *("euler_beam", "lotka_volterra", "poisson_inverse", "heat_inverse"),
    ),
    "pinn_everyday": (
        *("spring", "van_der_pol", "robertson", "ringing", "boundary_layer", "wafer"),
        *("steel_rod", "advection", "fisher", "plate", "hot_spot"),
    ),
    "pinn_shapes": (
        *("poisson_holes", "poisson_boltzmann", "back_step", "heat_exchanger", "poisson_3d"),
        *("heat_ball", "annulus", "star", "inclusion", "drum"),
    ),
    "pinn_hard": ("kuramoto_sivashinsky", "gray_scott", "heat_long_time", "heat_varying"),
    "pinn_flows": ("cavity_smooth", "cavity_cosh", "ginzburg_landau", "gray_scott_2", "kolmogorov"),
}
#: The steps at which each solve is also judged, as if it had been cut short.
CUTS = (5, 20, 45, 150)


def solve(name: str, arguments: Row, seed: int, device: str, **options: Any) -> Row:
    problem = references.problem(name, **arguments)
    points, true = references.reference(name, problem, **arguments)
    metrics: Row = {}
    aside = []

    def judge(status: Any) -> None:
        if status.step in CUTS:
            began, cut = time.perf_counter(), status.solution()
            metrics[f"estimate at {status.step}"] = cut.estimated_error
            error = references.errors(name, cut(points), true)["worst field"]
            metrics[f"worst field at {status.step}"] = error
            aside.append(time.perf_counter() - began)

    options |= {"seed": seed, "device": device, "progress": False, "callback": judge}
    solution, seconds = timed(lambda: pinn.solve(problem, **options))
    metrics |= references.errors(name, solution(points), true)
    metrics |= {"estimate": solution.estimated_error, "converged": solution.converged}
    return metrics | {"windows": max(1, len(solution.windows)), "s": seconds - sum(aside)}


def classical_solve(name: str, arguments: Row, device: str) -> Row:
    return {"s": timed(lambda: references.solved(name, **arguments))[1]}


def _runs(rows: list[Row]) -> list[Row]:
    return [
        {"case": case, "who": who} | {row["metric"]: row["value"] for row in part}
        for (case, who), part in grouped(rows, "case", "who").items()
    ]


def table(rows: list[Row]) -> str:
    """Medians over the seeds."""
    lines, medians = [], ("worst field", "estimate", "windows", "s")
    for case, runs in grouped(_runs(rows), "case").items():
        ours = [run for run in runs if "error" in run]
        if not ours:
            continue
        errors = [run["error"] for run in ours]
        line = [case, float(np.median(errors)), max(errors)]
        line += [float(np.median([run[metric] for run in ours])) for metric in medians]
        line += [max(run["s"] for run in ours), sum(not run["converged"] for run in ours)]
        lines.append([*line, next((run["s"] for run in runs if "error" not in run), "")])
    header = ["case", "error", "worst seed", *medians, "longest s", "warned", "classical s"]
    return markdown(header, lines)


def draw_verdicts(ax: Axes, rows: list[Row]) -> None:
    """A march that was cut before its end has no estimate, and always warns."""
    runs, limits = _runs(rows), (1e-11, 1e2)
    for label, ends, marker, colour in (
        ("cut short", [f" at {step}" for step in CUTS], "x", "0.6"),
        ("finished", [""], "o", "C0"),
    ):
        pairs = [
            (run[f"worst field{end}"], run[f"estimate{end}"])
            for run in runs
            for end in ends
            if run.get(f"estimate{end}", np.inf) < np.inf
        ]
        true, estimate = np.reshape(pairs, (-1, 2)).clip(*limits).T
        ax.scatter(true, estimate, s=14, label=label, marker=marker, color=colour)
    ax.plot(limits, limits, color="black", linewidth=0.6)
    ax.axhline(TRUST, color="C3", linewidth=0.8, linestyle="--", label="warns above")
    ax.set(xscale="log", yscale="log", xlabel="true error of the worst field", ylabel="estimate")
    ax.legend(frameon=False)
