import math
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import torch

import llhd
from llhd.designs import METHODS
from llhd.pinn import (
    LBFGS,
    MLP,
    Adam,
    Condition,
    Data,
    GaussNewton,
    Problem,
    Solution,
    TrainingWarning,
    burgers,
    solve,
    solve_ensemble,
)
from llhd.pinn.loss.objective import Objective
from llhd.pinn.loss.weighting import is_uneven, robust_weights
from llhd.pinn.training import checkpoint

pytestmark = pytest.mark.usefixtures("small_budget")

pi, sin = math.pi, torch.sin
SMALL = {"network": MLP(10, 2, sharpness=2), "n": 233, "seed": 0}
BOX = {"x": (0, 1), "t": (0, 1)}
HEAT = Problem(
    BOX,
    lambda u, x, t: u.d("t") - 0.1 * u.d("x", "x"),
    [
        Condition({"t": 0}, lambda u, x, t: u.value - sin(pi * x)),
        Condition({"x": 0}, lambda u, x, t: u.value),
        Condition({"x": 1}, lambda u, x, t: u.value + u.d("x") + pi * torch.exp(-0.1 * pi**2 * t)),
    ],
    exact=lambda x, t: sin(pi * x) * torch.exp(-0.1 * pi**2 * t),
)
X = llhd.sample("iid", 50, BOX, seed=0)


def test_heat_with_value_and_robin_conditions():
    solution = solve(HEAT, steps=80, **SMALL)
    assert solution.error() < 1e-4 and solution.fresh_residual < 1e-3
    assert list(solution.history)[:3] == ["loss", "residual", "condition t=0"]
    x = X.clone().requires_grad_()
    slope = torch.autograd.grad(solution(x).sum(), x)[0][:, 1]
    torch.testing.assert_close(slope, -0.1 * pi**2 * HEAT.exact(*X.T), rtol=0, atol=2e-3)


def test_the_units_of_a_term_do_not_matter():
    scaled = replace(HEAT, residual=lambda u, x, t: 1e-6 * HEAT.residual(u, x, t))
    torch.testing.assert_close(solve(scaled, steps=5, **SMALL)(X), solve(HEAT, steps=5, **SMALL)(X))


def test_a_periodic_system():
    problem = Problem(
        BOX,
        lambda u, x, t: (u["p"].d("t") + u["v"].d("x"), u["v"].d("t") + u["p"].d("x")),
        [Condition({"t": 0}, lambda u, x, t: (u["p"].value - sin(2 * pi * x), u["v"].value))],
        fields=("p", "v"),
        periodic=["x"],
        exact=lambda x, t: (
            sin(2 * pi * x) * torch.cos(2 * pi * t),
            -torch.cos(2 * pi * x) * sin(2 * pi * t),
        ),
    )
    solution = solve(problem, steps=100, **SMALL)
    assert solution.error() < 1e-2
    torch.testing.assert_close(solution([[0, 0.3]]), solution([[1, 0.3]]))


def test_a_third_order_equation_in_one_input():
    start = Condition({"x": 0}, lambda u, x: (u.value, u.d("x") - 1, u.d("x", "x")))
    problem = Problem({"x": (0, 2)}, lambda u, x: u.d(*"xxx") + u.d("x"), [start], exact=sin)
    assert solve(problem, network=MLP(8, 1), n=64, steps=40, seed=0).error() < 1e-4


def test_an_unknown_coefficient_is_recovered():
    problem = replace(
        HEAT,
        residual=lambda u, x, t: u.d("t") - u.unknown("k") * u.d("x", "x"),
        unknowns={"k": 1.0},
        data=Data(X, HEAT.exact(*X.T)),
    )
    assert solve(problem, steps=60, **SMALL).unknowns["k"] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("design", [*METHODS, llhd.LatticeDesign(55, (1, 34)), X])
def test_every_design_trains(design):
    options = SMALL | {"n": 55 if isinstance(design, str) else None}
    loss = solve(HEAT, design=design, steps=12, fold="t", **options).history["loss"]
    assert loss[-1] < loss[0] / 100


def test_a_sequence_of_optimisers():
    loss = solve(HEAT, optimizer=[Adam(100, lr=0.02), LBFGS(150)], **SMALL).history["loss"]
    assert loss[99] < loss[0] / 10 and loss[-1] < loss[100] / 20 and (loss[100:].diff() <= 0).all()


def test_adam_matches_pytorchs():
    module = torch.nn.Sequential(
        torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)
    ).double()
    problem = Problem(BOX, lambda u, x, t: u.value - x * t)
    solution = solve(problem, design=X, network=module, optimizer=Adam(20, lr=0.01), seed=0)
    adam = torch.optim.Adam(module.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 20)
    for _ in range(20):
        adam.zero_grad()
        (module(X)[:, 0] - X.prod(1)).square().mean().backward()
        adam.step()
        schedule.step()
    torch.testing.assert_close(solution(X), module(X)[:, 0].detach())


@pytest.mark.parametrize("optimizer", ["gauss-newton", "adam", "lbfgs"])
def test_an_ensemble_member_equals_a_lone_run(optimizer):
    options = {"network": MLP(6, 2), "n": 89, "steps": 6, "optimizer": optimizer}
    first, second = solve_ensemble(HEAT, [4, 5], **options)
    torch.testing.assert_close(second(X), solve(HEAT, seed=5, **options)(X))
    assert not torch.allclose(first(X), second(X))


def test_overfitting_is_reported():
    with pytest.warns(TrainingWarning, match="fresh points"):
        solve(burgers(), steps=40, redraw=False, **SMALL | {"n": 34})


