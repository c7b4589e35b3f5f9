"""The commands on runs that no plan made, or that a spreadsheet has handled."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import llhd
from llhd.gp import Emulator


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
