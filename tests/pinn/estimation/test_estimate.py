"""A solution says how wrong it is, in any units."""

import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from llhd.pinn import MLP, Condition, Problem, TrainingWarning, solve

pi, sin = math.pi, torch.sin
SMALL = {"network": MLP(8, 2, sharpness=2), "n": 144, "seed": 0}
POISSON = Problem(
    {"x": (0, 1), "y": (0, 1)},
    lambda u, x, y: u.laplacian("x", "y") + 2 * pi**2 * sin(pi * x) * sin(pi * y),
    [Condition("walls", lambda u, x, y: u.value)],
    exact=lambda x, y: sin(pi * x) * sin(pi * y),
)
SPRING = Problem(
    {"t": (0, 60)},
    lambda u, t: u.d("t", "t") + 2 * u.value,
    [Condition({"t": 0}, lambda u, t: (u.value - 1, u.d("t")))],
    exact=lambda t: torch.cos(2**0.5 * t),
)


def true_error(solution):
    unit = torch.rand(2000, solution.problem.space.d, generator=torch.Generator().manual_seed(0))
    x = solution.problem.space.from_unit(unit.double())
    return float((solution(x) - solution.exact(x)).square().mean().sqrt() / solution.exact(x).std())


@pytest.mark.parametrize("steps", [0, 3, 10, 25, 60])
def test_the_estimate_follows_the_error_and_decides_the_warning(steps):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solution = solve(POISSON, steps=steps, **SMALL)
    error = true_error(solution)
    assert error / 3 < solution.estimated_error < 10 * error
    assert solution.converged == (not seen) == (solution.estimated_error < 0.01)


def test_a_small_residual_on_the_wrong_solution_warns():
    with pytest.warns(TrainingWarning, match="is met worst.*more steps"):
        solution = solve(SPRING, steps=40, **SMALL)
    assert solution.error() > 0.5 and solution.estimated_error > 0.05 and not solution.converged


def test_conditions_that_contradict_the_equation_are_named():
    ends = [
        Condition({"x": 0}, lambda u, x: u.value),
        Condition({"x": 1}, lambda u, x: u.value - 3, name="outlet", weight=1e-3),
    ]
    with pytest.warns(TrainingWarning, match="outlet is met worst"):
        solve(Problem({"x": (0, 1)}, lambda u, x: u.d("x") - 1, ends), steps=20, **SMALL)


def test_a_leap_to_another_solution_warns():
    """u′ = 10⁵(1 − u²) goes from 0 to 1 at once. The constant −1 meets the equation too."""
    start = Condition({"t": 0}, lambda u, t: u.value)
    problem = Problem({"t": (0, 1)}, lambda u, t: u.d("t") - 1e5 * (1 - u.value**2), [start])
    with pytest.warns(TrainingWarning, match="not converged"):
        solve(problem, steps=40, **SMALL)


@pytest.mark.filterwarnings("error")
def test_a_field_that_is_constant_does_not_warn():
    residual = lambda w, t: (w["a"].d("t") + w["a"].value, w["b"].d("t") + w["b"].value)
    start = Condition({"t": 0}, lambda w, t: (w["a"].value - 1, w["b"].value))
    problem = Problem({"t": (0, 1)}, residual, [start], fields=("a", "b"))
    assert solve(problem, steps=30, **SMALL).estimated_error < 1e-4


def slab(length, conductivity, level, rise):
    heating = 2 * conductivity * rise / length**2
    return Problem(
        {"x": (0, length)},
        lambda u, x: conductivity * u.d("x", "x") + heating,
        [
            Condition({"x": 0}, lambda u, x: u.value - level),
            Condition({"x": length}, lambda u, x: conductivity * u.dn()),
        ],
        exact=lambda x: level + rise * (2 - x / length) * x / length,
    )


@settings(max_examples=8)
@given(st.integers(-9, 6), st.integers(-12, 12), st.sampled_from([0, 1e3]), st.integers(-9, 9))
def test_units_never_matter(length, conductivity, level, rise):
    problem = slab(10.0**length, 2 * 10.0**conductivity, level * 10.0**rise, 10.0**rise)
    solution = solve(problem, steps=25, **SMALL)
    assert true_error(solution) < 1e-4 and solution.converged


def test_a_wave_in_the_source_is_handed_to_the_network():
    problem = Problem(
        {"x": (0, 1)},
        lambda u, x: u.d("x", "x") + (40 * pi) ** 2 * sin(40 * pi * x),
        [Condition("walls", lambda u, x: u.value)],
        exact=lambda x: sin(40 * pi * x),
    )
    assert solve(problem, steps=40, seed=0).error() < 1e-3


def test_the_free_level_of_a_pressure_is_no_error():
    exact = lambda x: (torch.sin(3 * x), torch.exp(x))
    residual = lambda w, x: (
        w["u"].d("x") - 3 * torch.cos(3 * x),
        w["p"].d("x") + w["u"].value - torch.sin(3 * x) - torch.exp(x),
    )
    start = Condition({"x": 0}, lambda w, x: w["u"].value)
    problem = Problem({"x": (0, 1)}, residual, [start], fields=("u", "p"))
    solution = solve(problem, network=MLP(3, 1, sharpness=1), n=34, steps=12, seed=0)
    x = torch.linspace(0, 1, 201, dtype=torch.float64)
    true = torch.stack(exact(x), 1)
    gaps = solution(x) - true
    gaps[:, 1] -= gaps[:, 1].mean()
    error = float((gaps.square().mean(0).sqrt() / true.std(0)).max())
    assert 0.8 < solution.estimated_error / error < 1.5
