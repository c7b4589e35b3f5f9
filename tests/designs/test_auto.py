import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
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


@given(st.integers(1, 60), st.integers(2, 5), st.floats(0.3, 1.5))
def test_a_constrained_plan_has_exactly_its_runs(runs, d, most):
    plan = llhd.auto_design(runs, [(0, 1)] * d, where=lambda x: x[:, 0] + x[:, 1] < most, seed=0)
    points = plan.points()
    assert len(points.unique(dim=0)) == runs and (points[:, :2].sum(1) < most).all()


def test_a_constrained_plan_is_better_spread_than_filtered_sobol_points(tmp_path):
    ring = lambda x: abs(np.hypot(x[:, 0], x[:, 1]) - 0.7) < 0.2
    plan = llhd.auto_design(80, 3, where=lambda x: ring(x.numpy()), seed=0)
    sobol = llhd.sample("sobol", 2**14, 3, seed=0).numpy()
    sobol = sobol[ring(sobol)]
    assert pdist(plan.points()).min() > 1.3 * pdist(sobol[:80]).min()
    assert cdist(sobol, plan.points()).min(1).mean() < cdist(sobol, sobol[:80]).min(1).mean()
    llhd.save_plan(plan, tmp_path / "p.json")
    assert llhd.load_plan(tmp_path / "p.json") == plan


def test_a_condition_on_named_columns_and_categories():
    space = {"T": (0, 900), "alloy": ["Al", "Fe"]}
    cool = lambda x: (x["alloy"] == "Fe") | (x["T"] < 400)
    table = llhd.auto_design(30, space, where=cool, seed=0).table()
    assert cool(table).all() and (table["alloy"] == "Al").sum() > 4


@pytest.mark.parametrize(
    "where, message",
    [(lambda x: x.sum(1) == 1, "meet the condition"), (lambda x: x[:, 0] - 1, "True or False")],
)
def test_a_condition_that_cannot_be_used(where, message):
    with pytest.raises(ValueError, match=message):
        llhd.auto_design(10, 2, where=where, seed=0)


def test_a_condition_may_take_the_inputs_as_arguments():
    space = {"a": (0, 1), "b": (0, 2), "c": (0, 1)}
    plan = lambda where: llhd.auto_design(12, space, where=where, seed=0).points()
    wanted = plan(lambda x, most=0.5: x["b"] < most * x["a"])
    assert plan(lambda b, a: b < a / 2).equal(wanted)
    assert plan(lambda x, y, z: y < x / 2).equal(wanted)
    with pytest.raises(TypeError, match="where takes a, B, but the inputs are a, b, c"):
        plan(lambda a, B: B < a / 2)
