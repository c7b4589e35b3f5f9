"""Noise that is known, or that varies over the inputs."""

import numpy as np
import pandas as pd
import pytest
import torch

import llhd
from llhd.gp import Emulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUERIES = np.random.default_rng(9).random((4000, 2))


def response(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] - 1


def size(x):
    return 0.02 + 0.5 * x[:, 0] ** 3


def runs(settings, repeats, std=size):
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((settings, 2)), repeats, 0)
    return x, response(x) + std(x) * rng.normal(size=len(x))


def noise_of(gp, x):
    whole, own = (gp.predict(x, True, noise=noise)[1].numpy() for noise in (True, False))
    return np.sqrt(whole**2 - own**2)


@pytest.mark.parametrize("settings, repeats", [(60, 20), (400, 1)], ids=["folds", "single runs"])
def test_uneven_noise_is_learned(settings, repeats):
    gp = Emulator(2, "rbf").fit(*runs(settings, repeats))
    ratio = noise_of(gp, QUERIES) / size(QUERIES)
    for fifth in (QUERIES[:, 0] < 0.2, QUERIES[:, 0] > 0.8):
        assert 0.75 < np.median(ratio[fifth]) < 1.4
    assert float(gp.loo().coverage) > 0.92 and "noise that varies" in gp.summary()
    np.testing.assert_allclose(noise_of(gp.freeze(), QUERIES), noise_of(gp, QUERIES), rtol=0.01)


@pytest.mark.parametrize("settings, repeats", [(40, 10), (200, 1)])
def test_even_noise_stays_even(settings, repeats):
    gp = Emulator(2, "rbf").fit(*runs(settings, repeats, lambda x: 0.2))
    np.testing.assert_allclose(noise_of(gp, QUERIES), noise_of(gp, QUERIES[:1])[0])


@pytest.mark.parametrize("kind", ["counts", "a share", "negative", "with a coarse level"])
def test_stds_that_are_taken_from_the_readings_do_not_pull_the_fit_down(kind):
    rng = np.random.default_rng(0)
    truth = lambda x: 3 * np.exp(1.5 * np.sin(5 * x[:, 0])) * (-1 if kind == "negative" else 1)
    x = rng.random((200, 1))
    y = 1.0 * rng.poisson(truth(x)) if kind == "counts" else truth(x) * rng.normal(1, 0.25, 200)
    stds = np.sqrt(y) if kind == "counts" else 0.25 * np.abs(y)
    y[7] = np.nan
    coarse = (x[:40], 2 * truth(x[:40]) + 1) if kind == "with a coarse level" else None
    with pytest.warns(UserWarning, match="failed"):
        gp = Emulator(1, "rbf").fit(x, y, noise=stds, coarse=coarse)
    ratio = gp.predict(x).numpy() / truth(x)
    assert abs(ratio.mean() - 1) < (0.12 if kind == "counts" else 0.05)


def test_intervals_of_the_mean_response_count_the_hyperparameters():
    """Held-out runs are mostly noise here, and say little of the mean's own error."""
    held = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = np.repeat(rng.random((40, 5)), 10, 0)
        queries = rng.random((500, 5))
        weights = rng.random(5)
        gp = Emulator(5, "rbf").fit(x, np.sin(x @ weights) + 0.1 * rng.normal(size=len(x)))
        mean, std = gp.predict(queries, True, noise=False)
        held.append(np.mean(abs(mean.numpy() - np.sin(queries @ weights)) < 1.96 * std.numpy()))
    assert 0.92 < np.mean(held) < 0.999


def test_the_noise_of_a_share_is_learned_where_some_repeats_are_all_equal():
    x = np.repeat(np.linspace(0, 1, 16), 10)
    shares = np.random.default_rng(3).binomial(40, 1 / (1 + np.exp(8 - 16 * x))) / 40
    end, middle = Emulator(1).fit(x, shares).predict([[0.05], [0.5]], True)[1]
    assert end < middle / 3 and middle == pytest.approx((0.25 / 40) ** 0.5, rel=0.4)


def test_the_mean_response_is_calibrated_on_the_means_of_the_repeats():
    """The kink suits no RBF, and single runs are too noisy to show that."""
    kinked = lambda x: abs(x[:, 0] - x[:, 1]) + abs(x[:, 0] - 0.3)
    held = []
    for rng in map(np.random.default_rng, range(4)):
        x = np.repeat(rng.random((25, 2)), 40, 0)
        gp = Emulator(2, "rbf").fit(x, kinked(x) - 1 + 0.1 * rng.normal(size=len(x)))
        mean, std = np.array(gp.predict(QUERIES, True, noise=False))
        held.append(np.mean(abs(mean - kinked(QUERIES) + 1) <= 1.96 * std))
    assert np.mean(held) > 0.9, held


