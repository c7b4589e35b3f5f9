import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import llhd
from llhd.designs import auto
from llhd.gp import Emulator, WindowGP
from llhd.gp.fitting import exact_fit, two_level_fit
from llhd.gp.predictors import global_solve

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed")
X = llhd.sample("iid", 1000, 3, seed=1)


def wavy(x):
    return torch.sin(5 * x[:, 0] * x[:, 1]) + (x[:, 2] - 0.4).abs() - 0.5


def error(gp, f, x=X):
    return float((gp.predict(x) - f(x)).square().mean().sqrt())


def honest(gp, x, y):
    mean, std = gp.predict(x, True)
    claimed = gp.accuracy().rmse / (mean - y).square().mean().sqrt()
    return ((mean - y).abs() <= 1.96 * std).double().mean() >= 0.9 and 0.5 <= claimed <= 3


@pytest.fixture
def small_limits(monkeypatch, budget):
    """So that a few hundred runs take the route of tens of thousands."""
    budget(exact_runs=500, search_runs=300)
    monkeypatch.setattr(two_level_fit, "WINDOWS", (32, 96))
    budget(centres=128)
    monkeypatch.setattr(global_solve, "BLOCK", 32)
    budget(candidates=1000)
    monkeypatch.setattr(auto, "MIN_REPEATED", 501)
    monkeypatch.setattr(auto, "WINDOW", 100)


@pytest.fixture(autouse=True)
def one_fit(budget, request):
    if "folds" not in request.node.name:
        budget(refit_runs=0)


@pytest.mark.parametrize("ridge", [False, True])
def test_it_is_the_dense_gp_of_its_own_covariance(ridge):
    f = (lambda x: (6 * x[:, 0] - 5 * x[:, 1]).sin() + x[:, 2]) if ridge else wavy
    x = llhd.sample("lhd", 150, 3, seed=0)
    gp = Emulator(3, "matern52", nugget=1e-6).fit(x, f(x))
    covariance, (centre, spread, *_) = gp.layer.covariance, gp.transform.scalings[0]
    assert covariance.mixing is not None or not ridge
    mixing = np.eye(3) if covariance.mixing is None else covariance.mixing[0].numpy()

    def kernel(a, b):
        bend, rate, amplitude = (
            p[0].numpy() for p in (covariance.bend, covariance.rate, covariance.amplitude)
        )
        warp = lambda u: np.log1p(np.expm1(bend) * u.numpy()) / bend * rate @ mixing
        r = math.log(2) * np.linalg.norm(warp(a)[:, None] - warp(b), axis=2)
        series = lambda u: (
            np.polynomial.chebyshev.chebvander(2 * u.numpy() - 1, amplitude.shape[1])[..., 1:]
            * amplitude
        ).reshape(len(u), -1)
        return (1 + r + r**2 / 3) * np.exp(-r) + series(a) @ series(b).T

    matrix, rows = kernel(x, x) + 1e-6 * np.eye(150), kernel(X[:50], x)
    z, inverse = (f(x).numpy() - centre) / spread, np.linalg.inv(matrix)
    level = (inverse @ z).sum() / inverse.sum()
    weights = np.linalg.solve(matrix, z - level)
    left = kernel(X[:50], X[:50]).diagonal() - (rows * np.linalg.solve(matrix, rows.T).T).sum(1)
    std = spread * np.sqrt(left * ((z - level) @ weights) / 150)
    found = gp.predict(X[:50], True, noise=False)
    np.testing.assert_allclose(found[0], centre + spread * (level + rows @ weights), atol=1e-7)
    np.testing.assert_allclose(
        found[1], std * float(gp.layer.calibration * gp.layer.shrink**0.5), rtol=1e-4
    )
    np.testing.assert_allclose(gp.loo().errors, spread * weights / inverse.diagonal(), atol=1e-6)


def test_an_output_over_many_decades_stays_positive_and_accurate():
    f = lambda x: -torch.exp(30 * x[:, 0] * x[:, 1] - 9 * x[:, 2])
    plan = llhd.auto_design(120, 3, seed=0)
    gp = Emulator(3).fit(plan, torch.stack([f(plan.points()), plan.points().sum(1) + 1], 1))
    assert gp.powers == pytest.approx((0, 1), abs=1e-3)
    assert (gp.predict(X)[:, 0] / f(X) - 1).abs().max() < 1e-3
    with pytest.warns(UserWarning, match="outside"):
        assert (gp.predict([[0, 0, 1e300], [-9, 9, 9]])[:, 0] < 0).all()


def test_an_output_may_cross_zero_where_no_run_has():
    runs, x = llhd.sample("iid", 200, 4, seed=2), llhd.sample("iid", 5000, 4, seed=9)
    raw = lambda x: torch.sin(x.sum(1)) + x[:, 0]
    f = lambda x: raw(x) - raw(runs).min() + 0.003
    assert f(x).min() < -0.1
    assert error(Emulator(4).fit(runs, f(runs)), f, x) < 5e-4


