"""Outputs that keep to bounds, and coarse runs that help fine ones."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.special import expit

import llhd
from llhd.experiments.benchmarks.fidelities import forrester, park, pendulum, useless
from llhd.gp import Emulator, FrozenEmulator

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*too few to judge")
QUERIES = np.random.default_rng(9).random((1000, 4))


def points(n, d, seed=0):
    return llhd.auto_design(n, d, seed=seed).points().numpy()


def error(gp, f, d):
    return np.sqrt(np.mean((gp.predict(QUERIES[:, :d]).numpy() - f(QUERIES[:, :d])) ** 2))


@pytest.mark.parametrize("share", [expit, lambda t: np.clip(t / 8, 0, 1)], ids=["smooth", "folds"])
def test_a_share_keeps_to_its_bounds(share):
    f = lambda x: 100 * share(14 * (x[:, 0] - x[:, 1] ** 2))
    x, queries = points(40, 2), QUERIES[:, :2]
    gp, free = (Emulator(2, output_bounds=ends).fit(x, f(x)) for ends in ((0, 100), None))
    for model in (gp, gp.freeze()):
        low, high = model.interval(queries)
        assert low.min() >= 0 and high.max() <= 100 and (low <= model.predict(queries)).all()
        assert (
            np.mean((low.numpy() <= f(queries) + 1e-9) & (f(queries) <= high.numpy() + 1e-9)) > 0.85
        )
    draws = gp.sample(queries[:200], 20)
    assert draws.min() >= 0 and draws.max() <= 100 and free.interval(queries)[1].max() > 100
    assert error(gp, f, 2) < (0.01 if share is expit else 1) * error(free, f, 2)


def test_an_interval_of_a_plain_output_is_the_normal_one():
    x = points(20, 2)
    gp = Emulator(2, "matern32").fit(x, np.sin(4 * x).sum(1) - 1)
    mean, std = gp.predict(QUERIES[:, :2], True)
    expected = mean - 1.6448536 * std, mean + 1.6448536 * std
    torch.testing.assert_close(gp.interval(QUERIES[:, :2], 0.9), expected)
    with pytest.raises(ValueError, match="between 0 and 1"):
        gp.interval(x, 95)


@pytest.mark.parametrize(
    "bounds, message",
    [({"b": (0, 1)}, "b is 1.5 in row 3"), ({"c": (0, 1)}, "names 'c'"), ((1, 0), "low < high")],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        Emulator(1, output_bounds=bounds).fit(np.arange(4) / 4, {"a": [9] * 4, "b": [0, 1, 1, 1.5]})


@pytest.mark.parametrize(
    "f, d, few, many", [(forrester, 1, 5, 20), (pendulum, 3, 15, 100)], ids=["1", "folds"]
)
def test_coarse_runs_beat_either_alone(f, d, few, many):
    x, cheap = points(few, d), points(many, d, 1)
    coarse = Emulator(d).fit(cheap, f(cheap, False))
    both = Emulator(d).fit(x, f(x, True), coarse=coarse)
    fine = lambda x: f(x, True)
    alone = Emulator(d).fit(x, fine(x))
    assert error(both, fine, d) < 0.5 * min(error(alone, fine, d), error(coarse, fine, d))
    mean, std = (part.numpy() for part in both.predict(QUERIES[:, :d], True))
    assert np.mean(abs(mean - fine(QUERIES[:, :d])) < 1.96 * std) > 0.8


def test_fine_runs_among_the_coarse_ones_do_not_hide_the_coarse_error():
    fine = lambda x: np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]) + 2 * x[:, 0]
    cheap = points(40, 2, seed=1)
    coarse = cheap, 0.8 * fine(cheap) + 0.5 * cheap[:, 1]
    gp = Emulator(2).fit(cheap[:14], fine(cheap[:14]), coarse=coarse)
    assert 1 / 3 < gp.accuracy().rmse / error(gp, fine, 2) < 5


def test_a_useless_coarse_simulator_is_left_out():
    x, cheap = points(25, 4), points(60, 4, 1)
    y = useless(x, True)
    gp = Emulator(4, "rbf").fit(x, y, coarse=(cheap, useless(cheap, False)))
    torch.testing.assert_close(gp.predict(QUERIES), Emulator(4, "rbf").fit(x, y).predict(QUERIES))
    assert "do not help" in gp.summary()


@pytest.mark.slow
def test_a_model_with_every_part_is_stored_frozen_and_exported(tmp_path):
    rng = np.random.default_rng(0)
    f = lambda x, fine: np.c_[
        expit(park(x, fine) / 6 - 2), np.sin(4 * x[:, 0] - 3 * x[:, 1]) * (1 + fine)
    ]
    x, cheap = points(30, 4), points(90, 4, 1)
    stds = 1e-3 * (1 + x[:, :1])
    gp = Emulator(kernel="rbf", output_bounds={"y1": (0, 1)})
    gp.fit(
        x, f(x, True) + stds * rng.normal(size=(30, 2)), noise=stds, coarse=(cheap, f(cheap, False))
    )
    assert gp._fitted.predictor.link.weight[1] == pytest.approx(2, abs=0.02)
    expected = gp.predict(QUERIES, True)
    gp.save(tmp_path / "m")
    fresh = Emulator()
    fresh.load_state_dict(gp.state_dict())
    for twin in (
        Emulator.load(tmp_path / "m"),
        fresh,
        pickle.loads(pickle.dumps(gp)),
        copy.deepcopy(gp),
    ):
        torch.testing.assert_close(twin.predict(QUERIES, True), expected)
        torch.testing.assert_close(twin.loo().errors, gp.loo().errors)
    gp.freeze().save(tmp_path / "f")
    frozen = FrozenEmulator.load(tmp_path / "f")
    mean, std = frozen.predict(QUERIES, True)
    assert ((mean - expected[0]).square().mean(0).sqrt() < gp.accuracy().rmse / 3).all()
    assert 0.7 < (std / expected[1]).median() < 2
    exported = torch.export.export(frozen, (torch.tensor(QUERIES), True)).module()
    torch.testing.assert_close(
        exported(torch.tensor(QUERIES), True), (mean, std), atol=1e-4, rtol=1e-3
    )
    gp.add(cheap[:3], f(cheap[:3], True), noise=1e-3)
    assert "times the coarse one" in gp.summary()


def test_three_levels_and_a_coarse_one_with_fewer_inputs():
    wing = lambda x: np.sin(9 * x["angle"])
    panel = lambda x: 1.2 * wing(x) + np.sin(7 * x["speed"])
    tunnel = lambda x: 0.9 * panel(x) + x["angle"] * x["speed"]
    table = lambda x: {"angle": x[:, 0], "speed": x[:, 1]}
    low = {"angle": np.linspace(0, 1, 40)}
    middle, high = table(points(25, 2)), table(points(8, 2))
    gp = Emulator({"angle": (0, 1), "speed": (0, 1)})
    gp = Emulator(gp.space).fit(
        high, tunnel(high), coarse=gp.fit(middle, panel(middle), coarse=(low, wing(low)))
    )
    assert error(gp, lambda x: tunnel(table(x)), 2) < 0.03
