import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import llhd
from llhd.designs.auto import CheckedDesign, LatinDesign, LooseDesign


@settings(max_examples=6)
@given(st.integers(20, 200), st.integers(2, 12))
@pytest.mark.slow
def test_small_plans_are_latin_distant_and_uncorrelated(n, d):
    x = llhd.auto_design(n, d, seed=n).points().numpy()
    assert (np.sort(x, 0).T == (np.arange(n) + 0.5) / n).all()
    assert (
        pdist(x).min()
        >= pdist(qmc.LatinHypercube(d, optimization="random-cd", rng=d).random(n)).min()
    )
    assert np.abs(np.corrcoef(x.T) - np.eye(d)).max() <= 0.2


@pytest.mark.parametrize(
    "runs, space, kind",
    [
        (1, 3, LatinDesign),
        (201, 30, LooseDesign),
        (12_345, 2, CheckedDesign),
        (10_001, [(0, 1), llhd.Integer(0, 5)], LooseDesign),
        (20_000, 7, LooseDesign),
    ],
)
def test_exactly_the_runs_asked_for_and_the_same_from_a_file(runs, space, kind, tmp_path, recwarn):
    plan = llhd.auto_design(runs, space, seed=0)
    x = plan.points(unit=True)
    assert type(plan) is kind and len(plan) == len(x.unique(dim=0)) == runs
    assert 0 < x.min() and x.max() < 1 and not recwarn
    llhd.save_plan(plan, tmp_path / "p.json")
    assert llhd.load_plan(tmp_path / "p.json") == plan == llhd.auto_design(runs, space, seed=0)
    assert plan.points(runs // 2, unit=True).equal(x[runs // 2 :])


def test_categories_are_used_equally_often():
    table = llhd.auto_design(600, {"a": (0, 1), "m": ["x", "y", "z"]}, seed=0).table()
    assert np.unique(table["m"], return_counts=True)[1].tolist() == [200] * 3


def test_windows_that_are_not_local_warn():
    with pytest.warns(UserWarning, match="spans 8.% of every input.*auto_design"):
        llhd.repeated_design(4000, 10, effort=1, seed=0)
