"""Measurements of PINN training."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import cos, exp, sin

import llhd
from llhd import pinn
from llhd.pinn import Condition, Problem

from ..equations import boxes
from ..measure import timed
from . import deepxde_burgers

Metrics = dict[str, Any]
PI, NU = math.pi, 0.01 / math.pi
STRIP = {"x": (0, 1), "t": (0, 1)}


def heat() -> Problem:
    return Problem(
        STRIP,
        lambda u, x, t: u.d("t") - 0.1 * u.d("x", "x"),
        [Condition({"t": 0}, lambda u, x, t: u.value - sin(PI * x))]
        + [Condition({"x": side}, lambda u, x, t: u.value) for side in (0, 1)],
        exact=lambda x, t: sin(PI * x) * exp(-0.1 * PI**2 * t),
    )


def poisson() -> Problem:
    exact = lambda x, y: sin(PI * x) * sin(2 * PI * y)
    return Problem(
        {"x": (0, 1), "y": (0, 1)},
        lambda u, x, y: u.d("x", "x") + u.d("y", "y") + 5 * PI**2 * exact(x, y),
        [Condition({name: side}, lambda u, x, y: u.value) for name in "xy" for side in (0, 1)],
        exact=exact,
    )


def system() -> Problem:
    """Linear acoustics in a tube with open ends."""
    return Problem(
        STRIP,
        lambda u, x, t: (u["p"].d("t") + u["v"].d("x"), u["v"].d("t") + u["p"].d("x")),
        [Condition({"t": 0}, lambda u, x, t: (u["p"].value - sin(PI * x), u["v"].value))]
        + [Condition({"x": side}, lambda u, x, t: u["p"].value) for side in (0, 1)],
        fields=("p", "v"),
        exact=lambda x, t: (sin(PI * x) * cos(PI * t), -cos(PI * x) * sin(PI * t)),
    )


def viscosity() -> Problem:
    """Burgers with ν unknown, started ten times too high, and 1,000 exact measurements."""
    known: Any = pinn.burgers()
    points = llhd.sample("iid", 1000, known.space, seed=0)
    return replace(
        known,
        residual=lambda u, x, t: u.d("t") + u.value * u.d("x") - u.unknown("nu") * u.d("x", "x"),
        unknowns={"nu": 10 * NU},
        data=pinn.Data(points, known.exact(*points.T)),
    )


PROBLEMS: dict[str, Any] = {
    make.__name__: make for make in (pinn.burgers, pinn.wave, heat, poisson, system, viscosity)
}
PROBLEMS |= {"helmholtz": boxes.helmholtz, "kovasznay": boxes.kovasznay}
PROBLEMS["burgers_mild"] = partial(pinn.burgers, 0.01)


def solve(name: str, seeds: list[int], device: str, **options: Any) -> Metrics:
    run = partial(pinn.solve, PROBLEMS[name](), device=device, progress=False, **options)
    solutions, times = zip(*(timed(partial(run, seed=seed)) for seed in seeds), strict=True)
    errors = [solution.error() for solution in solutions]
    metrics = {"median error": np.median(errors), "worst": max(errors), "s": np.median(times)}
    if name == "viscosity":
        metrics["worst ν error, %"] = max(100 * abs(s.unknowns["nu"] / NU - 1) for s in solutions)
    return metrics


def adam_step(steps: int, n: int, device: str) -> Metrics:
    """The difference of a longer and a shorter run, which leaves the set-up out."""
    network = pinn.MLP(deepxde_burgers.WIDTH, deepxde_burgers.DEPTH, sharpness=1)
    options: Any = {"network": network, "optimizer": "adam", "redraw": False, "device": device}
    options |= {"design": "halton", "n": n, "seed": 0, "progress": False, "verdict": False}
    run = partial(pinn.solve, pinn.burgers(), **options)
    _, short, long = (timed(partial(run, steps=count))[1] for count in (steps, steps, 3 * steps))
    return {"ms per step": 1000 * (long - short) / (2 * steps)}


def _step_time(problem: Problem, steps: int, corrections: int, device: str) -> float:
    run = partial(pinn.solve, problem, seed=0, progress=False, verdict=False, device=device)
    optimizers = (pinn.GaussNewton(k, corrections=corrections) for k in (steps, steps, 3 * steps))
    _, short, long = (timed(partial(run, optimizer=optimizer))[1] for optimizer in optimizers)
    return 1000 * (long - short) / (2 * steps)


def gauss_newton_step(steps: int, device: str) -> Metrics:
    default, plain = (_step_time(pinn.burgers(), steps, count, device) for count in (3, 0))
    return {"ms per step": default, "without corrections": plain}


def order_step(order: int, steps: int, device: str) -> Metrics:
    """A Gauss–Newton step on uₜ + u·uₓ + 10⁻⁴·∂ₓᵒʳᵈᵉʳu = 0."""
    problem = Problem(
        STRIP,
        lambda u, x, t: u.d("t") + u.value * u.d("x") + 1e-4 * u.d(*"x" * order),
        [Condition({"t": 0}, lambda u, x, t: u.value - sin(2 * PI * x))],
        periodic=["x"],
    )
    return {"ms per step": _step_time(problem, steps, 3, device)}


def deepxde_step(steps: int, n: int, device: str) -> Metrics:
    model = deepxde_burgers.build(0, n)
    _, short, long = (deepxde_burgers.train(model, count) for count in (1, steps, 3 * steps))
    return {"ms per step": 1000 * (long - short) / (2 * steps)}


def deepxde_solve(steps: int, seed: int, device: str) -> Metrics:
    model, problem = deepxde_burgers.build(seed), pinn.burgers()
    seconds = deepxde_burgers.train(model, steps, steps)
    x, t = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(0, 1, 101), indexing="ij")
    points = np.stack([x.ravel(), t.ravel()], 1)
    assert problem.exact is not None
    true = problem.exact(*torch.from_numpy(points).T).numpy()
    return {
        "error": np.linalg.norm(model.predict(points)[:, 0] - true) / np.linalg.norm(true),
        "s": seconds,
    }
