"""Unknowns are the least-squares fit of the true solution, within their bounds and priors."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import curve_fit, minimize_scalar

from llhd import Log
from llhd.pinn import MLP, Adam, Condition, Data, Problem, TrainingWarning, Unknown, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("error::llhd.pinn.TrainingWarning"),
]
SMALL = {"network": MLP(6, 2, sharpness=1), "n": 55, "steps": 60, "seed": 0}
TIMES = np.linspace(0.1, 2, 12)
DECAYED = np.exp(-1.5 * TIMES) + 0.005 * np.random.default_rng(0).normal(size=12)


def decay(start, noise=0.005):
    return Problem(
        {"t": (0, 2)},
        lambda u, t: u.d("t") + u.unknown("k") * u.value,
        [Condition({"t": 0}, lambda u, t: u.value - 1)],
        unknowns={"k": start},
        data=Data(TIMES[:, None], DECAYED, noise=noise),
    )


def assert_least_squares(solution, best, covariance):
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_array_less(abs(list(solution.unknowns.values()) - best), 0.2 * errors)
    np.testing.assert_allclose(list(solution.standard_errors.values()), errors, rtol=0.15)


def acceleration(t, c, k):
    root = -c / 2 + np.sqrt(complex(c * c / 4 - k))
    return (root**2 * (1 + 1j * root.real / root.imag) * np.exp(root * t)).real


def test_growth_that_amplifies_any_give_in_the_equation():
    t = np.linspace(0.25, 10, 20)
    curve = lambda t, r, K: K / (1 + (K / 0.1 - 1) * np.exp(-r * t))
    y = curve(t, 0.9, 2) + 0.02 * np.random.default_rng(6).normal(size=20)
    growth = Problem(
        {"t": (0, 10)},
        lambda u, t: u.d("t") - u.unknown("r") * u.value * (1 - u.value / u.unknown("K")),
        [Condition({"t": 0}, lambda u, t: u.value - 0.1)],
        unknowns={"r": 0.5, "K": 1},
        data=Data(t[:, None], y),
    )
    assert_least_squares(solve(growth, seed=0), *curve_fit(curve, t, y, (1, 2)))


@pytest.mark.parametrize("way", ["expression", "field"])
def test_an_accelerometer(way):
    t = np.linspace(0, 6, 60)
    y = acceleration(t, 0.4, 9) + 0.1 * np.random.default_rng(0).normal(size=60)
    second = lambda u, t: u["y"].d("t", "t")
    spring = lambda u, t: (
        second(u, t) + u.unknown("c") * u["y"].d("t") + u.unknown("k") * u["y"].value
    )
    problem = Problem(
        {"t": (0, 6)},
        spring,
        [Condition({"t": 0}, lambda u, t: (u["y"].value - 1, u["y"].d("t")))],
        fields="y",
        unknowns={"c": 1, "k": 5},
        data=Data(t[:, None], y, expression=second),
    )
    if way == "field":
        both = lambda u, t: (spring(u, t), u["a"].value - second(u, t))
        data = Data(t[:, None], y, field="a")
        problem = dataclasses.replace(problem, residual=both, fields=("y", "a"), data=data)
    assert_least_squares(
        solve(problem, tolerance=0.01, seed=0), *curve_fit(acceleration, t, y, (1, 5))
    )


def test_a_flux_through_a_wall():
    t = np.linspace(0.05, 1, 25)
    flux = lambda t, k: k * np.pi * np.exp(-k * np.pi**2 * t)
    y = flux(t, 0.2) + 0.01 * np.random.default_rng(0).normal(size=25)
    heat = Problem(
        {"x": (0, 1), "t": (0, 1)},
        lambda u, x, t: u.d("t") - u.unknown("k") * u.d("x", "x"),
        [
            Condition({"t": 0}, lambda u, x, t: u.value - torch.sin(np.pi * x)),
            Condition("walls", lambda u, x, t: u.value),
        ],
        unknowns={"k": 0.1},
        data=Data({"x": 1, "t": t}, y, expression=lambda u, x, t: -u.unknown("k") * u.dn()),
    )
    found = solve(heat, n=233, network=MLP(8, 2, sharpness=1), steps=60, seed=0)
    assert_least_squares(found, *curve_fit(flux, t, y, (0.1,)))


@pytest.mark.parametrize("start", [Unknown(300, log=True), Log(1e-3, 1e2), (0, 20)])
def test_bounds_and_log_scales_leave_a_fit_inside_them_alone(start):
    exact = lambda t, k: np.exp(-k * t)
    best = curve_fit(exact, TIMES, DECAYED, sigma=np.full(12, 0.005), absolute_sigma=True)
    assert_least_squares(solve(decay(start), **SMALL), *best)


def test_an_unknown_rests_on_its_bound():
    with pytest.warns(TrainingWarning, match="k rests on its bound of 1.48"):
        solution = solve(decay(Unknown(1, (None, 1.48))), **SMALL)
    assert solution.unknowns["k"] == pytest.approx(1.48, abs=1e-12)
    assert float(solution([1.0])) == pytest.approx(np.exp(-1.48), rel=1e-3)
    short = dataclasses.replace(decay(1), unknowns={"k": Unknown(1, (0.99, 1.01))})
    with pytest.warns(TrainingWarning):
        assert 0.99 <= solve(short, optimizer=Adam(20, lr=0.1), seed=0).unknowns["k"] <= 1.01


@pytest.mark.parametrize("law", [stats.norm(1.47, 0.01), torch.distributions.Normal(1.47, 0.01)])
def test_a_prior_is_weighed_against_the_data(law):
    misfit = lambda k: (((np.exp(-k * TIMES) - DECAYED) / 0.005) ** 2).sum()
    best = minimize_scalar(lambda k: misfit(k) + ((k - 1.47) / 0.01) ** 2).x
    information = ((TIMES * np.exp(-best * TIMES) / 0.005) ** 2).sum() + 0.01**-2
    assert_least_squares(solve(decay(law), **SMALL), np.array([best]), [[1 / information]])


def test_an_unknown_pickles_whole():
    twin = pickle.loads(pickle.dumps(Unknown(2, (1, 3), log=True)))
    assert (twin, twin.bounds, twin.log) == (2, (1, 3), True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Unknown(5, (0, 1)), "lies outside 0 to 1"),
        (lambda: Unknown(0, log=True), "other than 0"),
        (lambda: Unknown(1, (2, 0)), "low < high"),
        (lambda: Unknown(-1, prior=stats.gamma(2)), "lies outside 0 to inf"),
        (lambda: decay(stats.poisson(3)), "must be continuous"),
        (lambda: decay("1"), "k has '1'"),
        (lambda: solve(decay(stats.norm(1, 1)), optimizer="adam"), "only Gauss–Newton"),
        (lambda: measured(field="u", expression=lambda u, t: u.value), "leave one out"),
        (lambda: measured(expression=lambda u, t: (u.value, u.d("t"))), r"shape \(n, 2\)"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def measured(**options):
    return dataclasses.replace(decay(1), data=Data(TIMES[:, None], DECAYED, **options))
