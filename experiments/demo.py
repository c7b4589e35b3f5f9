"""The three jobs, once each."""

from __future__ import annotations

from pathlib import Path

import torch
from matplotlib.figure import Figure

import llhd
from llhd.gp import WindowGP
from llhd.pinn import Solution

from . import cases
from .config import Demo
from .functions import FUNCTIONS
from .measure import peak_gb, timed
from .records import Row, markdown, save_figure
from .single_emulator import draw_predictions
from .single_pinn import draw_solution


def run(config: Demo, folder: Path, device: str) -> list[Row]:
    seed, rows = config.seed, []

    def note(job: str, measure: str, value: float, seconds: float) -> None:
        rows.append({"job": job, "measure": measure, "value": value, "seconds": seconds})

    print(f"1/3 Searching for a design of {config.design_size:,} points in 10 inputs", flush=True)
    search = llhd.lattice_design  # imported here, outside the timing
    design, seconds = timed(lambda: search(config.design_size, 10, seed=seed, device=device))
    note("design", "WD", design.score("wd"), seconds)
    figure = Figure((11, 3.8), layout="constrained")
    for ax, pair in zip(figure.subplots(1, 3), [(0, 1), (2, 3), (4, 5)], strict=True):
        llhd.plots.projection(design, pair, ax=ax)
    save_figure(figure, folder / "design.png")

    print("2/3 Solving Burgers' equation", flush=True)
    problem, steps = llhd.pinn.burgers(), config.pinn_steps
    solution, seconds = timed(
        lambda: llhd.pinn.solve(problem, steps=steps, seed=seed, device=device)
    )
    note("Burgers", "relative L2 error", solution.error(), seconds)
    draw_solution(solution, folder / "burgers.png")

    print(
        f"3/3 Emulating Shekel from {config.runs:,} runs at {config.queries:,} points", flush=True
    )
    shekel, space, _ = FUNCTIONS["shekel"]
    plan = llhd.repeated_design(config.runs, space, window=config.window, seed=seed, device=device)
    y, model = shekel(plan.points(device=device)), WindowGP(plan, device=device)
    seconds = timed(lambda: model.fit(y))[1]
    note("Shekel fit", "leave-one-out RMSE", float(model.loo().rmse), seconds)
    x = cases.uniform_queries(space, config.queries, seed, device)
    mean, seconds = timed(lambda: model.predict(x))
    note("Shekel prediction", "RMSE", cases.rmse(mean, shekel(x)), seconds)
    draw_predictions(shekel(x), mean, folder / "shekel.png")
    save_figure(_overview(design, solution, model), folder / "overview.png")

    print("\n" + markdown(list(rows[0]), [list(row.values()) for row in rows]))
    print(f"Peak memory {peak_gb():.2f} GB, on {device}")
    return rows


def _overview(design: llhd.LatticeDesign, solution: Solution, model: WindowGP) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    points, field, emulated = figure.subplots(1, 3)
    llhd.plots.projection(design, ax=points).set_title("A design: 2 of its 10 inputs")
    llhd.plots.solution(solution, ax=field).set_title("A PINN: Burgers' equation")
    levels = torch.linspace(0, 10, 200, dtype=torch.float64)
    plane = torch.cartesian_prod(levels, levels).repeat(1, 2)
    values = model.predict(plane, blend=True).view(200, 200).T.cpu()
    figure.colorbar(emulated.contourf(levels, levels, values, 30), ax=emulated)
    emulated.set(title="An emulator: a cut of Shekel", xlabel="x1 = x3", ylabel="x2 = x4")
    return figure
