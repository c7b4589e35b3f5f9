"""The linear correction after training."""

import math
import pickle

import pytest
import torch

from llhd.pinn import MLP, Condition, Data, Problem, Solution, solve
from llhd.pinn.nn.multi_field import MultiFieldNetwork, subnets_for
from llhd.pinn.optim.refinement import _GrowingQR
from llhd.pinn.problem.field import closure, derivatives
from llhd.pinn.training.settings import ONE_INPUT, PRESETS

SMALL = {"network": MLP(8, 2, sharpness=2), "n": 144, "steps": 40, "seed": 0}


def exact(x, y):
    return 1000 + torch.sin(2 * x) * torch.exp(y)


def residual(u, x, y):
    return u.laplacian("x", "y") + 3 * (u.value - 1000) + (u.value - exact(x, y)) ** 3


def given(u, x, y):
    return u.value - exact(x, y)


PLATE = Problem({"x": (0, 1), "y": (0, 1)}, residual, [Condition("walls", given)], exact=exact)
POINTS = torch.rand(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def refined():
    return solve(PLATE, refine=True, **SMALL)


def test_refinement_gains_digits_and_the_verdict_knows(refined):
    error = float((refined(POINTS) - exact(*POINTS.T)).square().mean().sqrt())
    assert refined.error() < solve(PLATE, **SMALL).error() / 100
    assert error / 3 < refined.estimated_error < 100 * error


def test_a_refined_solution_is_one_module(refined, tmp_path):
    refined.save(tmp_path / "u")
    other = solve(PLATE, **SMALL | {"steps": 0})
    other.load_state_dict(refined.state_dict())
    for copy in (Solution.load(tmp_path / "u"), pickle.loads(pickle.dumps(refined)), other):
        assert copy(POINTS).equal(refined(POINTS))
    torch.testing.assert_close(other.float()(POINTS), refined(POINTS).float())
    x = POINTS.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(refined(x).sum(), x)
    torch.testing.assert_close(slopes[:, 1], exact(*POINTS.T) - 1000, rtol=0, atol=1e-4)


def test_the_tangent_and_its_derivatives_are_those_of_autograd():
    network, keys = (
        MultiFieldNetwork(subnets_for(PLATE, MLP(5, 3)), PLATE),
        closure([(0, 0, 1), (1, 1)]),
    )
    random = torch.Generator().manual_seed(0)
    theta, *rows = torch.randn(5, network.size, dtype=torch.float64, generator=random)
    network.tangent = tangent = torch.stack(rows).view(2, 2, -1)
    inputs = [column.clone().requires_grad_() for column in POINTS.T]
    x = torch.stack(inputs, 1)
    plain = lambda weights: network.values(weights, x)
    moved = [torch.func.jvp(plain, (a,), (d,))[1] for a, d in zip(*tangent, strict=True)]
    values = plain(theta) + sum(moved)
    torch.testing.assert_close(network.values(theta, x, tangent), values)
    expected = torch.stack([derivatives(values, inputs)(key, 0) for key in keys])
    torch.testing.assert_close(network.forward(theta[None], POINTS[None], keys)[0][0, 0], expected)


def test_rows_added_in_turn_give_the_damped_least_squares_answer():
    rows = torch.randn(30, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix, residuals, system = rows[:, 1:], rows[:, 0], _GrowingQR(0.3)
    for part in matrix.split(7):
        system.add(part)
    expected = torch.linalg.solve(matrix.T @ matrix + 0.3 * torch.eye(8), -matrix.T @ residuals)
    torch.testing.assert_close(system.solve(residuals.split(7)), expected)


def test_what_cannot_be_refined_is_refused():
    measured = Problem(PLATE.space, residual, data=Data([[0.5, 0.5]], [1000.0]))
    for problem, options, cause in (
        (measured, {}, "data"),
        (PLATE, {"network": torch.nn.Linear(2, 1)}, "own module"),
        (PLATE, {"dtype": torch.float32}, "float64"),
    ):
        with pytest.raises(ValueError, match=cause):
            solve(problem, refine=True, **options)


def test_the_verdict_sees_errors_that_an_unstable_state_amplifies():
    logistic = lambda t: torch.sigmoid(t - 22)
    problem = Problem(
        {"t": (0, 30)},
        lambda u, t: u.d("t") - u.value * (1 - u.value),
        [Condition({"t": 0}, lambda u, t: u.value - math.exp(-22))],
        exact=logistic,
    )
    solution = solve(problem, march=False, **SMALL)
    assert solution.error() > 0.05 and not solution.converged


@pytest.mark.slow
def test_the_precise_preset_goes_on_from_the_default_to_rounding(monkeypatch):
    monkeypatch.setitem(ONE_INPUT, "network", MLP(4, 1, sharpness=1))
    monkeypatch.setitem(ONE_INPUT, "n", 55)
    monkeypatch.setitem(PRESETS["precise"], "further", 4.0)
    problem = Problem(
        {"x": (0, 1)},
        lambda u, x: u.d("x", "x") - 2 * u.value**3,
        [Condition("walls", lambda u, x: u.value - 1 / (0.3 + x))],
        exact=lambda x: 1 / (0.3 + x),
    )
    default, precise = (solve(problem, preset=name, seed=0) for name in ("default", "precise"))
    losses = default.history["loss"]
    assert precise.history["loss"][: len(losses)].equal(losses)
    assert precise.error() < 1e-11 < default.error()


def test_going_on_from_a_refined_solution_keeps_its_digits(refined):
    assert solve(PLATE, start=refined, steps=2, n=144, seed=1).error() < 5 * refined.error()
