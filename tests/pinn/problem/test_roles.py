"""Time and parameters have no part in a normal, and a mean is taken for each parameter value."""

import math

import pytest
import torch

from llhd.pinn import Ball, Box, Condition, Interface, Mean, Problem, SignedDistance, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("error::llhd.pinn.TrainingWarning"),
]
QUICK = {"seed": 0, "tolerance": 1e-3, "refine": False, "n": 610}


def on_its_points(problem, index):
    """A term for a field whose derivative by input k is k + 1."""
    term = problem.terms[index]
    x = term.sample(problem.space, 50)
    slopes = x.new_tensor([key[0] + 1 if len(key) == 1 else 0 for key in term.keys])
    jets = slopes[:, None, None].expand(-1, len(x), term.sides)
    return x, term.evaluate(problem, jets, x, [])


def growing_hole(name, residual, more=()):
    space = {"x": (-1, 1), "y": (-1, 1), name: (0, 1)}
    hole = SignedDistance(tuple(space), lambda x, y, s: torch.hypot(x, y) - 0.2 - 0.5 * s)
    normal = lambda u, x, y, s: (u.dn(), u.normal("x"), u.normal(name))
    conditions = [Condition(hole, normal), Condition("walls", lambda u, x, y, s: u.value), *more]
    return Problem(space, residual, conditions, domain=Box(space) - hole)


@pytest.mark.parametrize(
    "name, rate, speed",
    [("r", (), 0), ("t", ("t",), 0.5), ("tau", ("tau",), 0.5), ("t", ("t", "t"), 0.5)],
)
def test_a_normal_lies_in_space(name, rate, speed):
    residual = lambda u, x, y, s: u.d(*rate) - u.laplacian("x", "y")
    start = [Condition({name: 0}, lambda u, x, y, s: u.value)] * len(rate)
    x, found = on_its_points(growing_hole(name, residual, start), 1)
    inward = -x[:, :2] / x[:, :2].norm(dim=1, keepdim=True)
    expected = [inward[:, 0] + 2 * inward[:, 1], inward[:, 0], speed + 0 * x[:, 0]]
    torch.testing.assert_close(found, torch.stack(expected, 1), rtol=0, atol=1e-5)


def test_an_input_named_t_is_space_in_an_elliptic_equation():
    disc = Problem(
        {"s": (-1, 1), "t": (-1, 1)},
        lambda u, s, t: u.laplacian("s", "t"),
        [Condition("walls", lambda u, s, t: u.dn() + u.value)],
        domain=Ball({"s": 0, "t": 0}, 1),
    )
    x, found = on_its_points(disc, 1)
    torch.testing.assert_close(found[:, 0], x[:, 0] + 2 * x[:, 1])


def test_an_interface_that_moves_with_a_parameter():
    layer = SignedDistance(("x", "depth"), lambda x, depth: x - depth)
    wall = Problem(
        {"x": (0, 1), "depth": (0.2, 0.8)},
        lambda u, x, depth: u.d("x", "x"),
        [Interface("layer", lambda a, b, x, depth: (a.dn(), b.dn()))],
        regions={"layer": layer},
    )
    found = on_its_points(wall, 1)[1]
    torch.testing.assert_close(found, torch.ones_like(found))


def test_the_ends_of_a_shape_along_a_parameter_are_no_walls():
    rod = Box({"x": (0.1, 0.9), "k": (1.2, 1.8)})
    for where in ("walls", rod):
        problem = Problem(
            {"x": (0, 1), "k": (1, 2)},
            lambda u, x, k: u.d("x", "x") - k,
            [Condition(where, lambda u, x, k: u.value)],
            domain=rod,
        )
        x = on_its_points(problem, 1)[0][:, 0]
        torch.testing.assert_close((x - 0.5).abs(), torch.full_like(x, 0.4))


@pytest.mark.slow
def test_a_fin_of_any_length():
    tip = SignedDistance(("x", "L"), lambda x, length: x - length)
    fin = Problem(
        {"x": (0, 2), "L": (1, 2)},
        lambda u, x, length: u.d("x", "x") - u.value,
        [
            Condition({"x": 0}, lambda u, x, length: u.value - 1),
            Condition(tip, lambda u, x, length: u.dn()),
        ],
        domain=tip,
        exact=lambda x, length: torch.cosh(length - x) / torch.cosh(length),
    )
    assert solve(fin, **QUICK).error() < 1e-3


def test_each_parameter_value_has_its_own_mean():
    density = Problem(
        {"x": (0, 1), "k": (1, 3)},
        lambda u, x, k: u.d("x") + k * u.value,
        [Mean(lambda u, x, k: u.value, 1)],
        exact=lambda x, k: k * torch.exp(-k * x) / (1 - torch.exp(-k)),
    )
    assert solve(density, **QUICK).error() < 1e-3


@pytest.mark.parametrize("end", [None, lambda k: 3 + k / 3], ids=["box", "moving end"])
def test_each_members_mean_of_a_narrow_peak_is_exact(end):
    space = {"x": (-4, 4), "k": (1, 3)}
    domain = end and SignedDistance(("x", "k"), lambda x, k: x - end(k)) & Box(space)
    mean = Mean(lambda u, x, k: u.value, 1)
    term = Problem(space, lambda u, x, k: u.d("x"), [mean], domain=domain).terms[1]
    for rule in (term.points, term.spare):
        x, k, weight = rule.view(term.slices, -1, 3).unbind(2)
        length = 4 + (end(k[:, 0]) if end else 4)
        found = (weight * torch.exp(-4 * k * x**2)).sum(1) * length
        torch.testing.assert_close(found, (math.pi / 4 / k[:, 0]).sqrt(), rtol=1e-8, atol=0)


def test_a_mean_on_a_shape_that_grows_with_its_parameter():
    space = {"x": (-1, 1), "y": (-1, 1), "r": (0.3, 0.9)}
    disc = SignedDistance(tuple(space), lambda x, y, r: torch.hypot(x, y) - r)
    conditions = [Mean(lambda u, x, y, r: u.value), Condition(disc, lambda u, x, y, r: u.dn())]
    problem = Problem(space, lambda u, x, y, r: u.laplacian("x", "y"), conditions, domain=disc)
    term = problem.terms[1]
    x, y, r, weight = term.points.view(term.slices, -1, 4).unbind(2)
    assert (r == r[:, :1]).all() and math.isclose(r.max(), 0.9, rel_tol=0.02)
    torch.testing.assert_close((weight * (x**2 + y**2)).sum(1), r[:, 0] ** 2 / 2, rtol=1e-3, atol=0)
