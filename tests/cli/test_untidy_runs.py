"""The commands on runs that no plan made, or that a spreadsheet has handled."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import llhd
from llhd.gp import Emulator

pytestmark = pytest.mark.usefixtures("small_budget")


@pytest.fixture
def runs(cli):
    Path("in.csv").write_text("name,low,high\na,0,1\nb,0,1\n")
    table = pd.DataFrame(llhd.lattice_design(40, {"a": (0, 1), "b": (0, 1)}, seed=0).table())
    return table.eval("y = 100 + sin(3 * a) + b")


def test_failed_names_the_mark(cli, runs):
    runs.loc[[3, 8, 20], "y"] = [-1e30, 0, 0]
    runs.to_csv("runs.csv", index=False)
    said = cli("fit in.csv runs.csv --kernel rbf")
    assert "1 failed" in said and "y is 0 in 2 of the runs" in said
    said = cli("fit in.csv runs.csv --kernel rbf --failed -1e30 0")
    assert "3 failed" in said and "warning" not in said
    found = Emulator.load("model.llhd").predict([0.5, 0.5])
    assert float(found) == pytest.approx(100.5 + np.sin(1.5), abs=1e-3)


def test_fit_takes_an_input_with_equal_bounds(cli, runs):
    Path("in.csv").write_text("name,low,high\na,0,1\nb,0,1\ng,9.81,9.81\n")
    runs.assign(g=9.81).to_csv("runs.csv", index=False)
    assert "warning" not in cli("fit in.csv runs.csv --kernel rbf")
    cli("predict model.llhd runs.csv")
    np.testing.assert_allclose(pd.read_csv("predictions.csv").y, runs.y, atol=1e-3)
    assert "low < high" in cli("design in.csv --runs 10", fails=True)


def test_score_reads_categories_and_binary_tables(cli):
    Path("in.csv").write_text("name,low,high,scale,values\nx,5,50,,\nalloy,,,category,Fe|Cu\n")
    cli("design in.csv --runs 20 --seed 0")
    plan = pd.read_csv("plan.csv")
    plan.to_parquet("plan.parquet")
    unit = np.c_[(plan.x - 5) / 45, plan.alloy.map({"Fe": 0.25, "Cu": 0.75})]
    expected = f"wd {llhd.score(unit, 'wd'):.8g}"
    assert expected in cli("score plan.csv") and expected in cli("score plan.parquet")


def test_a_table_is_enough(cli, runs):
    runs = runs.assign(alloy=["Fe", "Cu", "fe ", "Cu"] * 10, name=[f"case {k}" for k in range(40)])
    runs.assign(y=runs.y + (runs.alloy == "Cu")).rename_axis("id").to_csv("runs.csv")
    said = cli("fit runs.csv --outputs y --kernel rbf")
    assert "alloy: the categories Cu, Fe" in said and "left out as labels: name" in said
    model = Emulator.load("model.llhd")
    assert model.space.names == ("a", "b", "alloy")
    found = model.predict({"a": [0.5], "b": [0.5], "alloy": ["Cu"]})
    assert float(found) == pytest.approx(101.5 + np.sin(1.5), abs=1e-2)
    assert "80 of 80" in cli("fit runs.csv runs.csv --outputs y --kernel rbf")
    assert "--outputs" in cli("fit runs.csv", fails=True)


@pytest.mark.slow
def test_noise_bounds_and_coarse_runs_from_files(cli, runs):
    runs = runs.eval("y = (y - 100) / 2.5").assign(err=1e-3)
    runs.eval("y = 0.9 * y + 0.05 * b").to_csv("coarse.csv", index=False)
    runs[:14].to_csv("fine.csv", index=False)
    line = "fine.csv --outputs y --noise err --bounds Y 0 1 --coarse coarse.csv --kernel rbf"
    assert "with the given noise" in cli(f"fit {line}")
    assert "y: RMSE" in cli("fit in.csv fine.csv --noise err --kernel rbf -o other.llhd")
    cli("predict model.llhd coarse.csv")
    found = pd.read_csv("predictions.csv")
    assert (found.y_low < found.y).all() and found.y_low.min() >= 0 and found.y_high.max() <= 1
    np.testing.assert_allclose(found.y, runs.y, atol=0.02)
    runs[:14].assign(err=[1e-3] * 4 + [-2e-3] * 10).to_csv("fine.csv", index=False)
    assert "fine.csv, row 6: err is -0.002" in cli(f"fit {line}", fails=True)


def test_sensitivity_of_dependent_inputs(cli, runs):
    runs.eval("b = a + b / 3").eval("y = a + b").to_csv("runs.csv", index=False)
    cli("fit runs.csv --outputs y --kernel rbf")
    assert "Shapley" in cli("sensitivity model.llhd")
    assert pd.read_csv("sensitivity.csv").shapley.sum() == pytest.approx(1)
