"""A problem can be met closely and still have no answer, or another one than was meant."""

import math

import numpy as np
import pytest
import torch

from llhd._statistics.misfit_pattern import shared_by_neighbours
from llhd.experiments.equations import references
from llhd.pinn import Condition, Data, Mean, Problem, TrainingWarning, solve

pytestmark = pytest.mark.filterwarnings(
    "error::llhd.pinn.TrainingWarning", "ignore:.*not converged"
)
ROD = {"x": (0, 1)}
FIXED = Condition("walls", lambda u, x: u.value)
NORMALISED = Mean(lambda u, x: u.value**2, 1)
TIMES = np.linspace(0.1, 3, 40)


def vibration(u, x):
    return u.d("x", "x") + u.unknown("E") * u.value


def caveats_found(problem, message, **options):
    with pytest.warns(TrainingWarning, match=message):
        solution = solve(problem, seed=0, **options)
    assert not solution.converged
    return solution


def test_an_eigenproblem_without_a_normalisation():
    caveats_found(Problem(ROD, vibration, [FIXED], unknowns={"E": 8}), "collapsed to zero.*Mean")


def test_a_density_without_a_normalisation():
    flux = lambda u, x: u.diff((x - x**3) * u.value, "x") - u.d("x", "x") / 2
    caveats_found(Problem({"x": (-3, 3)}, flux, [FIXED]), "collapsed to zero")


def test_zero_is_suspect_only_where_another_solution_may_exist():
    buckled = Problem(ROD, lambda u, x: u.d("x", "x") + 10.5 * torch.sin(u.value), [FIXED])
    caveats_found(buckled, "collapsed to zero")
    straight = Problem(ROD, lambda u, x: u.d("x", "x") - u.value, [FIXED])
    at_rest = Problem(
        {"t": (0, 1)},
        lambda u, t: u.d("t") + torch.sin(u.value),
        [Condition({"t": 0}, lambda u, t: u.value)],
    )
    assert solve(straight, seed=0).converged and solve(at_rest, seed=0).converged


@pytest.mark.parametrize(
    "condition",
    [Condition({"x": 0}, lambda u, x: u.value - 1), Condition("walls", lambda u, x: u.d("x") - x)],
)
def test_a_missing_condition(condition):
    caveats_found(
        Problem(ROD, lambda u, x: u.d("x", "x") - 1, [condition]), "not unique: u", steps=30
    )


def test_a_pressure_may_keep_its_free_level():
    pipe = Problem(
        ROD,
        lambda u, x: (u["v"].d("x") - x, u["p"].d("x") + u["v"].value),
        [Condition({"x": 0}, lambda u, x: u["v"].value - 1)],
        fields=("v", "p"),
    )
    assert solve(pipe, seed=0, steps=30)([1.0])[0, 0] == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize("mode", [1, 2, 4])
@pytest.mark.slow
def test_an_eigenvalue_keeps_to_the_mode_that_it_starts_near(mode):
    true = (mode * math.pi) ** 2
    problem = Problem(ROD, vibration, [FIXED, NORMALISED], unknowns={"E": 0.93 * true})
    assert solve(problem, seed=0).unknowns["E"] == pytest.approx(true, rel=1e-5)


def test_with_fixed_steps_a_strayed_eigenvalue_is_reported():
    problem = Problem(ROD, vibration, [FIXED, NORMALISED], unknowns={"E": 155})
    caveats_found(problem, "E has left its start at 155.*near 157", steps=60)


def test_a_mode_that_cannot_be_normalised_is_no_alternative():
    problem = Problem(ROD, vibration, [FIXED, Mean(lambda u, x: u.value, 1)], unknowns={"E": 36})
    assert solve(problem, seed=0).unknowns["E"] == pytest.approx(math.pi**2, rel=1e-5)


def decay(rate, values, unknowns, **options):
    return Problem(
        {"t": (0, 3)},
        lambda u, t: u.d("t") + rate(u) * u.value,
        [Condition({"t": 0}, lambda u, t: u.value - 1)],
        unknowns=unknowns,
        data=Data(TIMES[:, None], values, **options),
    )


def test_clean_data_that_tell_only_a_sum():
    rate = lambda u: u.unknown("a") + u.unknown("b")
    problem = decay(rate, np.exp(-TIMES), {"a": 1, "b": 2})
    solution = caveats_found(problem, "data do not determine [ab]", steps=60)
    assert solution.standard_errors == {"a": math.inf, "b": math.inf}
    assert sum(solution.unknowns.values()) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_misfit_that_is_not_the_noise():
    rate, noise = lambda u: u.unknown("a"), np.random.default_rng(1).normal(0, 2e-3, len(TIMES))
    caveats_found(decay(rate, 1 / (1 + TIMES / 4) ** 4 + noise, {"a": 2}), "smooth curve", steps=60)
    right = np.exp(-TIMES) + noise
    caveats_found(decay(rate, right, {"a": 2}, noise=2e-4), "far above the noise", steps=60)
    assert solve(decay(rate, right, {"a": 2}), seed=0, steps=60).converged


def test_noise_of_any_kind_is_not_taken_for_a_curve():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(50):
        x = rng.random((60, 2))
        for noise in (rng.normal(size=60) * np.exp(4 * x[:, 0]), rng.standard_cauchy(60)):
            alarms += shared_by_neighbours(x, noise) > 0
    assert alarms <= 1
    assert shared_by_neighbours(x, np.sin(4 * x[:, 0]) - 0.4) == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize(
    "residual, message",
    [
        (
            lambda u, x: u.d("x") + u.value[x.argsort()].cumsum(0)[x.argsort().argsort()],
            "each point",
        ),
        (lambda u, x: u.value - u.value.roll(1), "each point"),
        (lambda u, x: u.value.sum(), "each point"),
        (lambda u, x: u.d("x") + u(x - 0.1), "calls u.*each point"),
        (lambda u, x: u.value if x > 0.5 else -u.value, "torch.where"),
        (lambda u, x: torch.sin(u), r"write u\.value"),
        (lambda u, x: u.d("x") - u**2, r"write u\.value"),
        (lambda u, x: torch.autograd.grad(u.value.sum(), x)[0], r"u\.d\("),
    ],
)
def test_a_refusal_names_its_cause(residual, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        Problem(ROD, residual)


def test_an_output_must_treat_each_point_by_itself():
    with pytest.raises(ValueError, match="output must treat each point"):
        Problem(ROD, lambda u, x: u.d("x"), output=lambda raw, x: raw - raw.mean())


@pytest.mark.slow
def test_diffusion_and_decay_are_not_told_apart_by_one_mode():
    points = np.random.default_rng(0).random((150, 2))
    rod = Problem(
        {"x": (0, 1), "t": (0, 1)},
        lambda u, x, t: u.d("t") - u.unknown("D") * u.d("x", "x") + u.unknown("k") * u.value,
        [
            Condition("walls", lambda u, x, t: u.value),
            Condition({"t": 0}, lambda u, x, t: u.value - torch.sin(math.pi * x)),
        ],
        unknowns={"D": 0.1, "k": 0.4},
        data=Data(points, np.exp(-2 * points[:, 1]) * np.sin(math.pi * points[:, 0])),
    )
    caveats_found(rod, "data do not determine [Dk]", tolerance=1e-3, n=233)


@pytest.mark.slow
def test_a_change_that_hides_beside_a_narrow_source_is_no_freedom():
    assert solve(references.problem("hot_spot"), seed=0, tolerance=3e-3).converged
