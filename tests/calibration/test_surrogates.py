"""Calibration through emulators and families, whose own error must count."""

import numpy as np
import pytest
import torch
from scipy import stats

import llhd
from llhd.calibration import CalibrationWarning, model_error
from llhd.calibration.likelihood import Likelihood
from llhd.calibration.problem.statement import state
from llhd.experiments.calibration import accuracy
from llhd.experiments.calibration.curves import CURVES, TIMES, as_data
from llhd.gp import Emulator, FrozenEmulator, WindowGP
from llhd.pinn import Condition, Problem, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("error::llhd.calibration.CalibrationWarning"),
]
GROWTH = CURVES["growth"]
TRUTH, Y = GROWTH.measured(np.random.default_rng(0), 0.2)


@pytest.fixture(scope="module")
def series():
    return GROWTH.emulator("series", 50, 0)


@pytest.fixture(scope="module")
def rough():
    return GROWTH.emulator("series", 7, 0)


def assert_exact(posterior, curve=GROWTH, y=Y):
    mean, std = curve.exact_moments(y)
    draws = accuracy.table_of(posterior, curve.ranges)
    np.testing.assert_array_less((draws.mean(0) - mean).abs(), 0.1 * std)
    np.testing.assert_allclose(draws.std(0), std, rtol=0.1)


def test_an_emulator_and_its_frozen_file_give_the_posterior_on_a_grid(series, tmp_path):
    series.freeze().save(tmp_path / "frozen")
    for model in (series, FrozenEmulator.load(tmp_path / "frozen")):
        assert_exact(llhd.calibrate(model, Y, noise=GROWTH.noise, seed=0))


def test_a_controlled_input():
    model = GROWTH.emulator("controlled", 200, 0)
    assert_exact(llhd.calibrate(model, as_data("controlled", Y), noise=GROWTH.noise, seed=0))


def test_an_emulator_is_frozen_only_where_that_is_harmless():
    model = GROWTH.emulator("controlled", 20, 0)
    for noise, is_frozen in ((1e-3, False), (None, False), (10, True)):
        found = state(model, as_data("controlled", Y), noise, None, "additive", None)
        assert (found.surrogate.frozen is None) == is_frozen


def test_windows_on_a_lattice():
    plan = llhd.repeated_design(300, {"a": (0, 1), "t": (0, 1)}, window=40, seed=0)
    model = WindowGP(plan).fit(plan.points().sum(1))
    t = np.linspace(0.1, 0.9, 5)
    found = llhd.calibrate(model, {"t": t, "y": t + 0.4}, noise=0.05, seed=0)
    assert float(found.samples["a"].mean()) == pytest.approx(0.4, abs=0.003)
    assert float(found.samples["a"].std()) == pytest.approx(0.05 / 5**0.5, rel=0.05)


def test_a_family():
    problem = Problem(
        {"t": (0, 1), "k": (0.5, 3)},
        lambda u, t, k: u.d("t") + k * u.value,
        [Condition({"t": 0}, lambda u, t, k: u.value - 1)],
        parameters=["k"],
    )
    family = solve(problem, network=llhd.pinn.MLP(8, 2), n=144, steps=30, seed=0)
    curve = GROWTH._replace(function=lambda t, k: (-k * t).exp(), ranges={"k": (0.5, 3)})
    y = curve.measured(np.random.default_rng(0), 0.2)[1]
    found = llhd.calibrate(family, {"t": TIMES, "u": y}, noise=curve.noise, seed=0)
    k = torch.linspace(0.5, 3, 5001, dtype=torch.float64)
    weights = (-0.5 * ((curve.series(k[:, None]) - y) / curve.noise).square().sum(1)).softmax(0)
    std = float((weights @ k**2 - (weights @ k) ** 2).sqrt())
    assert float(found.samples["k"].mean()) == pytest.approx(float(weights @ k), abs=0.1 * std)
    assert float(found.samples["k"].std()) == pytest.approx(std, rel=0.1)
    with pytest.raises(ValueError, match="data has no column t"):
        llhd.calibrate(family, {"u": y})
    with pytest.raises(ValueError, match="t = 1.05 lies outside"):
        llhd.calibrate(family, {"t": TIMES + 1, "u": y})
    with pytest.raises(ValueError, match="nothing is left to infer"):
        llhd.calibrate(family.at(k=1), {"t": TIMES, "u": y})


def test_the_covariance_is_the_dense_one(rough):
    likelihood = Likelihood(state(rough, Y, 0.01, None, "additive", None))
    scores = torch.tensor([[0.3, -0.5, 0, -99]], dtype=torch.float64)
    residuals, _, error = (part[0] for part in likelihood.misfit(scores))
    own = likelihood.model_error
    correlation = own.factor @ own.factor.T + own.independent * torch.eye(20)
    covariance = error[:, None] * correlation * error + 0.01**2 * torch.eye(20).double()
    own.discounts = False
    dense = stats.multivariate_normal(cov=covariance).logpdf(residuals) + 10 * np.log(2 * np.pi)
    assert float(likelihood(scores)) == pytest.approx(dense, abs=0.1)


