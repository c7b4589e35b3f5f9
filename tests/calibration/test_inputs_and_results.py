"""The forms that data and noise take, and all that a posterior offers."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import llhd
from llhd.calibration import Posterior
from llhd.calibration.posterior import bands_of, record_of
from llhd.calibration.problem.statement import state

pytestmark = pytest.mark.filterwarnings("error::llhd.calibration.CalibrationWarning")
DATA = {"t": [1.0, 2.0, 3.0], "p": [2.1, np.nan, 5.9], "q": [3.0, 4.1, 5.0]}
PRIOR = {"a": (0, 5)}


def lines(t, a):
    return {"p": a * t, "q": a + t}


def stated(data=DATA, noise=0.1, model=lines, prior=PRIOR, noise_model="additive"):
    return state(model, data, noise, prior, noise_model, None)


@pytest.fixture(scope="module")
def posterior():
    return llhd.calibrate(lines, DATA, noise=0.1, prior=PRIOR, seed=0)


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame(DATA | {"note": list("abc")}),
        pl.DataFrame(DATA).fill_nan(None),
        pd.DataFrame(DATA).astype("Float64").rename(columns={"p": " P [bar]"}),
        pd.DataFrame(DATA).to_dict("records"),
        DATA | {"p": [2.1, None, 5.9]},
        DATA | {"p": ["2.1", "n/a", "5.9"]},
        DATA | {"p": np.ma.masked_equal([2.1, -9, 5.9], -9), "t": torch.tensor([1, 2, 3])},
    ],
)
def test_containers_and_missing_values(data):
    assert stated(data).measurements.values.tolist() == [2.1, 5.9, 3, 4.1, 5]


@pytest.mark.parametrize(
    ("noise", "stds"),
    [
        ([1, 2], [1, 1, 2, 2, 2]),
        ([1, 2, 3], [1, 3, 1, 2, 3]),
        ([[1, 2], [np.nan, 4], [5, 6]], [1, 5, 2, 4, 6]),
        ({"q": 2, "p": [1, 0, 3]}, [1, 3, 2, 2, 2]),
        (pd.Series({"q": 2, "p": 1}), [1, 1, 2, 2, 2]),
        ("sd", [7, 9, 7, 8, 9]),
        ({"p": 1, "q": "sd"}, [1, 1, 7, 8, 9]),
    ],
)
def test_given_noise(noise, stds):
    assert stated(DATA | {"sd": [7, 8, 9]}, noise).noise.given.tolist() == stds


def test_inferred_noise_is_by_output_or_by_series():
    assert stated(noise=None).noise.names == ("noise_p", "noise_q")
    assert stated(noise={"p": 1}).noise.group.tolist() == [-1, -1, 0, 0, 0]
    series = lambda a: {f"{name}_{year}": a for name in ("hare", "lynx") for year in (1900, 1901)}
    assert stated(series(1.0), None, series).noise.names == ("noise_hare", "noise_lynx")
    own = stated(noise=None, prior=PRIOR | {"noise_q": stats.uniform(1, 2)}).priors["noise_q"]
    assert (own.low, own.high) == (1, 3)


def test_a_series_beside_its_times_counts_once():
    model = lambda a: {f"y{k}": a * k for k in range(3)}
    found = stated({"time": [0, 1, 2], "y": [0, 2, 4], "sd": [1, 2, 3]}, "sd", model)
    assert found.measurements.values.tolist() == [0, 2, 4]
    assert found.noise.given.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a: (a * t, a + t),
        lambda t, a: torch.stack([a * t, a + t], 1),
        lambda t, a, offset=0: {"q": a.astype(float) + t + offset, "p": a * t, "unmeasured": t},
        lambda a: {"p": a[:, None] * torch.tensor([1, 2, 3]), "q": a[:, None] + torch.arange(1, 4)},
        lambda x: {"p": x * torch.tensor([1, 2, 3]), "q": x + torch.arange(1, 4)},
    ],
)
def test_ways_to_write_a_function(model):
    found = stated(model=model)
    mean, _ = found.forward.measured(torch.tensor([[2.0], [1.0]]).double(), found.measurements)
    assert sorted(mean[0].tolist()) == [2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": DATA | {"t": [1, np.nan, 3]}}, "t is nan in row 1"),
        ({"data": DATA | {"p": [1, np.inf, 3]}}, "p is inf in row 1"),
        ({"data": DATA | {"p": [1, "high", 3]}}, "p is 'high' in row 1"),
        ({"data": DATA | {"p": 2.0}}, "differ in length"),
        ({"data": {"t": 1, "z": 1}}, "none names an output"),
        ({"data": {"t": 1, "p": np.nan}}, "every measurement is missing"),
        ({"noise": [1, 1, -1]}, "noise of p is -1 in row 2"),
        ({"noise": [1, 2, 3, 4]}, "one for each output"),
        ({"noise": {"r": 1}}, "noise names 'r'"),
        ({"noise": "sd"}, "noise names the column 'sd'"),
        ({"noise": 0}, "needs noise above 0"),
        ({"noise": [1, 2], "data": {k: v[::2] for k, v in DATA.items()}}, "give a dict"),
        ({"noise_model": "lognormal", "data": DATA | {"q": [1, 0, 1]}}, "correct q in row 1"),
        ({"prior": None}, "the model takes a; give each a prior"),
        ({"prior": PRIOR | {"b": (0, 1)}}, "prior names 'b'"),
        ({"prior": PRIOR | {"t": (0, 1)}}, "t has a prior and a column"),
        ({"prior": {"a": (1, 0)}}, "the prior of a"),
        ({"prior": {"a": 2}}, "nothing is left to infer"),
        ({"model": lambda t, a: a * t}, "return a dict by output"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        stated(**options)


def test_a_misspelt_column_warns():
    with pytest.warns(UserWarning, match="did you mean pressure"):
        stated({"presure": 1, "q": 2}, model=lambda a: {"pressure": a, "q": a})


def test_predictions_of_a_linear_model(posterior):
    a = posterior.samples["a"]
    assert float(a.std()) == pytest.approx(0.1 / 13**0.5, rel=0.04)
    mean, std = posterior.predict({"t": [0, 10]}, True)
    np.testing.assert_allclose(mean, [[0, a.mean()], [10 * a.mean(), 10 + a.mean()]], atol=0.02)
    np.testing.assert_allclose(std[:, 0], [0.1, np.hypot(0.1, 10 * float(a.std()))], rtol=0.06)
    low, high = posterior.interval([10], 0.9, noise=False)
    assert float((high - low)[0, 0]) == pytest.approx(2 * 16.45 * float(a.std()), rel=0.07)
    assert posterior.predict().shape == (3, 2)


def test_the_bands_are_the_intervals_at_the_measurements(posterior, monkeypatch):
    monkeypatch.setattr("llhd.calibration.predictive.ENTRIES", 4000)
    found = record_of(posterior).measurements
    (lowest, highest), (low, high) = (posterior.interval(noise=n) for n in (True, False))
    expected = torch.stack([lowest, low, high, highest])[:, found.row, found.output]
    torch.testing.assert_close(bands_of(posterior)[[0, 1, 3, 4]], expected)


def test_saving_and_pickling(posterior, tmp_path):
    posterior.save(tmp_path / "p")
    for twin in (Posterior.load(tmp_path / "p"), pickle.loads(pickle.dumps(posterior))):
        assert twin.summary() == posterior.summary()
        assert torch.equal(twin.samples["a"], posterior.samples["a"])
        assert len(llhd.plots.fit(twin, figure=Figure(layout="constrained"))) == 2
        with pytest.raises(ValueError, match=r"load\(path, model\)"):
            twin.predict()
    assert torch.equal(Posterior.load(tmp_path / "p", lines).predict([4]), posterior.predict([4]))


def test_a_file_of_version_1(data):
    found = Posterior.load(data / "posterior-v1" / "posterior.llhd", lines)
    assert list(found.samples) == ["a", "noise"] and len(found.samples["a"]) == 512
    assert float(found.predict([10])[0, 1]) == pytest.approx(12, abs=0.05)
    with open(data / "posterior-v1" / "posterior.pickle", "rb") as file:
        assert pickle.load(file).summary() == found.summary()


def test_arviz_agrees_on_the_effective_draws(posterior):
    import arviz

    found = posterior.to_arviz()
    assert float(arviz.ess(found)["a"]) == pytest.approx(posterior.effective_draws["a"], rel=0.2)
    assert float(arviz.rhat(found)["a"]) < 1.01 and found.observed_data["p"].size == 2


def test_the_corner_plot(posterior):
    axes = llhd.plots.corner(posterior, truth={"a": 2}, figure=Figure())
    assert axes[0, 0].get_xlabel() == "a" and axes[0, 0].lines[0].get_xdata()[0] == 2
    with pytest.raises(ValueError, match="unknown parameter 'b'"):
        llhd.plots.corner(posterior, ["b"], figure=Figure())


def test_a_percentage_is_of_each_measurement():
    found = stated(noise={"p": "2%", "q": 0.1})
    is_p = found.measurements.output == 0
    np.testing.assert_allclose(found.noise.given[is_p], [0.042, 0.118])


def test_a_noise_in_another_order_than_the_data_is_refused():
    table = pd.DataFrame({"t": [3.0, 1, 2], "q": [5.0, 3, 4], "error": [0.5, 0.1, 0.1]})
    with pytest.raises(ValueError, match="index"):
        stated(table[["t", "q"]].sort_values("t"), table.error)


def test_a_detection_limit_is_refused_by_its_cell():
    with pytest.raises(ValueError, match="'<0.05' in row 2"):
        stated({"t": [1, 2, 9], "y": [0.6, 0.37, "<0.05"]}, model=lambda t, a: a * t)


@pytest.mark.parametrize(
    "mixed",
    [lambda y: y / y.max(), lambda y: y - y.mean(), lambda y: y.cumsum(0), lambda y: y.flip(0)],
)
def test_a_function_that_mixes_its_batch_is_refused(mixed):
    with pytest.raises(ValueError, match="batch"):
        data = {"t": [1, 2, 3], "y": [1, 0.6, 0.4]}
        llhd.calibrate(lambda t, a: mixed((-a * t).exp()), data, noise=0.1, prior=PRIOR, seed=0)


def test_arviz_gets_numbers_for_a_text_category():
    model = lambda t, alloy: t + t.new_tensor(alloy == "brass")
    options = {"prior": {"alloy": ["steel", "brass"]}, "effort": 0.2, "seed": 0}
    found = llhd.calibrate(model, {"t": [1.0], "y": [2.0]}, noise=0.1, **options)
    assert (found.to_arviz().posterior["alloy"].to_numpy() == 1).all()