def test_nan_stops_with_the_last_good_weights():
    root = Condition(
        {"x": 0}, lambda u, x, t: 1e-9 * torch.sqrt(4 - u.value), name="root", weight=1e-12
    )
    problem = Problem(BOX, lambda u, x, t: u.value - 50, [root])
    with pytest.warns(TrainingWarning, match="root turned NaN"):
        solution = solve(problem, optimizer=Adam(300, lr=0.05), **SMALL)
    assert "root" in solution.stopped and 0 < len(solution.history["loss"]) < 300
    assert 2 < solution(X * torch.tensor([0, 1])).max() < 4.01


@pytest.mark.parametrize("calls", [20, 55, 75])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, calls):
    countdown = [math.inf]

    def residual(u, x, t):
        countdown[0] -= 1
        if countdown[0] == 0:
            raise KeyboardInterrupt
        return HEAT.residual(u, x, t)

    problem, path = replace(HEAT, residual=residual), tmp_path / "run.ckpt"
    options = SMALL | {"optimizer": [Adam(15), GaussNewton(6), LBFGS(30)]}
    unbroken = solve(problem, **options)
    countdown[0] = calls
    with pytest.raises(KeyboardInterrupt):
        solve(problem, checkpoint=path, **options)
    assert 0 < checkpoint.load(path, X.device).progress.step < 51
    resumed = solve(problem, checkpoint=path, **options)
    assert resumed(X).equal(unbroken(X)) and resumed.history["loss"].equal(unbroken.history["loss"])
    with pytest.raises(ValueError, match="another n;"):
        solve(problem, checkpoint=path, **options | {"n": 100})
    with pytest.raises(ValueError, match="another equation"):
        solve(replace(HEAT, residual=lambda u, x, t: u.d("t")), checkpoint=path, **options)


@pytest.mark.slow
def test_a_killed_run_resumes_and_saves_in_a_new_process(tmp_path):
    code = (
        "from llhd.pinn import *; from llhd.pinn.training import monitor; monitor.SAVE_EVERY = 0;"
        "solve(burgers(), network=MLP(6, 2), n=89, steps=150, seed=0, checkpoint='c').save('s')"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        path = tmp_path / "c"
        while process.poll() is None and not (
            path.exists() and checkpoint.load(path, X.device).progress.step
        ):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    unbroken = solve(burgers(), network=MLP(6, 2), n=89, steps=150, seed=0)
    assert Solution.load(tmp_path / "s")(X).equal(unbroken(X))


def test_loading_asks_for_the_code_it_lacks(tmp_path):
    path, module = tmp_path / "s", torch.nn.Linear(2, 1)
    problem = replace(HEAT, output=lambda raw, x, t: x * raw)
    solution = solve(problem, steps=1, **SMALL | {"network": module})
    solution.save(path)
    assert Solution.load(path, problem, network=module)(X).equal(solution(X))
    for arguments, message in [((), "output function"), ((HEAT,), "another problem")]:
        with pytest.raises(ValueError, match=message):
            Solution.load(path, *arguments, network=module)
    with pytest.raises(ValueError, match="network="):
        Solution.load(path, problem)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Problem(BOX, lambda u, x, t: u.value.sum()), "wrong shape"),
        (lambda: Problem(BOX, lambda u, x, t: u.value[:, None] - x), r"shape \(n, n\)"),
        (lambda: Problem(BOX, lambda u, x, t: u.value - u.value.mean()), "each point by itself"),
        (lambda: Problem(BOX, lambda u, x, t: u.d("y")), "unknown input 'y'; the problem has x, t"),
        (lambda: Problem(BOX, lambda u, t, x: u.value), "order of the space"),
        (lambda: Problem(BOX, lambda u, x: u.value), r"\(u, x, t\)"),
        (lambda: replace(HEAT, conditions=[Condition({"x": 2}, HEAT.residual)]), "not on a face"),
        (lambda: replace(HEAT, conditions=[Condition({"z": 0}, HEAT.residual)]), "unknown input"),
        (lambda: replace(HEAT, data=Data([], [])), "empty"),
        (lambda: replace(HEAT, data=Data([[0.5, 3]], [1])), "t = 3, outside"),
        (lambda: replace(HEAT, output=lambda raw, x, t: raw[:, None] * x), "output must"),
        (lambda: solve(HEAT, design=X[:0]), "empty"),
        (lambda: solve(HEAT, design=X + 1), "outside the domain"),
        (lambda: solve(HEAT, optimizer="sgd"), "choose from .*gauss-newton"),
        (lambda: solve(HEAT, network=torch.nn.Linear(2, 3)), "one column per field"),
        (
            lambda: solve(Problem(BOX, lambda u, x, t: u.value + torch.log(x - 2))),
            "before training",
        ),
    ],
)
def test_errors_come_before_training(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_widely_varying_coefficients_are_evened_out():
    def factors(rate):
        scaled = lambda u, x: torch.exp(rate * x) * u.d("x", "x")
        problem = Problem({"x": (0, 1)}, scaled, [Condition("walls", lambda u, x: u.value)])
        objective = Objective(problem, MLP(4, 1), torch.device("cpu"), torch.float64)
        theta, x = torch.zeros(1, objective.size).double(), torch.linspace(0, 1, 21).double()
        objective.uneven = is_uneven(objective, theta, x.view(1, -1, 1))
        return robust_weights(objective, theta, [x.view(1, -1, 1)] * 3)[0, :21], x

    found, x = factors(5)
    torch.testing.assert_close(found, torch.exp(5 * (0.5 - x)))
    assert factors(1)[0].eq(1).all()
