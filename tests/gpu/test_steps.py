"""A training step never makes the host wait, so a GPU replays it as one graph."""

import dataclasses

import numpy as np
import pytest
import torch
from cards import recorded

import llhd
from llhd._device import graphs
from llhd._device.budget import overriding
from llhd.pinn import MLP, Adam, Ball, Condition, Data, GaussNewton, Mean, Problem, burgers, solve
from llhd.warnings import FallbackWarning

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]
SQUARE = {"x": (-1, 1), "y": (-1, 1)}
START = Condition({"t": 0}, lambda u, t, *_: u.value - 1)
DECAY = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value**2, [START])
PROBLEMS = {
    "an output": burgers,
    "a system": lambda: Problem(
        SQUARE,
        lambda w, x, y: (w["u"].d("x") - w["v"].value, (9 * x).exp() * w["v"].d("y") - 1),
        [Mean(lambda w, x, y: w["u"].value, 1)],
        fields=("u", "v"),
        periodic="y",
    ),
    "a shape": lambda: Problem(
        SQUARE,
        lambda u, x, y: u.laplacian("x", "y") - 1,
        [Condition("walls", lambda u, x, y: u.dn() + u.value)],
        domain=Ball({"x": 0, "y": 0}, 1),
    ),
    "a family": lambda: Problem(
        {"t": (0, 1), "k": llhd.Log(1, 30)},
        lambda u, t, k: u.d("t") + k * u.value,
        [START],
        parameters=["k"],
    ),
    "data": lambda: dataclasses.replace(
        DECAY,
        residual=lambda u, t: u.d("t") + u.unknown("k") * u.value,
        unknowns={"k": (0, 5)},
        data=Data([0.3, 0.6, 1.0], [0.7, 0.5, 0.4]),
    ),
}
SMALL = {"network": MLP(4, 1), "n": 21, "seed": 0}


@pytest.fixture
def captures(card, monkeypatch):
    """Whether each capture gave a graph. The stand-in replays the operations that it recorded."""
    capture, made = graphs.captured if card.is_real else recorded(card), []

    def noted(function, example):
        made.append(capture(function, example))
        return made[-1]

    monkeypatch.setattr(graphs, "has_graphs", lambda device: device.type == "cuda")
    monkeypatch.setattr(graphs, "captured", noted)
    monkeypatch.setattr(graphs, "WARM_UP", 1)
    monkeypatch.setattr("llhd.pinn.training.step.ROBUST_FROM", 0)
    return made


def assert_as_on_the_host(problem, optimizer):
    found = solve(problem, optimizer=optimizer, device="cuda", **SMALL).history["loss"].cpu()
    with overriding(trials=2):
        expected = solve(problem, optimizer=optimizer, **SMALL).history["loss"]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * bool(k)) for k, name in enumerate(PROBLEMS)],
)
def test_a_step_is_one_graph_and_gives_the_hosts_numbers(name, captures):
    assert_as_on_the_host(PROBLEMS[name](), [Adam(5), GaussNewton(7, corrections=1)])
    assert len(captures) == 2 and all(captures)


def test_an_equation_that_needs_the_host_runs_uncaptured(captures):
    table = lambda t: t.new_tensor(np.interp(t.cpu().numpy(), [0, 1], [1, 2]))
    forced = dataclasses.replace(DECAY, residual=lambda u, t: u.d("t") - table(t))
    assert_as_on_the_host(forced, Adam(5))
    assert captures == [None]


def test_a_graph_that_misses_a_changed_value_gives_way(captures, monkeypatch):
    monkeypatch.setattr(graphs, "CHECK_EVERY", 5)
    rate = [1.0]
    problem = dataclasses.replace(DECAY, residual=lambda u, t: u.d("t") + rate[0] * u.value)
    steeper = lambda status: rate.insert(0, 9.0) if status.step == 4 else None
    with pytest.warns(FallbackWarning, match="gave other numbers"):
        solve(problem, optimizer=Adam(8), callback=steeper, device="cuda", **SMALL)


def test_the_host_waits_for_few_of_many_steps(card):
    waits = []
    for steps in (1, 16, 32):
        with card.counting() as count:
            solve(DECAY, optimizer=Adam(steps), concentrate=0, device="cuda", **SMALL)
        waits.append(count.waits)
    assert waits[2] - waits[1] <= 2
