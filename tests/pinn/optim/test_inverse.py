"""Coefficients and fields from noisy measurements."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import llhd
from llhd.pinn import MLP, Condition, Data, Problem, Solution, TrainingWarning, solve

pytestmark = pytest.mark.usefixtures("small_budget")

TIMES = torch.linspace(0, 2e4, 60, dtype=torch.float64)
SMALL = {"network": MLP(6, 2, sharpness=2), "n": 55, "seed": 0, "steps": 70}


def ageing(t, rate, first):
    return 1 / (1 / first + rate * t)


def measured(noise):
    return ageing(TIMES, 2e-7, 1000) + torch.from_numpy(
        np.random.default_rng(0).normal(0, noise, 60)
    )


def problem(guess, data, **unknowns):
    residual = lambda u, t: u.d("t") + u.unknown("k") * u.value**2
    return Problem({"t": (0, 2e4)}, residual, data=data, unknowns={"k": guess, **unknowns})


@pytest.mark.parametrize("guess, noise", [(2e-5, None), (2e-9, None), (1e-7, 5.0)])
def test_a_coefficient_and_its_standard_error_match_least_squares(guess, noise):
    (rate, _), covariance = curve_fit(ageing, TIMES.numpy(), measured(5).numpy(), (2e-7, 1000))
    solution = solve(problem(guess, Data(TIMES, measured(5), noise=noise)), **SMALL)
    error = math.sqrt(covariance[0, 0])
    assert solution.unknowns["k"] == pytest.approx(rate, abs=error / 2) and solution.converged
    assert solution.standard_errors["k"] == pytest.approx(error, rel=0.3)
    assert solution.noise["data"] == pytest.approx([5], rel=0.2)


def test_a_coefficient_that_the_data_do_not_determine_warns():
    with pytest.warns(TrainingWarning, match="do not determine idle"):
        solve(problem(1e-7, Data(TIMES, measured(5)), idle=1.0), **SMALL)


def test_data_that_the_equation_cannot_explain_warn():
    wavy = measured(1) + 100 * torch.sin(TIMES / 1500)
    with pytest.warns(TrainingWarning, match="not converged"):
        solve(problem(1e-7, Data(TIMES, wavy)), **SMALL)


@pytest.mark.slow
def test_a_field_of_fewer_inputs_is_inferred(tmp_path):
    space, exact = {"x": (0, 1), "t": (0, 1)}, lambda x, t: (torch.exp(-(1 + x) * t), 1 + x)
    x = llhd.sample("llhd", 300, space, seed=0)
    values = exact(*x.T)[0] + torch.from_numpy(np.random.default_rng(0).normal(0, 0.01, 300))
    decay = Problem(
        space,
        lambda w, x, t: w["u"].d("t") + w["a"].value * w["u"].value,
        [Condition({"t": 0}, lambda w, x, t: w["u"].value - 1)],
        fields=("u", "a"),
        depends={"a": ["x"]},
        data=Data(x, values, field="u"),
        exact=exact,
    )
    solution = solve(decay, n=144, steps=45, seed=0)
    assert solution.error(field="a") < 0.01
    assert solution([[0.3, 0.1]])[0, 1] == solution([[0.3, 0.9]])[0, 1]
    solution.save(tmp_path / "u")
    assert Solution.load(tmp_path / "u")(x).equal(solution(x))


@pytest.mark.parametrize("noise", [-1, math.nan, [1, 2], "1"])
def test_a_bad_noise_level_is_refused(noise):
    with pytest.raises(ValueError, match="standard deviation"):
        problem(1, Data(TIMES, TIMES, noise=noise))