def test_weak_inputs_among_many_are_found():
    weights = torch.tensor([1, 0.5, 0.01, 1e-3, 1e-4] + [0] * 10, dtype=torch.float64)
    f = lambda x: torch.sin(2 * x @ weights)
    plan, x = llhd.auto_design(320, 15, seed=0), llhd.sample("iid", 500, 15, seed=1)
    assert error(Emulator(15).fit(plan, f(plan.points())), f, x) < 2e-5


def test_every_kind_of_input(tmp_path):
    space = {
        "k": llhd.Log(0.01, 10),
        "n": llhd.Integer(1, 4),
        "alloy": ["steel", "brass", "tin"],
        "gear": llhd.Choice([0.1, 7]),
        "load": stats.norm(10, 2),
        "size": stats.lognorm(2),
    }

    def f(t):
        stiffness = pd.Series(t["alloy"]).map({"steel": 3, "brass": -1, "tin": 0.5}).to_numpy()
        return stiffness * np.log(t["k"]) + t["n"] * t["load"] / 9 + t["gear"] + np.log(t["size"])

    plan = llhd.auto_design(200, space, seed=0)
    gp, new = (
        Emulator(space).fit(plan, f(plan.table())),
        llhd.lattice_design(99, space, seed=1).table(),
    )
    assert np.abs(gp.predict(new).numpy() - f(new)).max() < 0.02
    gp.save(tmp_path / "m")
    rows = pd.DataFrame(new).to_numpy().tolist()
    assert WindowGP.load(tmp_path / "m").predict(rows).equal(gp.predict(new))
    with pytest.raises(ValueError, match="'alloy'.*unknown category 'gold'; use steel"):
        gp.predict([1, 2, "gold", 7, 10, 1])


def test_repeats_tell_the_noise_and_copies_tell_nothing():
    x, f = llhd.sample("lhd", 40, 3, seed=0).repeat(6, 1), lambda x: x[:, 0] * x[:, 1] - x[:, 2]
    noise = lambda count, seed: torch.from_numpy(np.random.default_rng(seed).normal(0, 0.05, count))
    gp = Emulator(3).fit(x, f(x) + noise(240, 0))
    assert error(gp, f) < 0.02 and honest(gp, X, f(X) + noise(1000, 1))
    assert gp.predict(X, True, noise=False)[1].mean() < 0.03
    once, often = Emulator(3).fit(x[:40], wavy(x[:40])), Emulator(3).fit(x, wavy(x))
    assert 0.5 < often.accuracy().rmse / once.accuracy().rmse < 2


def test_few_runs_are_judged_by_folds():
    plan = llhd.auto_design(40, 3, seed=0)
    assert honest(Emulator(3).fit(plan, wavy(plan.points())), X, wavy(X))


def test_outputs_fail_in_different_runs():
    x = llhd.sample("sobol", 200, 3, seed=0)
    y = torch.stack([wavy(x), x.prod(1) - 0.1, torch.full((200,), 4.0)], 1)
    y[x[:, 0] > 0.6, 0] = y[::3, 1] = y[7] = math.nan
    mean, std = Emulator(3).fit(x, y).predict(X, True)
    assert (mean[:, 1] - X.prod(1) + 0.1).abs().max() < 1e-4 and (mean[:, 2] == 4).all()
    assert std[X[:, 0] > 0.9, 0].median() > 3 * std[X[:, 0] < 0.5, 0].median()


@pytest.mark.parametrize("route", ["std windows", "scattered", "repeated", "plan and extra"])
def test_larger_fits_are_accurate_honest_and_stored(
    small_limits, monkeypatch, budget, tmp_path, route
):
    plan = llhd.auto_design(3000, 3, seed=0)
    x, points = plan, plan.points()
    if route == "std windows":
        budget(exact_std_runs=100)
        monkeypatch.setattr(exact_fit, "STD_WINDOWS", (70, 150))
        x = points = llhd.sample("sobol", 500, 3, seed=0)
    elif route == "scattered":
        x = points = llhd.sample("iid", 3000, 3, seed=0)
    elif route == "plan and extra":
        x, points = [plan, X[:20]], torch.cat([points, X[:20]])
    y = wavy(points)
    y[::97] = math.nan
    gp = Emulator(3).fit(x, y)
    assert gp.layer.windows.shares_factors == (route == "repeated")
    assert error(gp, wavy) < 3e-3 and honest(gp, X[20:], wavy(X[20:]))
    assert gp.loo().errors.isnan().equal(y.isnan())
    gp.save(tmp_path / "m")
    for found, expected in zip(
        Emulator.load(tmp_path / "m").predict(X, True), gp.predict(X, True), strict=True
    ):
        assert found.equal(expected)
    # Second differences of a smooth curve fall as the step squared, and those of a jump do not.
    steps = torch.linspace(0, 1, 50_001 if route == "std windows" else 5001, dtype=torch.float64)
    line = steps[:, None] * torch.tensor([0.9, 0.7, 1.0])
    bends = lambda blend: gp.predict(line, True, blend=blend)[1].diff(n=2).abs().max()
    assert bends(True) < bends(False) / 5
    assert torch.autograd.gradcheck(
        lambda x: gp.predict(x, blend=True), X[:3].clone().requires_grad_(), eps=1e-4, atol=1e-3
    )


