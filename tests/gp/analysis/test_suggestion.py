import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import llhd
from llhd.experiments.functions import BOREHOLE_SPACE, borehole
from llhd.gp import Emulator
from llhd.gp.analysis import active_learning, candidates
from llhd.gp.fitting import two_level_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")


@pytest.fixture(autouse=True)
def quick(monkeypatch, budget):
    budget(refit_runs=0)
    monkeypatch.setattr(candidates, "POOL", 8000)
    monkeypatch.setattr(candidates, "CELL", 600)
    monkeypatch.setattr(active_learning, "CELL", 600)


def peaks(x):
    wells = x.new_tensor([[0.3, 0.7], [0.8, 0.2]])
    return (1 / (torch.cdist(x, wells) ** 2 + 0.001)).sum(1) - 20


def fitted(f, space, runs):
    plan = llhd.auto_design(runs, space, seed=0)
    return Emulator(space).fit(plan, f(plan.points()))


@pytest.mark.parametrize(
    "f, space, most",
    [(peaks, 2, 0.7), pytest.param(borehole, BOREHOLE_SPACE, 1.0, marks=pytest.mark.slow)],
)
def test_half_the_runs_by_suggestion(f, space, most):
    gp, x = fitted(f, space, 100), llhd.sample("iid", 20_000, space, seed=1)
    batches = [gp.suggest(100, seed=seed) for seed in range(3)]
    assert batches[0].equal(gp.suggest(100))
    grown = [copy.deepcopy(gp).add(more, f(more)) for more in batches]
    error = lambda model: (model.predict(x) - f(x)).norm()
    # One batch's error varies by half from seed to seed.
    assert len(grown[0].y) == 200
    assert sum(map(error, grown)) / 3 < most * error(fitted(f, space, 200))


def test_a_batch_is_spread_out():
    gp = fitted(lambda x: (4 * x).sin().prod(1), 3, 30)
    more = gp.suggest(30)
    assert min(pdist(more).min(), cdist(more, gp.plan.points()).min()) > 0.08


def test_a_batch_is_spread_out_under_noise_too():
    x = llhd.sample("lhd", 12, 1, seed=0)
    assert pdist(Emulator(1, nugget=10).fit(x, x[:, 0]).suggest(6)).min() > 0.02


def test_each_pick_takes_most_from_the_variance_of_a_dense_gp():
    gp, x = fitted(peaks, 2, 15), llhd.sample("iid", 40, 2, seed=0)
    errors = active_learning.ErrorMap(
        gp._fitted, gp.accuracy().rmse.view(-1), np.random.default_rng(0)
    )
    matrix, nugget = active_learning._posterior(errors, x)
    gains, picks = active_learning._greedy(errors, x, matrix.diagonal(), 1e-9, 5)
    for gain, pick in zip(gains, picks, strict=True):
        after = [matrix - row.outer(row) / (row[k] + nugget[k]) for k, row in enumerate(matrix)]
        falls = torch.stack([matrix.trace() - left.trace() for left in after])
        assert falls.argmax() == pick and falls.max() == pytest.approx(float(gain))
        matrix = after[pick]


def test_a_region_that_fails_is_avoided_and_scattered_failures_are_not():
    x = llhd.sample("sobol", 256, 5, seed=0)
    y = (3 * x).sin().prod(1)
    failing = lambda x: x[:, 0] + x[:, 1] > 1.3
    more = Emulator(5).fit(x, y.masked_fill(failing(x), math.nan)).suggest(60)
    assert failing(more).sum() <= 2
    y[torch.randperm(256, generator=torch.Generator().manual_seed(0))[:40]] = math.nan
    more = Emulator(5).fit(x, y).suggest(60)
    assert (more.amin(0) < 0.2).all() and (more.amax(0) > 0.8).all()


def test_every_kind_of_input_goes_round_the_loop():
    space = {"a": llhd.Log(1, 9), "n": llhd.Integer(2, 5), "c": ["x", "y"], "z": stats.norm(3, 1)}
    f = lambda r: pd.DataFrame({"p": r["a"] * r["n"], "q": (r["c"] == "x") + r["z"]})
    runs = llhd.auto_design(40, space, seed=0).table()
    gp = Emulator(space).fit(runs, f(runs))
    more = gp.suggest(10)
    assert set(more["c"]) <= {"x", "y"} and set(more["n"]) <= {2, 3, 4, 5}
    assert ((more["a"] >= 1) & (more["a"] <= 9)).all()
    gp.add(pd.DataFrame(more), f(more)[["q", "p"]])
    torch.testing.assert_close(gp.predict(more), torch.tensor(f(more).values), rtol=1e-3, atol=1e-3)
    for y, message in ((f(more)[["p"]], "needs the columns p, q"), (more["a"], "has 1 outputs")):
        with pytest.raises(ValueError, match=message):
            gp.add(more, y)
    assert len(gp.add(more, f(more) * math.nan).y) == 60


def test_a_finite_space_gives_each_point_that_is_left_once():
    space, grid = [llhd.Integer(0, 3)] * 2, torch.cartesian_prod(*[torch.arange(4.0)] * 2).double()
    gp = Emulator(space).fit(grid[:12], grid[:12].prod(1).sin())
    assert gp.suggest(4).unique(dim=0).equal(grid[12:])
    with pytest.raises(ValueError, match="only 4 points"):
        gp.suggest(5)


@pytest.mark.parametrize("form", ["layered", "series", "constant"])
def test_other_fits_suggest_too(form, monkeypatch, budget):
    monkeypatch.setattr(active_learning, "KNOWN", 100)
    if form == "layered":
        budget(exact_runs=200)
        monkeypatch.setattr(two_level_fit, "WINDOWS", (32, 64))
        budget(centres=16)
    times = {"layered": [1.0], "series": range(1, 21), "constant": [0.0]}[form]
    more = fitted(lambda x: peaks(x)[:, None] * x.new_tensor(times), 2, 300).suggest(20)
    assert more.unique(dim=0).shape == (20, 2)
    assert (peaks(more) > 20).sum() >= (0 if form == "constant" else 10)


def test_suggestions_meet_a_condition():
    gp = fitted(peaks, {"a": (0, 1), "b": (0, 1)}, 30)
    more = gp.suggest(25, where=lambda x: x["a"] + x["b"] < 0.6)
    assert more.shape == (25, 2) and (more.sum(1) < 0.6).all() and pdist(more).min() > 0.01
    with pytest.raises(ValueError, match="meet the condition"):
        gp.suggest(5, where=lambda x: x[:, 0] > 2)


def test_without_bounds_suggestions_keep_to_the_runs():
    x = llhd.sample("iid", 200, 2, seed=0)
    x = x[x.sum(1) < 1]
    gp = Emulator(kernel="rbf").fit(x, (5 * x).sin().prod(1))
    assert gp.suggest(20).sum(1).max() < 1.15


def test_noisy_runs_are_repeated_and_loud_places_get_more():
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0.02, 0.98, 25), 6)[:, None]
    y = np.sin(5 * x[:, 0]) + (0.02 + 0.5 * x[:, 0] ** 2) * rng.normal(size=len(x))
    more = Emulator(1, "rbf").fit(x, y).suggest(20).numpy()
    assert np.isin(more, x).mean() > 0.5 and (more > 0.5).mean() > 0.6
