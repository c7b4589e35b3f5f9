"""A job issues few operations to a GPU, and seldom makes the host wait for one."""

import math

import pytest
import torch

import llhd
from llhd.pinn import Condition, Problem

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::llhd.pinn.TrainingWarning"),
]
START = Condition({"t": 0}, lambda u, x, t: u.value - x)
ADVECTION = Problem({"x": (0, 1), "t": (0, 1)}, lambda u, x, t: u.d("t") - u.d("x"), [START])
WAITS = {
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "float": lambda x: float(x[0, 0]),
    "a mask": lambda x: x[x > 0],
    "solve": lambda x: torch.linalg.solve(x, x),
    "repeat_interleave": lambda x: torch.repeat_interleave(x[0].long()),
    "an upload": lambda x: x.new_tensor([1, 2]),
}


@pytest.mark.parametrize("name", WAITS)
def test_the_counter_sees_a_wait(card, name):
    x = torch.eye(3, device="cuda")
    with card.counting() as idle:
        (x @ x + 1).sum()
    with card.counting() as count:
        WAITS[name](x)
    assert (idle.operations, idle.waits) == (3, 0) and count.waits >= 1


@pytest.fixture(scope="module", params=[4, pytest.param(8, marks=pytest.mark.slow)])
def windows(request):
    plan = llhd.repeated_design(2000, request.param, window=100, effort=1, seed=0)
    y = plan.points().sum(1).sin()
    y[::100] = math.nan
    return llhd.gp.WindowGP(plan, "matern52", nugget=1e-6).fit(y)


def test_a_large_prediction(windows, card):
    gp = windows.to("cuda")
    x = llhd.sample("iid", 10**5, gp.plan.d, seed=1, device="cuda")
    gp.predict(x, True)
    with card.counting() as count:
        mean, _ = gp.predict(x, True)
    assert count.operations <= 300 and count.waits <= 8
    assert (mean - x.sum(1).sin()).abs().mean() < 0.05


@pytest.fixture(scope="module", params=[False, True])
def emulator(request):
    plan = llhd.auto_design(320, 3, seed=0)
    y = torch.sin(3 * plan.points().prod(1) + plan.points()[:, 0])
    gp = llhd.gp.Emulator(3, "rbf").fit(plan, (2 + y) ** 3 if request.param else y - 0.5)
    assert (gp.powers != (1,)) == request.param
    return gp, gp.freeze()


def test_predictions_of_an_emulator_and_its_frozen_form(emulator, card):
    x = llhd.sample("iid", 10**4, 3, seed=1, device="cuda")
    for model, operations, waits in zip(emulator, (250, 30), (8, 1), strict=True):
        model.to("cuda").predict(x, True)
        with card.counting() as count:
            model.predict(x, True)
        assert count.operations <= operations and count.waits <= waits


def test_a_frozen_model_and_a_sampler_hold_no_wait_for_a_users_graph(emulator, card, monkeypatch):
    frozen = emulator[1].to("cuda")
    sampler = llhd.LatticeSampler(64, 3, device="cuda")
    step = torch.zeros((), dtype=torch.int64, device="cuda")
    expected = frozen(sampler(1))
    if card.is_real:
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            found = frozen(sampler(step.add_(1)))
        graph.replay()
    else:
        monkeypatch.setattr("llhd.gp.frozen.model.is_captured", lambda x: True)
        with card.counting() as count:
            found = frozen(sampler(step.add_(1)))
        assert count.waits == 0
    assert found.equal(expected)


def test_a_cards_own_random_numbers_give_the_posterior(card):
    options = {"noise": 0.5, "prior": {"k": (-5, 5)}, "seed": 0, "device": "cuda"}
    k = llhd.calibrate(lambda k: 2 * k, {"y": 1}, **options).samples["k"].cpu()
    assert (k.mean(), k.std()) == pytest.approx((0.5, 0.25), abs=0.02)


def test_a_gpus_larger_chunks_give_the_same_design(card):
    expected = llhd.lattice_design(20_000, 3, seed=0)
    found = llhd.lattice_design(20_000, 3, seed=0, device="cuda")
    assert found.score("wd") == pytest.approx(expected.score("wd"), rel=0.02 * card.is_real)
