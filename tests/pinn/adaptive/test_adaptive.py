"""Marching in time, and a budget that follows the problem."""

import itertools
import math
import pickle
import time
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch

from llhd.pinn import MLP, Condition, Data, Problem, Solution, TrainingWarning, burgers, solve
from llhd.pinn.adaptive.controller import Controller
from llhd.pinn.adaptive.state import completed
from llhd.pinn.nn.piecewise import SlabNetwork
from llhd.pinn.problem.problem import spec_of
from llhd.pinn.problem.roles import time_input
from llhd.pinn.training import settings as presets

pytestmark = pytest.mark.usefixtures("small_budget")

T = torch.linspace(0, 12, 97, dtype=torch.float64)
SMALL = {"network": MLP(6, 2, sharpness=2), "n": 55, "seed": 0}


def swing(u, t):
    return u.d("t", "t") + 2 * u.value


def at_rest(u, t):
    return u.value - 1, u.d("t")


def cosine(t):
    return torch.cos(2**0.5 * t)


def spring(end=12.0, **options):
    return Problem({"t": (0, end)}, swing, [Condition({"t": 0}, at_rest)], exact=cosine, **options)


@pytest.fixture(scope="module")
def marched():
    return solve(spring(), march=True, steps=30, **SMALL)


@pytest.mark.slow
def test_thirteen_periods_are_marched_unasked():
    solution = solve(spring(60), tolerance=1e-3, seed=0)
    assert len(solution.windows) > 1 and solution.error() < 2e-3 and solution.converged


