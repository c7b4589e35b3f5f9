"""Expressions in a solution, against exact ones and against autograd."""

import pytest
import torch

from llhd.pinn import MLP, Condition, Data, Problem, Solution, evaluation, solve

pytestmark = pytest.mark.usefixtures("small_budget")

SMALL = {"network": MLP(10, 2, sharpness=1), "n": 233, "seed": 0}
X = torch.rand(300, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def exact(x, t):
    return torch.exp(-t) * torch.sin(x + 1)


@pytest.fixture(scope="module")
def heat():
    given = lambda u, x, t: u.value - exact(x, t)
    conditions = [Condition("walls", given), Condition({"t": 0}, given)]
    residual = lambda u, x, t: u.d("t") - u.d("x", "x")
    problem = Problem({"x": (0, 1), "t": (0, 1)}, residual, conditions)
    return solve(problem, march=True, steps=25, refine=True, **SMALL)


def test_a_marched_refined_and_loaded_solution(heat, tmp_path):
    heat.save(tmp_path / "s")
    x, t = X.T
    slope = torch.exp(-t) * torch.cos(x + 1)
    true = torch.stack([x * slope, slope, slope - x * exact(x, t), 0 * x], 1)

    def several(u, x, t):
        flux = x * u.d("x")
        return flux, -u.d("x", "t"), u.diff(flux, "x"), heat.problem.residual(u, x, t)

    assert len(heat.windows) > 1
    for solution in (heat, Solution.load(tmp_path / "s")):
        torch.testing.assert_close(solution.evaluate(several, X), true, atol=1e-4, rtol=0)


def test_normals_point_outwards_and_need_the_boundary(heat):
    found = heat.evaluate(lambda u, x, t: u.dn(), {"x": [0, 1], "t": [0, 0.5]})
    true = (
        -torch.cos(torch.tensor(1.0)),
        torch.exp(torch.tensor(-0.5)) * torch.cos(torch.tensor(2.0)),
    )
    assert found.tolist() == pytest.approx(list(map(float, true)), abs=1e-5)
    with pytest.raises(ValueError, match="x = 0.5, t = 0 is not"):
        heat.evaluate(lambda u, x, t: u.dn(), [[0.5, 0]])


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_chunks_and_grad_modes_change_nothing(heat, mode, monkeypatch):
    bend = lambda u, x, t: u.d("x", "x") * t
    whole = heat.evaluate(bend, X)
    monkeypatch.setattr(evaluation, "chunk_size", lambda *_: 1)
    with mode():
        found = heat.evaluate(bend, X.clone())
    torch.testing.assert_close(found, whole)
    assert not found.requires_grad and heat.evaluate(bend, X[:0]).shape == (0,)


def test_it_is_differentiable_in_the_points(heat):
    function = lambda x: heat.evaluate(lambda u, x, t: u.diff(x * u.value, "x") * t, x)
    assert torch.autograd.gradcheck(function, X[:2].clone().requires_grad_(), atol=1e-4)


def test_fields_unknowns_and_an_output_function():
    t = X[:20, 0]
    problem = Problem(
        {"t": (0, 1)},
        lambda u, t: (u["p"].d("t") - u["v"].value, u["v"].d("t") - u.unknown("g")),
        fields=("p", "v"),
        output=lambda raw, t: raw * t[:, None],
        unknowns={"g": 1.0},
        data=Data(t, 1.5 * t**2, field="p"),
    )
    fall = solve(problem, steps=30, **SMALL)
    energy = fall.evaluate(lambda u, t: u["v"].value ** 2 / 2 - u.unknown("g") * u["p"].value, t)
    assert energy.abs().max() < 1e-2 and fall.evaluate(lambda u, t: u.d("t"), t).shape == (20, 2)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda u, x: u.value, r"arguments \(u, x, t\)"),
        (lambda u, x, t: u.d("y"), "unknown input 'y'"),
        (lambda u, x, t: u.value - u.value.mean(), "each point by itself"),
    ],
)
def test_mistakes_are_named(heat, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        heat.evaluate(function, X)