def test_many_measurements_share_their_error(monkeypatch):
    x = llhd.auto_design(14, {"t": (0, 1), "a": (0, 1)}, seed=0).points()
    model = Emulator({"t": (0, 1), "a": (0, 1)}).fit(x, (5 * x[:, 0]).sin() + 3 * x[:, 1])
    t = np.linspace(0, 1, 90)
    statement = state(model, {"t": t, "y": t}, 0.01, None, "additive", None)
    whole = model_error.ModelError(statement, None).factor
    monkeypatch.setattr(model_error, "ANCHORS", 45)
    part = model_error.ModelError(statement, None).factor
    assert abs((part @ part.T).sum() / (whole @ whole.T).sum() - 1) < 0.15
    assert (whole @ whole.T).sum() > 5 * 90


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::llhd.calibration.CalibrationWarning")
def test_a_poor_emulator_is_wide_and_a_second_wave_narrows_it(rough):
    first = llhd.calibrate(rough, Y, noise=GROWTH.noise, effort=0.25, draws=1000, seed=0)
    draws = accuracy.table_of(first, GROWTH.ranges)
    mean, std = GROWTH.exact_moments(Y)
    assert (draws.std(0) > 2 * std).all() and (
        (draws.mean(0) - TRUTH).abs() < 2 * draws.std(0)
    ).all()
    assert "a better one would say more" in first.summary()
    region = llhd.history_match(rough, Y, noise=GROWTH.noise, seed=0)
    assert region.implausibility(TRUTH) < region.cutoff and region.share < 0.6
    wave = region.suggest(12)
    assert (region.implausibility(wave) <= region.cutoff + 1e-6).all()
    x = torch.cat([rough._fitted.listed.points, wave, first.suggest(4)])
    better = Emulator(GROWTH.ranges).fit(x, GROWTH.series(x))
    assert_exact(llhd.calibrate(better, Y, noise=GROWTH.noise, seed=0))


def test_a_posterior_outside_the_runs_is_named():
    rng = np.random.default_rng(0)
    a = rng.random(60)
    x = np.c_[a, a + 0.02 * rng.normal(size=60)]
    model = Emulator().fit(x, np.sin(x))
    with pytest.warns(CalibrationWarning) as caught:
        llhd.calibrate(model, np.sin([0.2, 0.8]), noise=0.01, seed=0)
    assert any("outside the region that the runs fill" in str(item.message) for item in caught)


def test_history_matching_against_a_grid():
    options = {"noise": GROWTH.noise, "prior": GROWTH.ranges, "seed": 0}
    region = llhd.history_match(GROWTH.series, {"y": Y}, cutoff=3, **options)
    levels = torch.linspace(0, 1, 400, dtype=torch.float64)
    grid = GROWTH.space.from_unit(torch.cartesian_prod(levels, levels))
    inside = grid[(GROWTH.series(grid) - Y).abs().amax(1) < 3 * GROWTH.noise]
    assert region.share == pytest.approx(len(inside) / len(grid), rel=0.2)
    np.testing.assert_allclose(accuracy.table_of(region, "rK").std(0), inside.std(0), rtol=0.1)
    assert torch.pdist(region.suggest(5) / inside.std(0)).min() > 0.5
    with pytest.warns(CalibrationWarning, match="no setting fits"):
        empty = llhd.history_match(GROWTH.series, {"y": Y + 1}, **options)
    assert empty.share == 0 and not len(empty.samples["r"])
    with pytest.raises(ValueError, match="only 0 distinct"):
        empty.suggest(1)


@pytest.mark.slow
@pytest.mark.parametrize(("quality", "most"), [("good", 0.97), ("poor", 1)])
def test_intervals_hold_the_truth(quality, most):
    assert (
        0.83 <= accuracy.coverage("dose", "series", quality, 50, 0, "cpu")["intervals hold"] <= most
    )


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_wave_keeps_away_from_where_runs_fail():
    simulate = lambda x: (0.3 * x[:, 0] + x[:, 1] ** 2).where(x[:, 0] < 0.6, torch.nan)
    x = llhd.auto_design(50, 2, seed=1).points()
    gp = llhd.gp.Emulator(2, "rbf").fit(x, simulate(x))
    wave = simulate(llhd.history_match(gp, {"y": 0.5}, noise=0.02, seed=0).suggest(20))
    assert wave.isnan().sum() <= 3 and ((wave - 0.5).abs().nan_to_num() < 0.07).all()
