"""Series and fields, whose outputs share kernels."""

import math

import numpy as np
import pytest
import torch

import llhd
from llhd.experiments.series import SERIES
from llhd.gp import Emulator
from llhd.gp.fitting import exact_fit, shared_fit
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")
PLAN, X = llhd.auto_design(150, 4, seed=0), llhd.sample("iid", 2000, 4, seed=1)
Y, TRUE = (SERIES["dose"](x, 70) for x in (PLAN.points(), X))


@pytest.fixture(autouse=True)
def one_fit(budget, request):
    if "folds" not in request.node.name:
        budget(refit_runs=0)


def errors(gp, true):
    return (gp.predict(X) - true).square().mean(0).sqrt()


def coverage(gp, true):
    mean, std = gp.predict(X, True)
    return ((mean - true).abs() <= 1.96 * std).double().mean(0)


@pytest.mark.parametrize("name", ["ringing", "epidemic"])
@pytest.mark.slow
def test_a_series_is_about_as_accurate_as_separate_fits_and_its_folds_calibrate_it(name):
    y, true = (SERIES[name](x, 70) for x in (PLAN.points(), X))
    gp, some = Emulator(4).fit(PLAN, y), slice(29, None, 20)
    apart = Emulator(4).fit(PLAN, y[:, some])
    assert gp.shared and not apart.shared and len(gp.families) == len(gp.kernels) == 70
    assert errors(gp, true)[some].norm() < 1.3 * errors(apart, true[:, some]).norm()
    assert coverage(gp, true).min() > 0.87 and coverage(gp, true).mean() > 0.94


def test_gaps_are_left_out_exactly():
    x, y = PLAN.points()[:40] - 0.5, Y[:40, ::30].T.clone()
    y[0, 35:], y[1, [33, 38]] = math.nan, math.nan
    covariance = Covariance(["matern32"], x.new_ones(1, 4), x.new_tensor([1e-6]))
    found = global_solve.exact(covariance, x, y, x.new_ones(40), 10, 30).expansion
    for own, weights, level in zip(y, found.weights.T, found.constant, strict=True):
        kept = ~own.isnan()
        matrix = covariance.matrix(x[kept])[0] + 1e-6 * torch.eye(int(kept.sum()))
        dense = torch.linalg.solve(matrix, own[kept] - level)
        torch.testing.assert_close(weights[kept], dense, rtol=1e-6, atol=1e-8)
        assert weights[~kept].abs().sum() < 1e-3 * dense.abs().max()


def test_series_that_stop_early_and_constant_outputs():
    y = torch.cat([torch.full((150, 1), 7.0), Y], 1)
    y[PLAN.points()[:, 0] > 0.8, 50:], y[3] = math.nan, math.nan
    gp, true = Emulator(4).fit(PLAN, y), torch.cat([torch.full((2000, 1), 7.0), TRUE], 1)
    assert gp.shared and (errors(gp, true)[1:] < 0.01 * TRUE.std(0)).all()
    assert errors(gp, true)[0] == 0 and coverage(gp, true).median() > 0.9
    assert gp.loo().rmse.isfinite().all() and gp.local_model(X[0], -1).variance > 0


def test_the_basis_loses_next_to_nothing(monkeypatch):
    compressed = Emulator(4).fit(PLAN, Y)
    monkeypatch.setattr(shared_fit, "TRUNCATION", 0)
    whole = Emulator(4).fit(PLAN, Y)
    sizes = [sum(b.weights.shape[1] for b in gp.overall.expansions) for gp in (compressed, whole)]
    assert 2 * sizes[0] < sizes[1] == 70
    assert (errors(compressed, TRUE) < 1.05 * errors(whole, TRUE)).all()


