"""Functions that autograd cannot see through are caught, unless they do no harm."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from llhd.pinn import Condition, Problem, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
GRID = np.linspace(0, 1, 201)
SPLINE = CubicSpline(GRID, np.sin(np.pi * GRID))
SPACE = {"x": (0, 1), "t": (0, 1)}


def table(x):
    return torch.as_tensor(SPLINE(x.detach().numpy()))


def heat(u, x, t):
    return u.d("t") - u.d("x", "x")


class FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = torch.as_tensor(SPLINE(x.detach().numpy(), 1))
        return table(x)

    @staticmethod
    def backward(ctx, g):
        return g * ctx.slope


@pytest.mark.parametrize(
    "options, message",
    [
        ({"residual": lambda u, x, t: u.d("t") - np.exp(u.value)}, "residual takes a tensor out"),
        ({"residual": lambda u, x, t: u.d("t") - math.sin(x)}, "residual takes a tensor out"),
        ({"residual": lambda u, x, t: u.d("t") - SPLINE(x)}, "residual.*torch.as_tensor"),
        ({"residual": lambda u, x, t: u.d("t") - table(u.value)}, "residual depends on u;"),
        (
            {"residual": lambda u, x, t: u.d("t") + 1e-4 * u.value * u.d("x").detach()},
            "residual depends on the derivative of u by x",
        ),
        (
            {"residual": lambda u, x, t: u.d("t") - u.unknown("k").detach(), "unknowns": {"k": 9}},
            "residual depends on k",
        ),
        (
            {"conditions": Condition({"x": 0}, lambda u, x, t: table(u.value), name="wall")},
            "wall depends on u",
        ),
        ({"output": lambda raw, x, t: table(x) + t * raw}, "derivative of output by x,"),
        ({"output": lambda raw, x, t: FirstOrderOnly.apply(x) + raw}, "output by x, x"),
        ({"output": lambda raw, x, t: table(raw)}, "output depends on the network"),
        ({"output": lambda raw, x, t: np.sin(x) + raw}, "output takes a tensor out"),
        ({"output": lambda raw, x, t: 1j * raw}, "output is complex; use two real fields"),
        ({"residual": lambda u, x, t: 1j * u.d("t")}, "residual is complex"),
    ],
)
def test_caught_when_the_problem_is_made(options, message):
    with torch.no_grad(), pytest.raises(TypeError, match=message):
        Problem(SPACE, **{"residual": heat} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"residual": lambda u, x, t: u.d("t") - table(x) * u.d("x", "x") - np.sin(t)},
        {"residual": lambda u, x, t: u.d("t") + u.value.abs() * u.d("x").sign() + u.value.floor()},
        {"residual": lambda u, x, t: u.d("t") + torch.sin(3000 * u.value) + 1e12},
        {"residual": lambda u, x, t: (u.d("t") - u.value.square()).float()},
        {"output": lambda raw, x, t: (x - 0.5).abs() + torch.tanh(1e4 * t) * raw + 1e9},
        {"output": lambda raw, x, t: torch.sin(300 * x) + (1 - x**2) * t * raw},
    ],
)
def test_kinks_ripples_and_tables_pass(options):
    problem = Problem(SPACE, **{"residual": heat} | options)
    assert solve(problem, n=34, steps=1, seed=0).stopped is None


def test_a_table_in_an_input_that_is_not_differentiated_solves():
    problem = Problem(
        SPACE,
        lambda u, x, t: u.d("t") + u.value,
        output=lambda raw, x, t: torch.as_tensor(SPLINE(x.numpy())) + t * raw,
        exact=lambda x, t: torch.sin(torch.pi * x) * torch.exp(-t),
    )
    assert solve(problem, n=144, steps=20, seed=0).error() < 1e-3


def test_a_module_that_detaches_its_inputs_is_caught():
    class Blind(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x.detach())

    with torch.random.fork_rng(), pytest.raises(TypeError, match="derivative of the network by"):
        solve(Problem(SPACE, heat), network=Blind(2, 1))