def test_where_every_point_was_run_the_std_is_that_of_a_mean_of_repeats():
    x = np.repeat([[a, b] for a in (0, 1) for b in (1, 2, 3)], 25, 0)
    y = x.sum(1) + np.random.default_rng(0).normal(0, 0.1, len(x))
    gp = Emulator([llhd.Integer(0, 1), llhd.Integer(1, 3)]).fit(x, y)
    assert gp.predict(x, True, noise=False)[1].max() < 1.5 * 0.1 / 25**0.5


def test_uneven_noise_under_two_levels(budget):
    budget(exact_runs=300, centres=128)
    gp = Emulator(2, "rbf").fit(*runs(500, 3))
    assert 0.7 < np.median(noise_of(gp, QUERIES) / size(QUERIES)) < 1.5


def test_known_noise_gives_the_dense_gp():
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 1, 15), 2)[:, None]
    stds = 10 ** rng.uniform(-2, -0.3, 30)
    y = np.sin(5 * x[:, 0]) + stds * rng.normal(size=30)
    gp = Emulator(1, "matern52").fit(x, y, noise=stds)
    variance = float(gp.layer.process_variance) * gp.transform.scalings[0].spread ** 2
    queries = torch.from_numpy(QUERIES[:20, :1])
    kernel = lambda a: variance * gp.layer.covariance.between(a - 0.5, torch.tensor(x) - 0.5)[0]
    inverse = np.linalg.inv(kernel(torch.tensor(x)).numpy() + np.diag(stds**2))
    level = (inverse @ y).sum() / inverse.sum()
    expected = level + kernel(queries).numpy() @ inverse @ (y - level)
    np.testing.assert_allclose(gp.predict(queries), expected, atol=1e-6)
    even = Emulator(1, "matern52").fit(x, y)
    error = lambda model: (model.predict(queries) - torch.sin(5 * queries[:, 0])).norm()
    assert error(gp) < error(even) / 2


def test_known_noise_is_stored_and_added_to(tmp_path):
    x, y = runs(60, 1)
    Emulator(2, "rbf").fit(x[:40], y[:40], noise=size(x[:40])).save(tmp_path / "m")
    gp = Emulator.load(tmp_path / "m")
    with pytest.raises(ValueError, match="for all runs or for none"):
        gp.add(x[40:], y[40:])
    gp.add(x[40:], y[40:], noise=size(x[40:]))
    whole = Emulator(2, "rbf").fit(x, y, noise=size(x))
    torch.testing.assert_close(gp.predict(QUERIES, True), whole.predict(QUERIES, True))
    assert 0.8 < np.median(noise_of(gp, QUERIES) / size(QUERIES)) < 1.5


def test_noise_follows_the_rows_and_names_of_a_plans_outputs():
    plan = llhd.auto_design(20, 2, seed=0)
    y = pd.DataFrame(
        {"run": range(20, 0, -1), "a": np.sin(np.arange(20)), "b": np.arange(20) - 5.0}
    )
    noise = pd.DataFrame({"b": 9.0, "a": np.linspace(1, 2, 20)})
    stds = Emulator(2, "rbf").fit(plan, y, noise=noise)._fitted.listed.stds
    np.testing.assert_allclose(stds, [np.linspace(2, 1, 20), np.full(20, 9)])


def test_no_noise_interpolates_and_too_little_is_noticed():
    x, y = runs(80, 1, lambda x: 0.2)
    exact = Emulator(2, "rbf").fit(x, response(x), noise=0)
    np.testing.assert_allclose(exact.predict(x), response(x), atol=1e-5)
    with pytest.warns(UserWarning, match="scatter at least"):
        gp = Emulator(2, "rbf").fit(x, y, noise=0.01)
    assert noise_of(gp, QUERIES).mean() == pytest.approx(0.2, rel=0.35)


@pytest.mark.parametrize(
    "noise, message",
    [([0.1] * 7 + [-1] + [0.1] * 12, "is -1 in row 7"), (np.nan, "row 0"), ([1, 2, 3], "shape")],
)
def test_bad_noise(noise, message):
    with pytest.raises(ValueError, match=message):
        Emulator(2).fit(*runs(20, 1), noise=noise)


def test_the_mean_response_of_a_skewed_and_uneven_noise():
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 1, 25), 200)[:, None]
    sigma = 0.2 + 0.8 * x[:, 0]
    gp = Emulator(1, "rbf").fit(x, np.exp(3 * x[:, 0]) * rng.lognormal(-(sigma**2) / 2, sigma))
    ends = np.array([[0.05], [0.95]])
    np.testing.assert_allclose(gp.predict(ends, noise=False), np.exp(3 * ends[:, 0]), rtol=0.08)
