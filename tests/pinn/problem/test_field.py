"""The short ways to write an equation give what the long ways give."""

import numpy as np
import pytest
import torch

import llhd
from llhd.pinn import MLP, Condition, Problem, solve
from llhd.pinn.loss.objective import Objective

pytestmark = pytest.mark.usefixtures("small_budget")

BOX = {"x": (0, 1), "y": (1, 2), "t": (0, 3)}
X = llhd.sample("iid", 9, BOX, seed=0)
HEAT = lambda u, x, y, t: u.d("t") - u.laplacian("x", "y")
ZERO = lambda u, x, y, t: u.value


def linearised(problem, index=0):
    objective = Objective(problem, MLP(5, 2), X.device, X.dtype)
    theta, batch = objective.initial([np.random.default_rng(0)]), [X[None]] * len(problem.terms)
    return objective.plain(theta, index, X[None]), objective.pull_back(theta, batch)[1]


@pytest.mark.parametrize("output", [None, lambda raw, x, y, t: x * y + raw * t.cos()])
@pytest.mark.parametrize(
    "short, long",
    [
        (HEAT, lambda u, x, y, t: u.d("t") - u.d("x", "x") - u.d("y", "y")),
        (
            lambda u, x, y, t: u.diff((x * y + u.value**2) * u.d("x"), "x"),
            lambda u, x, y, t: (
                (y + 2 * u.value * u.d("x")) * u.d("x") + (x * y + u.value**2) * u.d("x", "x")
            ),
        ),
        (
            lambda u, x, y, t: u.diff(x**2 * u.d("x", "x"), "x", "x"),
            lambda u, x, y, t: 2 * u.d(*"xx") + 4 * x * u.d(*"xxx") + x**2 * u.d(*"xxxx"),
        ),
    ],
)
def test_expressions(short, long, output):
    found, expected = (linearised(Problem(BOX, f, output=output)) for f in (short, long))
    torch.testing.assert_close(found, expected)


def test_an_expression_that_autograd_cannot_follow_is_refused():
    opaque = lambda u, x, y, t: u.diff(torch.from_numpy(np.exp(x.detach().numpy())) * u.value, "x")
    with pytest.raises(ValueError, match="diff"):
        Problem(BOX, opaque)


def test_walls_leave_out_time_and_periodic_inputs():
    names = lambda **options: [
        term.name for term in Problem(BOX, HEAT, [Condition("walls", ZERO)], **options).terms[1:]
    ]
    assert names() == [f"condition {face}" for face in ("x=0", "x=1", "y=1", "y=2")]
    assert names(periodic="x") == ["condition y=1", "condition y=2"]
    with pytest.raises(ValueError, match="no walls"):
        names(periodic=["x", "y"])


def test_the_normal_points_outwards():
    def sides(low, high):
        return Problem(BOX, HEAT, [Condition({"y": 1}, low), Condition({"y": 2}, high)])

    normal = lambda u, *_: u.dn() + u.value
    by_hand = sides(lambda u, *_: u.value - u.d("y"), lambda u, *_: u.value + u.d("y"))
    for index in (1, 2):
        torch.testing.assert_close(
            linearised(sides(normal, normal), index), linearised(by_hand, index)
        )
    with pytest.raises(ValueError, match="needs a Condition on a wall"):
        Problem(BOX, normal)


def test_the_error_against_a_table():
    solution = solve(Problem(BOX, ZERO, fields=("p", "v")), steps=0, n=34, seed=0)
    p, v = solution(X).T
    assert solution.error(X, {"v": 2 * v, "p": 2 * p}) == pytest.approx(0.5)
    assert solution.error(X, 4 * v, field="v") == pytest.approx(0.75)
    with pytest.raises(ValueError, match="9 points and 8 values|same"):
        solution.error(X, v[1:], field="v")
