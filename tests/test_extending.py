"""A kernel family, an optimiser and a shape each take one class and one entry."""

import math
from dataclasses import dataclass

import gpytorch
import pytest
import torch

import llhd
from llhd._ops.families import FAMILIES, Family
from llhd._ops.window_sum import operation
from llhd.gp import Emulator
from llhd.pinn import MLP, Condition, Problem, Shape, Solution, solve
from llhd.pinn.geometry.shapes import SHAPES
from llhd.pinn.optim.base import OPTIMIZERS, Optimizer

pytestmark = pytest.mark.usefixtures("small_budget")


class Cauchy(Family):
    stretch = math.sqrt(0.5)

    def profile(self, square):
        return 1 / (1 + square)

    def as_gpytorch(self, **options):
        return gpytorch.kernels.RQKernel(**options).double().initialize(alpha=1.0)


def test_a_kernel_family(monkeypatch, tmp_path):
    monkeypatch.setitem(FAMILIES, "cauchy", Cauchy())
    monkeypatch.setattr(operation, "WINDOW_SUM", operation.WINDOW_SUM._replace(small_job=0))
    plan, x = llhd.auto_design(40, 2, seed=0), llhd.sample("iid", 200, 2, seed=1)
    f = lambda x: torch.sin(3 * x[:, 0] * x[:, 1])
    Emulator(2, "cauchy").fit(plan, f(plan.points())).save(tmp_path / "m")
    gp = Emulator.load(tmp_path / "m")
    assert gp.families == ("cauchy",) and (gp.predict(x) - f(x)).std() < 0.01
    covariance = gp.layer.covariance
    z = covariance.rate[:, None] * x
    torch.testing.assert_close(covariance.correlation(z, z)[0], gp.kernels[0](x).to_dense())


@pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning")
def test_an_optimiser(monkeypatch, tmp_path):
    monkeypatch.setitem(OPTIMIZERS, "descent", None)  # so that the entry is taken out again

    @dataclass(frozen=True)
    class Descent(Optimizer, name="descent"):
        def step(self, objective, batch, theta, state, t):
            residuals, gradient = objective.pull_back(theta, batch)
            return theta - 0.01 * gradient / gradient.norm(), state, residuals

    start = Condition({"x": 0}, lambda u, x: u.value - 1)
    problem = Problem({"x": (0, 1)}, lambda u, x: u.d("x") + u.value, [start])
    options = {"network": MLP(4, 1), "n": 34, "steps": 100, "checkpoint": tmp_path / "c"}
    first, resumed = (solve(problem, optimizer="descent", seed=0, **options) for _ in range(2))
    assert first.history["loss"][-1] < first.history["loss"][0] / 2
    assert resumed([0.5]).equal(first([0.5]))


class Ellipse(Shape):
    inputs = ("x", "y")

    def __init__(self, a, b):
        self.a, self.b = a, b

    def distance(self, at):
        return torch.hypot(at["x"] / self.a, at["y"] / self.b) - 1

    def describe(self):
        return ["Ellipse", self.a, self.b]


def test_a_shape(monkeypatch, tmp_path):
    monkeypatch.setitem(SHAPES, "Ellipse", Ellipse)
    exact = lambda x, y: 1 - (x / 0.9) ** 2 - (y / 0.5) ** 2
    problem = Problem(
        {"x": (-1, 1), "y": (-1, 1)},
        lambda u, x, y: u.laplacian("x", "y") + 2 / 0.9**2 + 2 / 0.5**2,
        [Condition("walls", lambda u, x, y: u.value)],
        domain=Ellipse(0.9, 0.5),
    )
    solve(problem, network=MLP(8, 2), n=233, steps=40, seed=0).save(tmp_path / "s")
    loaded, x = Solution.load(tmp_path / "s"), torch.tensor([[0.0, 0.0], [0.5, -0.3]]).double()
    torch.testing.assert_close(loaded(x), exact(*x.T), rtol=0, atol=1e-3)
    assert loaded.problem.contains([[0.0, 0.6]]).tolist() == [False]