def test_leaving_one_out_matches_a_dense_gp():
    gp = Emulator(4, nugget=1e-4).fit(PLAN, Y - Y.mean(0))
    k = int(gp.overall.group[9])
    matrix = gp.overall.covariance[k : k + 1].matrix(PLAN.points() - 0.5)[0] + 1e-4 * torch.eye(150)
    centre, spread, *_ = gp.transform.scalings[9]
    level = gp.overall.expansions[k].constant[int((gp.overall.group[:9] == k).sum())]
    y = gp.y[:, 9] - (centre + spread * level)
    expected = y[0] - matrix[0, 1:] @ torch.linalg.solve(matrix[1:, 1:], y[1:])
    assert gp.loo([0]).errors[0, 9] == pytest.approx(float(expected), rel=1e-5)


def test_noise_is_found_with_repeats_and_without():
    rng = np.random.default_rng(0)
    noisy = lambda y: y + torch.from_numpy(rng.normal(0, 0.05, y.shape))
    for x, y in ((PLAN.points(), Y), (PLAN.points().repeat(2, 1), Y.repeat(2, 1))):
        gp = Emulator(4).fit(x, noisy(y))
        assert coverage(gp, noisy(TRUE)).mean() > 0.93 and errors(gp, TRUE).median() < 0.04


def test_many_runs_take_a_global_layer(monkeypatch, budget, tmp_path):
    budget(exact_runs=200)
    monkeypatch.setattr(shared_fit, "MAX_CHECKS", 150)
    budget(centres=200)
    x = llhd.sample("sobol", 512, 4, seed=0)
    gp = Emulator(4).fit(x, SERIES["dose"](x, 70))
    assert (errors(gp, TRUE) < 0.01 * TRUE.std(0)).all() and coverage(gp, TRUE).mean() > 0.9
    gp.save(tmp_path / "m")
    assert Emulator.load(tmp_path / "m").predict(X).equal(gp.predict(X))
    assert gp.loo([0, 1]).errors.isfinite().all()


def test_it_saves_and_differentiates(tmp_path):
    gp = Emulator(4, nugget=1e-6).fit(PLAN, Y * 1e200)
    gp.save(tmp_path / "m")
    copy = Emulator(4)
    copy.load_state_dict(gp.state_dict())
    for other in (Emulator.load(tmp_path / "m"), copy):
        assert all(map(torch.equal, other.predict(X, True), gp.predict(X, True)))
    few = lambda x: gp.predict(x)[:, ::20] / 1e200
    assert torch.autograd.gradcheck(few, X[:2].clone().requires_grad_(), eps=1e-4, atol=1e-4)


def test_when_outputs_share():
    x = PLAN.points()[:20]
    unrelated = torch.from_numpy(np.random.default_rng(0).normal(size=(20, 9)))
    more = PLAN.points()[:40]
    each_its_own = (more.repeat(1, 3)[:, :9] * torch.arange(3, 12)).sin()
    assert not Emulator(4, "rbf").fit(more, each_its_own).shared
    assert (
        Emulator(4).fit(x, Y[:20, :20]).shared and Emulator(4, share=True).fit(x, unrelated).shared
    )
    assert not Emulator(4, "rbf", share=False).fit(x, Y[:20, :9]).shared
    assert Emulator(4).fit(x, torch.ones(20, 64)).predict(x).eq(1).all()
    with pytest.raises(ValueError, match="only 0 of 20 points have every output"):
        Emulator(4, share=True).fit(x, Y[:20, :20].clone().fill_diagonal_(math.nan))


def test_a_constant_output_does_not_hide_the_repeats_of_the_others():
    x, y = PLAN.points()[:40].repeat(4, 1), Y[:40, 30:42].repeat(4, 1)
    y = y + torch.from_numpy(np.random.default_rng(0).normal(0, 0.05, y.shape))
    stds = [
        Emulator(4, share=True).fit(x, values).predict(X, True)[1][:, -12:].mean()
        for values in (y, torch.cat([0 * y[:, :1], y], 1))
    ]
    assert stds[1] == pytest.approx(float(stds[0]), rel=0.02)


def test_intervals_from_smaller_windows_hold(monkeypatch):
    monkeypatch.setattr(exact_fit, "LEAST_WINDOW", 60)
    gp = Emulator(4).fit(PLAN, Y)
    assert gp.layer.windows.m < len(PLAN) and coverage(gp, TRUE).mean() > 0.92
