"""From a model file to sensitivities and further runs."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from llhd.gp import Emulator
from llhd.gp.analysis import active_learning

pytestmark = pytest.mark.usefixtures("small_budget")

INPUTS = "name,low,high,scale,values\nspeed,1,2,,\n$x^,1,9,log,\nalloy,,,category,steel|brass\n"


def simulate(source, target, outputs=1):
    table = pd.read_csv(source)
    drag = table["speed"] + (table["alloy"] == "steel")
    table.assign(**{f"drag{k}": (k + 1) * drag for k in range(outputs)}).to_csv(target, index=False)


@pytest.fixture
def planned(cli, monkeypatch, budget):
    budget(refit_runs=0)
    monkeypatch.setattr(active_learning, "CELL", 300)
    Path("inputs.csv").write_text(INPUTS)
    cli("design inputs.csv --runs 30 --kind auto --seed 0")
    simulate("plan.csv", "results.csv")


@pytest.mark.parametrize("outputs", [1, 20])
def test_sensitivity(cli, planned, outputs):
    simulate("plan.csv", "results.csv", outputs)
    report = cli("fit plan.json results.csv")
    assert ("20 outputs with" in report) == (outputs == 20) and report.count("\n") < 9
    shown = cli("sensitivity model.llhd")
    assert shown.index("alloy") < shown.index("speed") and shown.count("\n") < 9
    table = pd.read_csv("sensitivity.csv")
    np.testing.assert_allclose(table["first"], [0.25, 0, 0.75] * outputs, atol=0.005)
    assert (table["total_low"] <= table["total"]).all() and Path("sensitivity.png").exists()


@pytest.mark.parametrize("plan", ["plan.json", "inputs.csv"])
def test_suggested_runs_go_back_through_fit(cli, planned, plan):
    cli(f"fit {plan} results.csv")
    assert "runs 31 to 35" in cli("suggest model.llhd --runs 5")
    assert "give --force" in cli("suggest model.llhd --runs 5", fails=True)
    simulate("suggested.csv", "more.csv")
    report = cli(f"fit {plan} results.csv more.csv")
    assert "35 of 35 runs complete" in report and "warning" not in report
    pd.concat(map(pd.read_csv, ["results.csv", "more.csv"])).to_csv("all.csv", index=False)
    cli(f"fit {plan} all.csv -o joined.llhd")
    assert Emulator.load("joined.llhd").y.equal(Emulator.load("model.llhd").y)


def test_later_files_fill_gaps_and_may_not_disagree(cli, planned):
    table = pd.read_csv("results.csv")
    table[:20].to_csv("first.csv", index=False)
    table[15:28].to_csv("second.csv", index=False)
    assert "28 of 30 runs complete; 2 missing, 0 failed" in cli(
        "fit plan.json first.csv second.csv"
    )
    table[15:].assign(drag0=0).to_csv("second.csv", index=False)
    assert "run 16 has another drag0" in cli("fit plan.json first.csv second.csv", fails=True)


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_model_of_the_first_format(cli, data):
    shutil.copy(data / "v1" / "model.llhd", ".")
    cli("suggest model.llhd --runs 3")
    cli("sensitivity model.llhd")
    names = list(Emulator.load("model.llhd").plan.space.names)
    assert list(pd.read_csv("suggested.csv")) == ["run", *names]
    assert list(pd.read_csv("sensitivity.csv")["input"].unique()) == names
