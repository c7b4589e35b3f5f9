"""Runs as people have them: the emulator is right, or owns up to what it cannot know."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd.gp import Emulator
from llhd.gp.data.smearing import gauss_rule
from llhd.gp.validation.clusters import find_clusters

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
QUERIES = np.random.default_rng(9).random((1500, 3))


def coupled(x):
    return np.cos(2 * x[:, 0]) + 3 * x[:, 1] * x[:, 2] + x[:, 1]


def honesty(gp, f, queries=QUERIES, **options):
    """The coverage, and the true RMSE over the claimed one."""
    mean, std = (part.numpy() for part in gp.predict(queries, True, **options))
    error = mean - f(queries)
    return np.mean(abs(error) < 1.96 * std), np.sqrt(np.mean(error**2)) / float(gp.accuracy().rmse)


@pytest.fixture(scope="module")
def one_at_a_time():
    x = np.full((45, 3), 0.4)
    x[np.arange(45), np.arange(45) % 3] = np.linspace(0, 1, 45)
    with pytest.warns(UserWarning, match="do not fill the space"):
        return Emulator(3, "rbf").fit(x, coupled(x))


def test_an_interaction_that_no_run_shows(one_at_a_time):
    with pytest.warns(UserWarning, match="outside the region"):
        assert honesty(one_at_a_time, coupled)[0] > 0.9
    assert one_at_a_time.accuracy().over == "runs"
    assert one_at_a_time.predict([0.5, 0.4, 0.4], True)[1] < 1e-2  # among the runs it is sure
    with pytest.warns(UserWarning, match="do not fill the space"):
        low, high = one_at_a_time.sensitivity(2**10, over="space").total_interval
    assert (high - low > 0.2).all()


def test_what_the_runs_lack_is_stored_with_the_model(one_at_a_time, tmp_path):
    one_at_a_time.save(tmp_path / "m")
    fresh = Emulator(3)
    fresh.load_state_dict(one_at_a_time.state_dict())
    for twin in (Emulator.load(tmp_path / "m"), fresh, pickle.loads(pickle.dumps(one_at_a_time))):
        with pytest.warns(UserWarning, match="outside the region"):
            found, expected = (model.predict(QUERIES, True) for model in (twin, one_at_a_time))
        torch.testing.assert_close(found, expected)


def test_an_input_that_was_never_varied():
    x = np.random.default_rng(0).random((40, 3))
    x[:, 1] = 0.3
    with pytest.warns(UserWarning, match="no run varies x2"):
        gp = Emulator(3, "rbf").fit(x, coupled(x))
    with pytest.warns(UserWarning, match="outside the region"):
        assert honesty(gp, coupled)[0] > 0.85


@pytest.mark.parametrize("space", [None, [(1, 5), (1, 5), (1, 25)]])
def test_accuracy_speaks_of_points_like_tied_runs(space, tmp_path):
    tied = lambda unit: np.c_[1 + 4 * unit[:, :2], (1 + 4 * unit[:, :2]).prod(1)]
    f = lambda x: np.sin(2 * x[:, 0]) * np.cos(x[:, 1]) + abs(x[:, 0] - x[:, 1])
    x = tied(np.random.default_rng(0).random((320, 2)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore" if space else "error", "the runs do not fill")
        Emulator(space, "matern52").fit(x, f(x)).save(tmp_path / "m")
    gp = Emulator.load(tmp_path / "m")
    held, ratio = honesty(gp, f, tied(QUERIES))
    assert held > 0.9 and 0.5 < ratio < 2
    assert "like the runs" in repr(gp.accuracy()) and "like the runs" in gp.summary()
    with pytest.warns(UserWarning, match="1 of 1 queries lie outside the region"):
        assert gp.predict([1.5, 1.5, 20], True)[1] > 0.3 * f(x).std()


def test_an_input_with_equal_bounds_is_ignored(tmp_path):
    x = np.random.default_rng(0).random((40, 3))
    x[:, 1] = 0.3
    Emulator(np.c_[x.min(0), x.max(0)], "rbf").fit(x, coupled(x)).save(tmp_path / "m")
    gp, point = Emulator.load(tmp_path / "m"), np.array([[0.5, 0.3, 0.5]])
    assert float(gp.predict(point)) == pytest.approx(coupled(point)[0], abs=1e-4)
    assert gp.sensitivity(2**10).total[1] == 0
    with pytest.warns(UserWarning, match="outside"):
        gp.predict([0.5, 0.4, 0.5])


def test_a_coarse_grid_says_nothing_of_its_gaps():
    f = lambda x: np.sin(7 * x).sum(1)
    x = np.array(list(itertools.product([0, 0.5, 1], repeat=3)))
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(UserWarning)
        assert honesty(Emulator(3, "rbf").fit(x, f(x)), f)[1] < 5


def test_a_long_table_is_judged_on_whole_curves():
    f = lambda x: (
        np.exp(-2 * x[:, 0] * x[:, 2]) * np.cos(7 * x[:, 1] * x[:, 2]) + abs(x[:, 0] - x[:, 1])
    )
    settings = llhd.auto_design(14, 2, seed=1).points().numpy()
    x = np.c_[np.repeat(settings, 25, 0), np.tile(np.linspace(0, 1, 25), 14)]
    assert find_clusters(x, QUERIES, 5).tolist() == pytest.approx(
        np.repeat(find_clusters(x, QUERIES, 5)[::25], 25).tolist()
    )
    held, ratio = honesty(Emulator(3, "matern52").fit(x, f(x)), f)
    assert held > 0.85 and ratio < 2


@pytest.mark.parametrize("method", ["iid", "lhd", "sobol"])
def test_runs_that_fill_the_space_need_no_allowance(method):
    x = llhd.sample(method, 64, 3, seed=0).numpy()
    gp = Emulator(3, "rbf").fit(x, coupled(x))
    held, ratio = honesty(gp, coupled)
    assert find_clusters(x, QUERIES, 5) is None and held > 0.85 and 0.05 < ratio < 4


def test_all_replicates_are_judged():
    rng = np.random.default_rng(0)
    x = np.repeat(llhd.auto_design(24, 3, seed=0).points().numpy(), 50, 0)
    run = lambda x: x.sum(1) - 2 + 0.4 * rng.normal(size=len(x))
    assert honesty(Emulator(3, "rbf").fit(x, run(x)), run)[1] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("power", [3, -3])
def test_a_power_law_goes_on_far_beyond_the_runs(power):
    space = [llhd.Log(0.01, 1)] * 4
    plan, corner = llhd.auto_design(40, space, seed=0), torch.tensor([[0.95] * 4, [0.0105] * 4])
    law = lambda x: x.double().prod(1) ** power
    assert law(corner).max() > 30 * law(plan.points()).max()
    found = Emulator(space, "rbf").fit(plan, law(plan.points())).predict(corner)
    torch.testing.assert_close(found, law(corner), rtol=0.02, atol=0)


def test_without_noise_a_skewed_output_gives_its_mean():
    rng = np.random.default_rng(0)
    expected = lambda x: np.exp(2 * x[:, 0])
    x = np.repeat(np.linspace(0, 1, 30)[:, None], 60, 0)
    gp = Emulator(1, "rbf").fit(x, expected(x) * rng.lognormal(-0.5, 1, len(x)))
    ratios = [gp.predict(x, noise=noise).numpy() / expected(x) for noise in (False, True)]
    assert np.mean(ratios, 1) == pytest.approx([1, np.exp(-0.5)], rel=0.1)


@given(st.integers(0, 1000), st.integers(1, 50))
def test_the_gauss_rule_has_the_residuals_moments(seed, count):
    residuals = torch.from_numpy(np.random.default_rng(seed).gamma(2, size=(2, count)) - 2)
    nodes, weights = gauss_rule(residuals)
    for order in range(8):
        torch.testing.assert_close((weights * nodes**order).sum(1), (residuals**order).mean(1))


@pytest.mark.parametrize("labels", [[1, 2, 3], [0, 1, 2], [0.5, 400, -2], [(0, 1), (0, 2), (1, 1)]])
def test_columns_are_matched_by_labels_of_any_kind(labels, tmp_path):
    x, q = (pd.DataFrame(part, columns=labels) for part in (QUERIES[:40], QUERIES[40:50]))
    Emulator(3, "rbf").fit(x, coupled(QUERIES[:40])).save(tmp_path / "m")
    gp = Emulator.load(tmp_path / "m")
    assert gp.predict(q.iloc[:, [2, 0, 1]]).equal(gp.predict(q.to_numpy()))
    if labels != [0, 1, 2]:  # which pandas gives to columns that have no names
        with pytest.raises(ValueError, match="columns"):
            gp.predict(q.set_axis([7, 8, 9], axis=1))
