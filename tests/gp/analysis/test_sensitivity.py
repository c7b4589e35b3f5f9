import math

import numpy as np
import pytest
import torch
from scipy import stats

import llhd
from llhd.experiments.functions import ISHIGAMI, ishigami
from llhd.gp import Emulator, WindowGP

pytestmark = pytest.mark.usefixtures("small_budget")

SPACE = [(-math.pi, math.pi)] * 3


def fitted(f, space, runs, seed=0):
    plan = llhd.auto_design(runs, space, seed=seed)
    return Emulator(space).fit(plan, f(plan.points()))


def holds(found, first, total):
    pairs = (found.first_interval, first), (found.total_interval, total)
    inside = lambda ends, exact: ((ends[0] <= exact + 1e-12) & (exact <= ends[1])).all()
    return all(inside(ends, ends.new_tensor(exact)) for ends, exact in pairs)


def test_ishigami_from_300_runs():
    found = fitted(ishigami, SPACE, 300).sensitivity()
    np.testing.assert_allclose([found.first, found.total], ISHIGAMI, atol=0.005)
    assert holds(found, *ISHIGAMI) and found.total_interval.diff(dim=0).max() < 0.02
    assert found.std == pytest.approx(13.8446**0.5, rel=1e-3)
    levels, mean, _ = found.effects["x2"]
    np.testing.assert_allclose(mean, 7 * np.sin(levels) ** 2, atol=0.03)


@pytest.mark.parametrize("runs", [20, 60])
def test_the_intervals_of_a_poor_emulator_still_hold(runs):
    found = fitted(ishigami, SPACE, runs).sensitivity(4096)
    assert holds(found, *ISHIGAMI) and found.total_interval.diff(dim=0).max() > 0.1


def test_it_agrees_with_scipy_under_the_inputs_own_distributions():
    laws = [stats.norm(1, 0.5), stats.lognorm(0.3), stats.loguniform(0.1, 10)]
    f = lambda x: torch.stack([x[:, 0] * x[:, 1] + x[:, 2].log() / 2, x[:, 0] * x[:, 2]], 1)
    found = fitted(f, [*laws[:2], llhd.Log(0.1, 10)], 100).sensitivity()
    call = lambda x: f(torch.tensor(x.T)).T.numpy()
    theirs = stats.sobol_indices(func=call, n=2**14, dists=laws, rng=0)
    np.testing.assert_allclose(found.first.T, theirs.first_order, atol=0.005)
    np.testing.assert_allclose(found.total.T, theirs.total_order, atol=0.005)


def test_categories_whole_numbers_and_noise():
    space = {"kind": ["a", "b"], "count": llhd.Integer(1, 3)}
    runs = llhd.auto_design(120, space, seed=0).table()
    y = (runs["kind"] == "b") + runs["count"] + np.random.default_rng(0).normal(0, 0.1, 120)
    found = Emulator(space).fit(runs, y).sensitivity(4096)
    exact = [3 / 11, 8 / 11]
    np.testing.assert_allclose(found.first, exact, atol=0.02)
    assert holds(found, exact, exact) and found.first_interval.diff(dim=0).max() < 0.12
    assert [list(effect.levels) for effect in found.effects.values()] == [["a", "b"], [1, 2, 3]]


def test_a_constant_output_warns_and_units_do_not_matter():
    plan = llhd.lattice_design(34, 2, seed=0)
    y = torch.stack([1e200 * plan.points()[:, 0], torch.ones(34)], 1)
    with pytest.warns(UserWarning, match="1 outputs do not vary, first y2"):
        found = WindowGP(plan).fit(y).sensitivity(4096)
    np.testing.assert_allclose(found.total, [[1, 0], [0, 0]], atol=0.005)
    assert found.first_interval.isfinite().all()
