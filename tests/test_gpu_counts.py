"""Work cut as for a GPU issues few operations, and seldom makes the host wait for one."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import llhd
from llhd._device import memory
from llhd._ops.dispatch import without_numba
from llhd.pinn import MLP, Adam, Condition, Problem, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
#: A value or a size comes to the host. Lifting an array of the host's is a wait too.
WAITING = ("_local_scalar_dense", "nonzero", "unique", "equal", "masked_select")


class Count(TorchDispatchMode):
    operations = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        self.operations += not (function.is_view or "empty" in name or "unsafe_view" in name)
        self.waits += any(word in name for word in WAITING)
        self.waits += "lift_fresh" in name and args[0].ndim > 0
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("d", [4, 8])
@pytest.mark.slow
def test_a_large_prediction(d, monkeypatch):
    plan = llhd.repeated_design(8000, d, effort=1, seed=0)
    y = plan.points().sum(1).sin()
    y[torch.randperm(len(y), generator=torch.Generator().manual_seed(0))[:80]] = math.nan
    gp = llhd.gp.WindowGP(plan, "matern52", nugget=1e-6).fit(y)
    x = llhd.sample("iid", 10**5, d, seed=1)
    monkeypatch.setattr(memory, "HOSTS", ())
    monkeypatch.setattr(
        "llhd._ops.window_sum.reference._gpu_entries", lambda _: 2**26
    )  # as with 8 GB
    with without_numba(), Count() as count:
        mean, _ = gp.predict(x, True)
    assert count.operations <= 300 and count.waits <= 8
    assert (mean - x.sum(1).sin()).abs().mean() < 0.01


@pytest.mark.parametrize("power", [False, True])
def test_a_frozen_prediction(power, monkeypatch):
    plan = llhd.auto_design(320, 3, seed=0)
    y = torch.sin(3 * plan.points().prod(1) + plan.points()[:, 0])
    gp = llhd.gp.Emulator(3, "rbf").fit(plan, (2 + y) ** 3 if power else y - 0.5)
    frozen, x = gp.freeze(), llhd.sample("iid", 10**5, 3, seed=1)
    monkeypatch.setattr(memory, "HOSTS", ())
    with Count() as count:
        frozen.predict(x, True)
    assert (gp.powers != (1,)) == power and count.operations <= 30 and count.waits == 1


@pytest.mark.parametrize("design", ["llhd", "sobol"])
def test_adam_steps_never_wait(design, monkeypatch):
    start = Condition({"t": 0}, lambda u, x, t: u.value - x)
    problem = Problem({"x": (0, 1), "t": (0, 1)}, lambda u, x, t: u.d("t") - u.d("x"), [start])
    options = {"network": MLP(4, 1), "n": 34, "design": design, "seed": 0}
    expected, waits = solve(problem, optimizer=Adam(12), **options)([0.5, 0.5]), []
    monkeypatch.setattr(memory, "HOSTS", ())
    monkeypatch.setattr("llhd.pinn.loss.collocation.PREFETCH_STEPS", 16)
    for steps in (2, 12):
        with Count() as count:
            solution = solve(problem, optimizer=Adam(steps), **options)
        waits.append(count.waits)
    assert waits[0] == waits[1] and solution([0.5, 0.5]).equal(expected)


def test_a_gpus_larger_chunks_give_the_same_design(monkeypatch):
    expected = llhd.lattice_design(20_000, 3, seed=0)
    monkeypatch.setattr(memory, "HOSTS", ())
    assert llhd.lattice_design(20_000, 3, seed=0) == expected
