"""Joint draws against a dense GP, and Shapley effects against their definition."""

import itertools
import math

import numpy as np
import pytest
import torch

import llhd
from llhd.gp import Emulator
from llhd.gp.analysis import draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("anchors", [2000, 30])
def test_draws_have_the_dense_posterior(anchors, monkeypatch):
    monkeypatch.setattr(draws, "ANCHORS", anchors)
    x = llhd.sample("lhd", 10, 1, seed=0)
    gp = Emulator(1, "matern52", nugget=1e-8).fit(x, torch.sin(9 * x[:, 0]))
    queries = torch.linspace(0, 1, 120).double()[:, None]
    found = gp.sample(queries, 6000, noise=False)
    mean, std = gp.predict(queries, True, noise=False)
    assert ((found.mean(0) - mean).abs() < 0.06 * std).all()
    torch.testing.assert_close(found.std(0), std, rtol=0.05, atol=0)
    kernel = lambda a, b: gp.layer.covariance.between(a - 0.5, b - 0.5)[0]
    inverse = torch.linalg.inv(kernel(x, x) + 1e-8 * torch.eye(10))
    left = kernel(queries, queries) - kernel(queries, x) @ inverse @ kernel(x, queries)
    scale = left.diagonal().rsqrt()
    gaps = (found.T.corrcoef() - left * scale * scale[:, None]).abs()
    assert gaps.mean() < 0.03 and (anchors < 120 or gaps.max() < 0.07)


def test_a_seed_fixes_draws_and_outputs_err_together():
    x = llhd.sample("lhd", 25, 2, seed=0)
    y = torch.sin(6 * x).prod(1)
    gp = Emulator(2, "matern52").fit(x, torch.stack([y, -3 * y], 1))
    found = gp.sample([[0.2, 0.9], [0.2, 0.9]], 500, noise=False, seed=4)
    assert found.shape == (500, 2, 2) and found[:, 0].equal(found[:, 1])
    assert found.equal(gp.sample([[0.2, 0.9]] * 2, 500, noise=False, seed=4))
    assert found[:, 0].T.corrcoef()[0, 1] < -0.99


@pytest.mark.slow
def test_shapley_effects_of_a_linear_gaussian_model():
    covariance = np.array([[1, 0, 0, 0], [0, 1, 0.7, 0.3], [0, 0.7, 1, 0.5], [0, 0.3, 0.5, 1]])
    slopes = np.array([1, 1, 2, 0.0])

    def explained(known):
        reach = (covariance @ slopes)[known]
        return reach @ np.linalg.solve(covariance[np.ix_(known, known)], reach) if known else 0

    expected = np.zeros(4)
    for order in map(list, itertools.permutations(range(4))):
        expected[order] += np.diff([explained(order[:k]) for k in range(5)]) / math.factorial(4)
    whole = slopes @ covariance @ slopes
    x = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 800)
    found = Emulator(kernel="rbf").fit(x, x @ slopes).sensitivity(2**14)
    np.testing.assert_allclose(found.shapley, expected / whole, atol=0.03)
    np.testing.assert_allclose(found.first, [explained([k]) / whole for k in range(4)], atol=0.05)
    low, high = found.shapley_interval.numpy()
    assert ((low < expected / whole) & (expected / whole < high) & (high - low < 0.15)).all()
    assert found.total[3] < 1e-3 and len(found) == 7


def test_sensitivity_keeps_to_a_constraint():
    plan = llhd.auto_design(300, 2, where=lambda x: x.sum(1) < 1, seed=0)
    found = Emulator(2, "rbf").fit(plan, plan.points()[:, 0] - 0.5).sensitivity(2**13)
    # On the triangle E[a | b] = (1 − b)/2, which has a quarter of the variance of a.
    np.testing.assert_allclose(found.shapley, [7 / 8, 1 / 8], atol=0.03)
    levels, mean, _ = found.effects["x2"]
    np.testing.assert_allclose(mean, -levels / 2, atol=0.07)


def test_independent_runs_give_sobol_indices_of_their_own_distribution():
    x = np.random.default_rng(0).normal(0, [1, 0.25], (400, 2))
    found = Emulator([(-5, 5)] * 2, "rbf").fit(x, x[:, 0] + 4 * x[:, 1]).sensitivity(2**12)
    assert found.shapley is None
    np.testing.assert_allclose(found.total, 0.5, atol=0.06)
