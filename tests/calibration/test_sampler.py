"""Posteriors of plain functions, against exact ones."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as D

import llhd
from llhd._device.random import Random
from llhd._statistics.misfit_pattern import size_of_wave
from llhd._statistics.priors import as_prior
from llhd.calibration import CalibrationWarning
from llhd.calibration.sampling import mixture

pytestmark = pytest.mark.filterwarnings("error::llhd.calibration.CalibrationWarning")
T = np.linspace(0, 2, 25)
Y = 2 * np.exp(-0.8 * T) + 0.02 * np.random.default_rng(0).normal(size=25)
RANGES = {"a": (0, 5), "k": (0, 3)}


def decay(t, a, k):
    return a * (-k * t).exp()


def table(posterior, names=None):
    return np.stack([posterior.samples[name] for name in names or posterior.samples], 1)


def assert_moments(draws, mean, std):
    np.testing.assert_array_less(abs(draws.mean(0) - mean), 0.07 * std)
    np.testing.assert_allclose(draws.std(0), std, rtol=0.06)


@pytest.mark.parametrize("d", [1, 4, 15])
def test_a_linear_model_with_normal_priors(d):
    rng = np.random.default_rng(d)
    A = rng.normal(size=(40, d)) @ (np.eye(d) + 0.2 * rng.normal(size=(d, d)))
    stds = rng.uniform(0.1, 0.3, 40)
    y = A @ rng.normal(size=d) + stds * rng.normal(size=40)
    covariance = np.linalg.inv((A.T / stds**2) @ A + np.eye(d) / 4)
    prior = [stats.norm(0, 2)] * d
    found = llhd.calibrate(lambda x: x.numpy() @ A.T, {"y": y}, noise=stds, prior=prior, seed=0)
    assert_moments(table(found), covariance @ A.T @ (y / stds**2), np.diag(covariance) ** 0.5)
    assert found.converged and min(found.effective_draws.values()) > 4000


@pytest.mark.parametrize("size", [0.1, 1e-6])
def test_an_inferred_noise_against_a_grid(size):
    y = 3 + size * np.random.default_rng(1).normal(size=12)
    law = stats.loguniform(1e-9, 10)
    found = llhd.calibrate(lambda m: m, {"y": y}, noise=law, prior={"m": (0, 9)}, seed=0)
    exact = stats.t(11, y.mean(), y.std(ddof=1) / 12**0.5)
    assert_moments(table(found, ["m"]), exact.mean(), exact.std())
    variance = stats.invgamma(11 / 2, scale=6 * y.var())
    assert float(found.samples["noise"].median()) ** 2 == pytest.approx(variance.median(), 0.04)


def test_lognormal_noise_is_additive_in_the_logarithm():
    y = 5 * np.exp(0.4 * np.random.default_rng(2).normal(size=9))
    options = {"noise": 0.4, "noise_model": "lognormal", "prior": {"m": llhd.Log(0.01, 1e3)}}
    found = llhd.calibrate(lambda m: m, {"y": y}, seed=0, **options)
    assert_moments(np.log(table(found)), np.log(y).mean(), 0.4 / 3)


def test_two_modes_get_their_weights():
    model = lambda a: torch.where(a > 0, 1, 9) * a**2
    found = llhd.calibrate(model, {"y": 0.5}, noise=1e-3, prior={"a": (-1, 1)}, seed=0)
    assert float((found.samples["a"] > 0).double().mean()) == pytest.approx(0.75, abs=0.03)


def test_a_thin_ring_is_filled_evenly_and_named():
    prior = {"a": (-1, 1), "b": (-1, 1)}
    with pytest.warns(CalibrationWarning, match="do not determine a, b,"):
        found = llhd.calibrate(lambda a, b: a.hypot(b), {"r": 0.7}, noise=1e-3, prior=prior, seed=0)
    angles = np.arctan2(*table(found).T)
    assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.03


def test_categories_and_whole_numbers():
    levels = {"oak": 1.0, "ash": 1.1, "elm": 5.0}
    model = lambda wood, n: {"y": np.array([levels[name] for name in wood]), "z": n}
    prior = {"wood": list(levels), "n": stats.poisson(3)}
    found = llhd.calibrate(model, {"y": 1, "z": 4.5}, noise=[0.1, 0.4], prior=prior, seed=0)
    assert (found.samples["wood"] == "oak").mean() == pytest.approx(1 / (1 + np.exp(-0.5)), 0.05)
    assert float((found.samples["n"] == 4).double().mean()) == pytest.approx(5 / 8, 0.05)
    assert "elm 0%" in found.summary()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"prior": RANGES | {"k": (0.82, 3)}}, "k presses on its lower bound of 0.82"),
        ({"prior": RANGES | {"k": stats.norm(0.72, 0.012)}}, "k far out in the tail"),
        ({"noise": 0.005}, "no setting fits the data: y in row"),
        ({"data": {"t": T, "y": Y + np.sin(9 * T) / 5}, "noise": None}, "y is a smooth curve"),
        ({"data": {"t": 0, "y": 2.0}}, "do not determine k,"),
        ({"effort": 0.01, "draws": 10}, "not converged for a, k"),
        ({"model": lambda t, a, k: decay(t, a, k) + 0 * (k - 0.79).log()}, "no usable value"),
    ],
)
def test_warnings_name_their_cause(options, said):
    usual = {"model": decay, "data": {"t": T, "y": Y}, "noise": 0.02, "prior": RANGES, "seed": 0}
    with pytest.warns(CalibrationWarning) as caught:
        found = llhd.calibrate(**usual | options)
    assert any(said in text for text in found.warnings) and len(caught) == len(found.warnings)
    assert caught[0].filename == __file__ and said in found.summary()


def test_a_seed_fixes_the_draws():
    draw = lambda seed: llhd.calibrate(decay, {"t": T, "y": Y}, noise=0.02, prior=RANGES, seed=seed)
    first, same, other = (table(draw(seed)) for seed in (1, 1, 2))
    assert (first == same).all() and (first != other).any()


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (D.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
        (D.Beta(0.5, 4.0), stats.beta(0.5, 4)),
        (D.LogNormal(-20.0, 1.0), stats.lognorm(1, scale=np.exp(-20))),
        (D.Normal(1e5, 2.0), stats.norm(1e5, 2)),
        (D.StudentT(1.0, 3.0, 2.0), stats.cauchy(3, 2)),
        (D.Uniform(2.0, 5.0), stats.uniform(2, 3)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.weibull_min(1.5), stats.weibull_min(1.5)),
        (D.VonMises(0.8, 4.0), stats.vonmises(4, 0.8)),
        (
            D.TransformedDistribution(D.Uniform(-2.0, 1.0), D.ExpTransform()),
            stats.loguniform(np.exp(-2), np.e),
        ),
        (
            D.TransformedDistribution(D.Beta(2.0, 5.0), D.AffineTransform(9.0, -4.0)),
            stats.beta(5, 2, 5, 4),
        ),
        (
            D.MixtureSameFamily(D.Categorical(torch.ones(2)), D.Normal(torch.zeros(2), 1.0)),
            stats.norm(),
        ),
    ],
)
def test_priors_have_their_quantiles(law, twin):
    scores = torch.linspace(-3, 3, 13, dtype=torch.float64)
    shares = stats.norm.cdf(scores)
    np.testing.assert_allclose(twin.cdf(as_prior(law, "k")(scores)), shares, atol=1e-4)
    cut = as_prior(law, "k", (twin.median(), np.inf))
    np.testing.assert_allclose(twin.cdf(cut(scores)), (1 + shares) / 2, atol=1e-4)


@pytest.mark.parametrize("law", [stats.binom(10, 0.3), stats.Binomial(n=10, p=0.3)])
def test_a_discrete_prior_that_is_cut_off_keeps_its_masses(law):
    scores = torch.from_numpy(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    values, counts = as_prior(law, "n", (2, 6))(scores).unique(return_counts=True)
    masses = stats.binom.pmf(range(2, 7), 10, 0.3)
    assert values.tolist() == [2, 3, 4, 5, 6]
    np.testing.assert_allclose(counts / 2000, masses / masses.sum(), atol=1e-3)


def test_a_prior_that_has_no_quantiles_is_refused_by_name():
    with pytest.raises(ValueError, match="theta.*not one to one"):
        as_prior(D.TransformedDistribution(D.Normal(0.0, 1.0), D.AbsTransform()), "theta")


def test_a_huge_output_does_not_drown_a_small_one():
    model = lambda a: {"density": 1e19 * a, "temperature": 2 * a}
    data, noise = {"density": 3e19, "temperature": 5.0}, {"density": 5e18, "temperature": 0.1}
    found = llhd.calibrate(model, data, noise=noise, prior={"a": (0.5, 8)}, seed=0)
    assert_moments(table(found), (4 * 3 + 400 * 2.5) / 404, 404**-0.5)


def test_a_step_that_the_data_fix_is_not_called_undetermined():
    model = lambda t, day: (t < day).double()
    data = {"t": np.arange(50.0), "y": np.arange(50) <= 20}
    found = llhd.calibrate(model, data, noise=0.1, prior={"day": (0, 50)}, seed=0)
    assert_moments(table(found), 20.5, 12**-0.5)


@given(st.integers(1, 4), st.floats(0.1, 1), st.integers(0, 99))
def test_steps_leave_their_mixture_as_it_is(d, reach, seed):
    rng = np.random.default_rng(seed)
    x = torch.from_numpy(rng.exponential(size=(2, 2000, d)))
    shares = torch.stack([x[..., 0] < 1, x[..., 0] >= 1], 1).double()
    law = mixture.fitted(x, shares, 1)
    rng = Random(rng, x.device)
    start = law.propose(x, None, rng)
    moved = law.propose(start, torch.full_like(x[..., 0], reach), rng)
    assert stats.ks_2samp(*(law.log_density(own)[0] for own in (start, moved))).statistic < 0.07


def test_a_fast_wave_in_the_misfit_does_not_pass_for_noise():
    data = {"t": T, "y": Y + 0.15 * np.sin(19 * T)}
    with pytest.warns(CalibrationWarning, match="no setting fits the data"):
        llhd.calibrate(decay, data, prior=RANGES, effort=0.5, seed=0)
    noises = np.random.default_rng(0).standard_t(5, (300, len(T)))
    assert sum(size_of_wave(T, noise, 0) > 0 for noise in noises) <= 2
