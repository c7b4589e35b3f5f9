"""A lost steady problem is solved again by way of more viscous ones."""

import math

import numpy as np
import pytest
import torch

from llhd.pinn import MLP, Condition, Problem, solve
from llhd.pinn.adaptive import continuation, driver
from llhd.pinn.adaptive.controller import Controller
from llhd.pinn.loss.objective import Objective

pytestmark = pytest.mark.usefixtures("small_budget")
ENDS = [Condition("walls", lambda u, x: u.value - 1 - x)]


def on_a_line(equation):
    return Problem({"x": (0, 1)}, equation, ENDS)


def started(problem):
    objective = Objective(problem, MLP(4, 1), torch.device("cpu"), torch.float64)
    return objective, objective.initial([np.random.default_rng(0)])


def shock(nu):
    return on_a_line(lambda u, x: (2 + u.value.tanh() / 100) * u.d("x") - nu * u.d("x", "x"))


def test_a_stage_is_the_equation_with_more_viscosity():
    x = torch.linspace(0, 1, 9, dtype=torch.float64)[None, :, None]
    residuals = []
    for problem in (continuation.with_viscosity(shock(0.01), 8), shock(0.08)):
        objective, theta = started(problem)
        residuals.append(objective.residuals(theta, [x, x[:, :1], x[:, -1:]]))
    torch.testing.assert_close(*residuals)


@pytest.mark.parametrize("nu", [1e-4, 1e-3, 1e-2])
def test_the_first_stage_has_about_the_first_peclet_number(nu):
    peclet = 2 / (2 * math.pi * nu * continuation.first_viscosity(*started(shock(nu))))
    assert 0.7 < peclet / continuation.FIRST_PECLET < 1.42


@pytest.mark.parametrize(
    "equation",
    [
        lambda u, x: u.d("x") - 1e-4 * u.d("x", "x"),
        lambda u, x: u.d("x") - 1e4 * u.value**2,
        lambda u, x: u.value * u.d("x") - u.d("x", "x"),
    ],
    ids=["linear", "first order", "diffusive"],
)
def test_where_it_cannot_help_there_is_no_stage(equation):
    assert continuation.first_viscosity(*started(on_a_line(equation))) == 1


@pytest.mark.slow
def test_the_stages_end_at_the_users_equation_and_resume(monkeypatch, tmp_path):
    monkeypatch.setattr(Controller, "should_start_afresh", lambda *_: True)
    monkeypatch.setattr(Controller, "goes_on", lambda self, error, idle, _: not stages)
    monkeypatch.setattr(Controller, "is_better", lambda *_: True)
    stages, after_task = [], driver.AdaptiveTraining._after_task

    def noted(self, state, *rest):
        stages.extend(task.viscosity for task in state.ahead if task.is_stage)
        return after_task(self, state, *rest)

    monkeypatch.setattr(driver.AdaptiveTraining, "_after_task", noted)
    options = {"network": MLP(5, 2), "n": 55, "tolerance": 0.003, "refine": False, "seed": 0}
    unbroken = solve(shock(0.02), **options)
    assert stages == [4, 2]
    x = torch.linspace(0, 1, 101, dtype=torch.float64)
    torch.testing.assert_close(unbroken(x), 1 + (100 * (x - 1)).exp(), rtol=0, atol=0.01)
    stages.clear()
    options["checkpoint"] = tmp_path / "run"
    assert solve(shock(0.02), callback=lambda _: bool(stages), **options).stopped
    assert solve(shock(0.02), **options)(x).equal(unbroken(x))
