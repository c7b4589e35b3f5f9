"""``add`` goes on from the fit, and stays honest."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch

import llhd
from llhd.gp import Emulator
from llhd.gp.base import fitted_state
from llhd.gp.hyperparameters import evaluation

pytestmark = pytest.mark.usefixtures("small_budget")
X, QUERIES = llhd.sample("lhd", 900, 2, seed=0), llhd.sample("iid", 1000, 2, seed=1)


def f(x):
    return ((7 * x[:, 0] * x[:, 1]).sin() + (3 * x[:, 0] - 1).abs() ** 3).exp()


def rmse(gp):
    return (gp.predict(QUERIES) - f(QUERIES)).square().mean().sqrt()


@pytest.fixture(scope="module")
def small(small_budget):
    return Emulator(2).fit(X[:60], f(X[:60]))


@pytest.fixture
def as_if_many(monkeypatch):
    monkeypatch.setattr("llhd.gp.fitting.updating.FEW_RUNS", 0)


@pytest.fixture
def evaluations(monkeypatch):
    seen, of_batch = [], evaluation._of_batch
    monkeypatch.setattr(evaluation, "_of_batch", lambda *a: seen.extend(a[0]) or of_batch(*a))
    return seen


def test_kept_hyperparameters_give_the_dense_gp_of_all_runs(small, evaluations):
    gp = copy.deepcopy(small).add(X[60:90], f(X[60:90]), optimize=False)
    assert not evaluations and gp.powers == small.powers
    covariance, z = small.overall.covariance, gp.transform(f(X[:90])[None])[0]
    matrix = covariance.matrix(X[:90] - 0.5)[0] + covariance.nugget * torch.eye(90)
    solved = torch.linalg.solve(matrix, torch.stack([z, torch.ones_like(z)], 1))
    level = solved[:, 0].sum() / solved[:, 1].sum()
    between = covariance.between(QUERIES - 0.5, X[:90] - 0.5)[0]
    expected = level + between @ (solved[:, 0] - level * solved[:, 1])
    torch.testing.assert_close(
        gp.transform(gp.predict(QUERIES)[None])[0], expected, rtol=0, atol=1e-4
    )
    assert 0.4 < gp.accuracy().rmse / rmse(gp) < 3


def test_few_runs_are_always_searched_afresh(small):
    assert fitted_state(copy.deepcopy(small).add(X[60:61], f(X[60:61]))).searched.runs == 61


@pytest.mark.usefixtures("as_if_many")
def test_it_takes_a_few_steps_until_the_runs_have_grown_by_a_quarter(small, evaluations):
    gp = copy.deepcopy(small).add(X[60:65], f(X[60:65]))
    assert 0 < len(evaluations) < 12 and fitted_state(gp).searched.runs == 60
    assert rmse(gp) < 1.2 * rmse(small) and 0.4 < gp.accuracy().rmse / rmse(gp) < 3
    assert fitted_state(gp.add(X[65:75], f(X[65:75]))).searched.runs == 75


@pytest.mark.usefixtures("as_if_many")
def test_a_surprise_or_a_value_beyond_the_transform_is_fitted_afresh(small):
    assert small.powers != (1,)
    gp = copy.deepcopy(small)
    with pytest.raises(
        ValueError, match="beyond the range of its fitted transform; leave optimize"
    ):
        gp.add(X[60:61], [-1.0], optimize=False)
    assert len(gp.y) == 60
    for value in (-1.0, 90.0):
        assert fitted_state(copy.deepcopy(small).add(X[60:61], [value])).searched.runs == 61


def test_freezing_needs_no_new_factor_where_only_a_sample_was_left_out(small, monkeypatch):
    whole = copy.deepcopy(small).add(X[60:90], f(X[60:90]), optimize=False)
    monkeypatch.setattr("llhd.gp.fitting.route.HELD_OUT_IN_UPDATE", 40)
    gp = copy.deepcopy(small).add(X[60:90], f(X[60:90]), optimize=False)
    with mock.patch("llhd.gp.validation.leave_one_out._exactly", side_effect=AssertionError):
        assert rmse(gp.freeze()) < 1.1 * rmse(gp)
    torch.testing.assert_close(gp.loo().errors, whole.loo().errors, rtol=1e-3, atol=1e-5)


def test_two_levels_keep_their_global_layer(budget, evaluations):
    budget(exact_runs=300, centres=64)
    gp = Emulator(2, "matern52").fit(X[:880], f(X[:880]))
    before, trend = rmse(gp), gp.overall
    evaluations.clear()
    gp.add(X[880:], f(X[880:]))
    assert not evaluations and gp.overall is trend and rmse(gp) < 1.1 * before
    torch.testing.assert_close(gp.predict(X[880:]), f(X[880:]), rtol=0, atol=float(before))
    assert 0.3 < gp.accuracy().rmse / rmse(gp) < 4


@pytest.mark.parametrize("is_known", [False, True])
def test_uneven_noise_weighs_the_new_runs_too(is_known):
    x = X[:50, :1].repeat(4, 1).sort(0).values.roll(100, 0)
    size = 0.01 + 0.3 * x[:, 0] ** 2
    y = 3 * x[:, 0] - 1 + size * torch.from_numpy(np.random.default_rng(0).normal(size=200))
    noise = lambda rows: {"noise": size[rows]} if is_known else {}
    gp = Emulator(1, "rbf").fit(x[:180], y[:180], **noise(slice(180)))
    gp.add(x[180:], y[180:], optimize=False, **noise(slice(180, None)))
    product = fitted_state(gp).predictor.weights[0] * size**2
    assert 0.5 < product[180:].median() / product[:180].median() < 2
