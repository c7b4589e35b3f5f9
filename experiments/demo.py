"""The four jobs, once each."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import llhd
from llhd.calibration import Posterior
from llhd.gp import Emulator, FrozenEmulator, WindowGP
from llhd.pinn import Solution

from . import cases
from .calibration.curves import CURVES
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

    print(f"1/4 Searching for a design of {config.design_size:,} points in 10 inputs", flush=True)
    search = llhd.lattice_design  # imported here, outside the timing
    design, seconds = timed(lambda: search(config.design_size, 10, seed=seed, device=device))
    note("design", "WD", design.score("wd"), seconds)
    figure = Figure((11, 3.8), layout="constrained")
    for ax, pair in zip(figure.subplots(1, 3), [(0, 1), (2, 3), (4, 5)], strict=True):
        llhd.plots.projection(design, pair, ax=ax)
    save_figure(figure, folder / "design.png")

    print("2/4 Solving Burgers' equation", flush=True)
    problem, steps = llhd.pinn.burgers(), config.pinn_steps
    solution, seconds = timed(
        lambda: llhd.pinn.solve(problem, steps=steps, seed=seed, device=device)
    )
    note("Burgers", "relative L2 error", solution.error(), seconds)
    draw_solution(solution, folder / "burgers.png")

    print(f"3/4 Emulating Shekel from {config.runs:,} runs", flush=True)
    shekel, space, _ = FUNCTIONS["shekel"]
    model, seconds = timed(lambda: _emulator(config, device))
    note("Shekel fit", "expected RMSE", float(model.accuracy().rmse), seconds)
    frozen, seconds = timed(model.freeze)
    note("Shekel frozen", "gap to the model", frozen.report.gap[0], seconds)
    x = cases.uniform_queries(space, config.queries, seed, device)
    mean, seconds = timed(lambda: frozen.predict(x))
    note(f"{config.queries:,} predictions", "RMSE", cases.rmse(mean, shekel(x)), seconds)
    draw_predictions(shekel(x), mean, folder / "shekel.png")

    print("4/4 Calibrating a damped oscillator through its emulator", flush=True)
    curve = CURVES["ringing"]
    series = curve.emulator("series", min(100, config.runs // 10), seed, device)
    truth, measured = curve.measured(np.random.default_rng(seed), 0.2)
    calibrate = partial(llhd.calibrate, series, measured, noise=curve.noise, seed=seed)
    posterior, seconds = timed(calibrate)
    note("calibration", "effective draws", min(posterior.effective_draws.values()), seconds)
    figure = Figure(layout="constrained")
    llhd.plots.corner(
        posterior, truth=dict(zip(curve.ranges, truth.tolist(), strict=True)), figure=figure
    )
    save_figure(figure, folder / "posterior.png")
    save_figure(_overview(design, solution, frozen, posterior), folder / "overview.png")

    print("\n" + markdown(list(rows[0]), [list(row.values()) for row in rows]))
    print(f"Peak memory {peak_gb():.2f} GB, on {device}")
    return rows


def _emulator(config: Demo, device: str) -> Emulator | WindowGP:
    shekel, space, _ = FUNCTIONS["shekel"]
    options: Any = {"seed": config.seed, "device": device}
    if config.window is None:
        plan = llhd.auto_design(config.runs, space, **options)
        return Emulator(space, device=device).fit(plan, shekel(plan.points(device=device)))
    repeated = llhd.repeated_design(config.runs, space, window=config.window, **options)
    return WindowGP(repeated, device=device).fit(shekel(repeated.points(device=device)))


def _overview(
    design: llhd.LatticeDesign, solution: Solution, model: FrozenEmulator, posterior: Posterior
) -> Figure:
    figure = Figure((12.5, 3), layout="constrained")
    points, emulated, drawn, field = figure.subplots(1, 4)
    llhd.plots.projection(design, ax=points).set_title("A design: 2 of its 10 inputs")
    levels = torch.linspace(0, 10, 200, dtype=torch.float64)
    plane = torch.cartesian_prod(levels, levels).repeat(1, 2)
    values = model.predict(plane).view(200, 200).T.cpu()
    figure.colorbar(emulated.contourf(levels, levels, values, 30), ax=emulated)
    emulated.set(title="An emulator: a cut of Shekel", xlabel="x1 = x3", ylabel="x2 = x4")
    drawn.plot(*(posterior.samples[name][::3].cpu() for name in "ac"), ".", ms=2, mew=0, alpha=0.5)
    drawn.set(title="A posterior", xlabel="amplitude", ylabel="damping")
    llhd.plots.solution(solution, ax=field).set_title("A PINN: Burgers' equation")
    return figure
