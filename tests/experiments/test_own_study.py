"""A researcher's own network, optimiser, logger and simulator, from a folder of configs."""

import math
import sys
from pathlib import Path

import pytest
from scipy import stats

from llhd import pinn
from llhd.experiments.records import read_rows
from llhd.gp import Emulator, FrozenEmulator

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]
CODE = """
import torch
from llhd.pinn import Condition, Problem

logged, simulated = [], []

def decay(known=True):
    start = Condition({"t": 0}, lambda u, t: u.value - 1)
    exact = (lambda t: (-t).exp()) if known else None
    return Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start], exact=exact)

def net(width, act):
    return torch.nn.Sequential(torch.nn.Linear(1, width), act, torch.nn.Linear(width, 1))

class Log:
    add_scalar = staticmethod(lambda *entry: logged.append(entry))
    close = staticmethod(lambda: logged.append("closed"))

def beam(x):
    if (x[:, 0] > 4.8).any():
        raise ArithmeticError("no convergence")
    if len(simulated) > limit:
        raise KeyboardInterrupt
    simulated.extend(map(tuple, x.tolist()))
    return {"bend": x[:, 0] * x[:, 1] ** 3, "mass": x[:, 1].sin()}

limit = 10**6
"""
FILES = {
    "study.py": CODE,
    "pde/own.yaml": "_target_: study.decay\n",
    "pde/unknown.yaml": "_target_: study.decay\nknown: false\n",
    "network/own.yaml": "_target_: study.net\nwidth: 5\nact: {_target_: torch.nn.Tanh}\n",
    "optimizer/sgd.yaml": "_target_: torch.optim.SGD\nlr: 0.01\n",
    "logger/own.yaml": "_target_: study.Log\n",
    "function/own.yaml": "call: study.beam\n"
    "space: {F: [1, 5], L: {_target_: llhd.Log, low: 2, high: 3}}\n",
    "function/broken.yaml": "call: study.net\nspace: {F: [1, 5]}\n",
}
OWN = "run pinn --config-dir mine pde=own network=own n=13 steps=4"


@pytest.fixture
def study(cli, monkeypatch):
    for name, text in FILES.items():
        Path("mine", name).parent.mkdir(parents=True, exist_ok=True)
        Path("mine", name).write_text(text)
    monkeypatch.syspath_prepend("mine")
    yield __import__("study")
    del sys.modules["study"]


def test_every_part_is_a_group_and_the_curves_are_written(cli, study):
    groups = "optimizer=adamw optimizer.lr=3e-3 scheduler=cosine logger=own dtype=float32"
    cli(f"{OWN} {groups} out=o")
    curves, (result,) = read_rows(Path("o/curves.csv")), read_rows(Path("o/results.csv"))
    assert list(curves[0])[:4] == ["step", "seconds", "loss", "residual"] and len(curves[0]) == 6
    assert [row["step"] for row in curves] == [1, 2, 3, 4] and Path("o/curves.png").exists()
    assert curves[-1]["error"] == result["error"] < curves[0]["error"]
    assert ("loss", curves[1]["loss"], 2) in study.logged and study.logged[-1] == "closed"


@pytest.mark.slow
def test_tensorboard_can_read_the_curves(cli, study):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    cli(f"{OWN} optimizer=[Adam,l-bfgs] logger=tensorboard out=o")
    events = EventAccumulator("o/tensorboard").Reload().Scalars("loss")
    assert events[0].value == pytest.approx(read_rows(Path("o/curves.csv"))[0]["loss"])
    assert events[-1].step == 8


def test_a_sweep_is_summarised_with_paired_intervals(cli, study):
    cli(f"{OWN} -m optimizer=Adam,sgd optimizer.lr=0.02 seed=0,1 verdict=false out=o")
    (sweep,) = Path("o").glob("sweep-*")
    assert "| sgd | 2 |" in cli(f"merge {sweep}") and (sweep / "pinn.png").exists()
    a, b, c, d = (math.log(row["error"]) for row in read_rows(sweep / "results.csv"))
    _, found = read_rows(sweep / "summary.csv")
    expected = stats.ttest_rel([c, d], [a, b]).confidence_interval()
    assert a != b and [math.log(found[f"ratio {end}"]) for end in ("low", "high")] == pytest.approx(
        expected
    )


def test_a_comparison_takes_them_too_and_trains_only_new_seeds(cli, study, monkeypatch):
    trained, train = [], pinn.solve_ensemble
    counting = lambda problem, seeds, **how: trained.append(seeds) or train(problem, seeds, **how)
    monkeypatch.setattr(pinn, "solve_ensemble", counting)
    line = "run pinn_designs --config-dir mine scale=smoke pdes=[own] network=own optimizer=sgd"
    for seeds in (1, 2):
        cli(f"{line} designs=[llhd,iid] concentrated=[] seeds={seeds} out=o")
    assert trained == [[0], [0], [1], [1]]
    assert [row["seed"] for row in read_rows(Path("o/results.csv"))] == [0, 1, 0, 1]


def test_a_comparison_honours_a_fold_and_a_classical_reference(cli):
    line = "run pinn_designs scale=smoke pdes=[lotka_volterra,burgers] concentrated=[] seeds=1"
    cli(f"{line} designs=[llhd,llhd-folded] optimizer=gauss_newton out=o")
    assert len({row["error"] for row in read_rows(Path("o/results.csv"))}) == 4


@pytest.mark.parametrize(
    "line, message",
    [
        (f"{OWN} +network.depth=2", "unexpected keyword argument 'depth'; its keys are width, act"),
        (f"{OWN} network._target_=study.nett", "cannot import the network study.nett"),
        (f"{OWN} optimizer=adamw +optimizer.rate=1", "its keys are lr, betas"),
        (f"{OWN} scheduler=cosine", "scheduler is a function of an optimizer of torch.optim"),
        (f"{OWN} pde=burgers", "the network"),
        (f"{OWN} dtype=half", "choose from float32, float64"),
        ("run pinn +network.widht=3", "choose from width"),
        ("run pinn_designs --config-dir mine pdes=[own,unknown]", "unknown has no reference"),
        ("run emulate --config-dir mine function=broken method=emulator", "each of the first 12"),
        ("run emulate --config-dir mine function=own scale=smoke runs=99", "give method=emulator"),
    ],
)
def test_a_mistake_is_refused_before_the_work(cli, study, line, message):
    assert message in cli(line, fails=True) and len(study.simulated) <= 4


@pytest.mark.filterwarnings("ignore::llhd.warnings.FailedRunsWarning")
def test_from_a_simulator_to_a_model_without_paying_twice(cli, study):
    from llhd.cli import main

    line = "run emulate --config-dir mine function=own method=emulator runs=40 out=o"
    study.limit = 10
    assert main(line.split()) == 130
    study.limit = 10**6
    cli(line)
    # Only the batch that was interrupted may be run again.
    paid = len(study.simulated)
    assert len(set(study.simulated)) == 38 and paid <= 38 + 16
    bend, _ = read_rows(Path("o/results.csv"))
    assert (bend["output"], bend["failed"]) == ("bend", 2) and bend["rmse"] < 0.01
    for model in (Emulator.load("o/model.llhd"), FrozenEmulator.load("o/frozen.llhd")):
        assert model.predict([2, 2.5])[0].tolist() == pytest.approx([31.25, math.sin(2.5)], 1e-3)
    cli(f"{line} +method.options.kernel=matern52")
    assert len(study.simulated) == paid