def test_noise_beyond_the_exact_size_is_averaged(small_limits):
    x, f = llhd.sample("iid", 4000, 3, seed=0), lambda x: x[:, 0] * x[:, 1] - x[:, 2]
    noise = torch.from_numpy(np.random.default_rng(1).normal(0, 0.1, 5000))
    gp = Emulator(3).fit(x, f(x) + noise[:4000])
    assert error(gp, f) < 0.012 and honest(gp, X, f(X) + noise[4000:])


def test_units_do_not_matter():
    x = llhd.sample("lhd", 60, 3, seed=0)
    space = llhd.Space.of([(1e9, 1e9 + 1e4), llhd.Log(1e-9, 1), (0, 1e-12)])
    plain, scaled = (
        Emulator(3).fit(x, wavy(x)),
        Emulator(space).fit(space.from_unit(x), 1e200 * wavy(x)),
    )
    torch.testing.assert_close(
        scaled.predict(space.from_unit(X)) / 1e200, plain.predict(X), rtol=0, atol=1e-4
    )
    assert scaled.accuracy().rmse.item() / 1e200 == pytest.approx(
        plain.accuracy().rmse.item(), rel=0.01
    )


def test_names_of_a_frame_are_remembered():
    frame = pd.DataFrame(llhd.sample("lhd", 30, 2, seed=0).numpy(), columns=["p", "q"])
    gp = Emulator(2).fit(frame, (frame.p - 3 * frame.q).rename("lift"))
    assert gp.names == ("lift",)
    assert float(gp.predict({"q": 0.2, "p": 0.9})) == pytest.approx(0.3, abs=1e-4)
    assert float(gp.fit(frame.p + frame.q).predict([0.9, 0.2])) == pytest.approx(1.1, abs=1e-4)
    with pytest.raises(ValueError, match="different indexes"):
        Emulator(2).fit(frame, frame.p[::-1])


@pytest.mark.parametrize("runs", [1, 2, 9])
def test_too_few_runs_warn(runs):
    with pytest.warns(UserWarning, match="too few"):
        gp = Emulator(3).fit(X[:runs], wavy(X[:runs]))
    assert all(part.isfinite().all() for part in gp.predict(X, True))


def test_the_extremes_of_many_runs_count_in_the_accuracy(small_limits, monkeypatch):
    monkeypatch.setattr("llhd.gp.validation.assessment.EXTREMES", 200)
    monkeypatch.setattr(two_level_fit, "MAX_CHECKS", 60)
    x = llhd.sample("iid", 4000, 2, seed=0)
    gp = Emulator(2).fit(x, 0.3 - (x - 0.4).norm(dim=1))
    # The few runs at the cone's tip make nearly all of the error, and 60 checks miss them.
    every_run, checks = gp.loo().rmse, gp.held_out[1].square().mean().sqrt()
    assert checks < 0.5 * every_run
    assert 0.5 < gp.accuracy().rmse / every_run < 1.5


def test_a_fit_shows_its_progress(capsys):
    Emulator(3).fit(X[:20], wavy(X[:20]), progress=True)
    assert "fitting" in capsys.readouterr().err


def test_a_lattice_that_hides_its_error_warns_or_owns_up():
    ramp = lambda x: (x[:, 0] + x[:, 1] - 1.4).clamp(min=0)
    plan = llhd.repeated_design(600, 3, window=100, seed=0)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        gp = WindowGP(plan).fit(ramp(plan.points()))
    warned = any("may be too small" in str(item.message) for item in seen)
    assert warned or error(gp, ramp) < 3 * gp.loo().rmse


def test_windows_are_calibrated_on_check_runs(small_limits):
    plan = llhd.auto_design(5000, 3, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert honest(WindowGP(plan).fit(wavy(plan.points())), X, wavy(X))


@pytest.mark.parametrize("family", ["imq", "matern52"])
def test_the_std_has_a_gradient_beside_an_additive_term(family):
    gp = Emulator(3, family, nugget=1e-6).fit(X[:40], wavy(X[:40]))
    std = lambda x: gp.predict(x, True)[1]
    assert gp.layer.covariance.width and torch.autograd.gradcheck(
        std, X[-2:].clone().requires_grad_()
    )