def test_windows_tile_the_span_and_join(marched):
    starts, ends = zip(*marched.windows, strict=True)
    assert starts == (0, *ends[:-1]) and ends[-1] == 12 and marched.error() < 1e-2
    joints = T.new_tensor(starts[1:])
    torch.testing.assert_close(marched(joints - 1e-9), marched(joints), rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_marched_solution_is_one_module(marched, tmp_path):
    t = T.flip(0).requires_grad_()
    (slope,) = torch.autograd.grad(marched(t).sum(), t)
    torch.testing.assert_close(slope, -(2**0.5) * torch.sin(2**0.5 * t), rtol=0, atol=0.03)
    marched.save(tmp_path / "u")
    other = solve(spring(), steps=0, **SMALL)
    other.load_state_dict(marched.state_dict())
    for copy in (Solution.load(tmp_path / "u"), pickle.loads(pickle.dumps(marched)), other):
        assert copy(T).equal(marched(T)) and copy.windows == marched.windows
        assert (copy.estimated_error, copy.converged) == (marched.estimated_error, True)
    torch.testing.assert_close(torch.jit.trace(marched, T[:2, None])(T[:, None]), marched(T))


def test_a_march_goes_on_over_a_longer_span(marched):
    longer = solve(spring(16), start=marched, steps=30, n=55, seed=0)
    assert longer.windows[: len(marched.windows)] == marched.windows and longer.error() < 1e-2


@pytest.mark.parametrize("every", [7, 40])
@pytest.mark.slow
def test_a_march_resumes_to_the_same_result_under_other_defaults(every, tmp_path, monkeypatch):
    options = {"march": True, "tolerance": 1e-5, "seed": 0}
    monkeypatch.setitem(presets.ONE_INPUT, "network", MLP(5, 2))
    monkeypatch.setitem(presets.ONE_INPUT, "n", 55)
    monkeypatch.setitem(presets.PRESETS["default"], "work", 2.5)
    unbroken, stops = solve(spring(3), **options), 0
    options |= {"checkpoint": tmp_path / "c", "callback": lambda status: status.step % every == 0}
    while (resumed := solve(spring(3), **options)).stopped:
        stops += 1
        monkeypatch.setitem(presets.ONE_INPUT, "n", 34)
        monkeypatch.setitem(presets.PRESETS["default"], "work", 0.1)
    assert stops and resumed(T / 4).equal(unbroken(T / 4))
    assert resumed.history["loss"].equal(unbroken.history["loss"])


def test_marching_can_be_forbidden(monkeypatch):
    monkeypatch.setitem(presets.PRESETS["default"], "work", 0.5)
    with pytest.warns(TrainingWarning, match="not converged"):
        assert solve(spring(60), march=False, **SMALL).windows == []


def test_initial_value_problems_are_recognised():
    ends = Problem({"t": (0, 1)}, swing, [Condition([{"t": 0}, {"t": 1}], lambda u, t: u.value)])
    along = Problem(
        {"z": (0, 1)}, lambda u, z: u.d("z"), [Condition({"z": 0}, lambda u, z: u.value)]
    )
    found = [
        time_input(spec_of(problem), problem.terms)
        for problem in (spring(), burgers(), along, ends)
    ]
    assert found == [0, 1, 0, None]
    with pytest.raises(ValueError, match="not an initial-value problem"):
        solve(ends, march=True)
    with pytest.raises(ValueError, match="cannot march with data"):
        solve(spring(data=Data([1.0], [0.2])), march=True)


def test_a_tolerance_ends_training_or_warns():
    loose, tight = (solve(spring(2), tolerance=goal, seed=0) for goal in (1e-2, 1e-6))
    assert len(loose.history["loss"]) < len(tight.history["loss"])
    assert loose.error() < 1e-2 and tight.error() < 1e-6 and tight.converged
    assert len(solve(spring(2), tolerance=1e-2, steps=200, **SMALL).history["loss"]) < 50
    with pytest.warns(TrainingWarning, match="above the tolerance of 1e-13"):
        assert not solve(spring(2), tolerance=1e-13, steps=30, **SMALL).converged


@pytest.mark.slow
def test_a_network_grows_unless_it_is_given(monkeypatch):
    monkeypatch.setitem(presets.ONE_INPUT, "network", MLP(2, 1))
    grown = solve(spring(2), march=False, tolerance=1e-5, n=34, seed=0)
    given = solve(spring(2), march=False, tolerance=1e-5, n=34, seed=0, network=MLP(2, 1))
    assert given.network.weights.numel() == 7 < grown.network.weights.numel()
    assert grown.error() < given.error() / 10


def test_a_march_that_is_cut_short_keeps_the_attempt_that_it_gave_up(monkeypatch, tmp_path):
    monkeypatch.setattr(Controller, "should_shorten", lambda self, _, tried, *rest: not tried)
    errors = {}

    def note(status):
        if status.step in (50, 51):
            errors[status.step] = status.solution().error()
        return status.step == 51

    options = SMALL | {"checkpoint": tmp_path / "run", "tolerance": 1e-12}
    cut = solve(spring(3), callback=note, **options)
    assert errors[51] == pytest.approx(errors[50], rel=1e-3) and errors[50] < 0.01
    assert cut.error() / 3 < cut.estimated_error < 30 * cut.error()
    later = solve(spring(3), callback=lambda status: True, **options)
    assert later.error() < 2 * cut.error()


def test_a_fast_machine_uses_its_time_limit(monkeypatch):
    monkeypatch.setitem(presets.ONE_INPUT, "network", MLP(2, 1))
    monkeypatch.setitem(presets.PRESETS["default"], "work", 1e-3)
    options = {"march": False, "tolerance": 1e-3, "n": 34, "seed": 0}
    assert not solve(spring(2), **options).converged
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: 1e-12 * next(ticks))
    assert solve(spring(2), time_limit=1e-3, **options).converged


def test_a_time_limit_and_a_callback_stop_training():
    with pytest.warns(TrainingWarning, match="time limit"):
        assert "time limit was reached at step 1" in solve(spring(), time_limit=1e-9).stopped
    seen = []

    def monitor(status):
        seen.append((status.step, status.loss, status.solution().estimated_error))
        return status.step == 4

    solution = solve(spring(2), callback=monitor, **SMALL)
    assert [step for step, *_ in seen] == [1, 2, 3, 4] and "callback" in solution.stopped
    assert seen[-1][1] == pytest.approx(float(solution.history["loss"][-1]))
    assert seen[-1][2] == solution.estimated_error


def test_a_march_that_is_cut_short_is_not_trusted():
    with pytest.warns(TrainingWarning, match="before the end of the domain"):
        cut = solve(spring(), march=True, steps=30, callback=lambda s: s.step == 20, **SMALL)
    assert cut.estimated_error == math.inf


@pytest.mark.parametrize(
    ("begun", "joined"),
    [([0, 1], [0, 2, 4]), ([0, 1, 2], [0, 1, 2, 4]), ([0, 1, 2, 3], [0, 1, 2, 4])],
)
def test_a_sweep_that_is_cut_after_halving_still_tiles_the_span(begun, joined):
    def windows(ends):
        return tuple(SimpleNamespace(net=SlabNetwork((), None, span)) for span in pairwise(ends))

    assert completed(windows(begun), windows([0, 2, 4])) == windows(joined)
