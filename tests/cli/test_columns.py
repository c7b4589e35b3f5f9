"""A column is never dropped, retyped or renamed without a word, in Python or by the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import llhd
from llhd.gp import Emulator

pytestmark = pytest.mark.usefixtures("small_budget")
FIT = "--outputs y --kernel rbf"


def runs(levels):
    t = np.random.default_rng(0).random(24)
    return pd.DataFrame({"t": t, "kind": levels * 8, "y": np.sin(3 * t) + [0, 5, 1] * 8})


@pytest.mark.filterwarnings("default::llhd.warnings.TableWarning")
@pytest.mark.parametrize("levels", ["CO Co Ni", "304 316 316L", "$ $$ $$$", "1_0 1_5 2_0"])
def test_categories_stay_as_they_were_written(cli, levels):
    table = runs(levels.split())
    table.to_csv("r.csv", index=False)
    said = cli(f"fit r.csv {FIT}")
    assert ("differ in case" in said) == ("Co" in levels) and Path("model.png").exists()
    assert Emulator.load("model.llhd").encoding.space.axes[1] == llhd.Choice(levels.split())
    table.drop(columns="y").to_csv("q.csv", index=False)
    cli("predict model.llhd q.csv -o p.csv")
    found = pd.read_csv("p.csv", dtype={"kind": str})
    assert found.kind.tolist() == table.kind.tolist()
    np.testing.assert_allclose(found.y, table.y, atol=1e-3)


@pytest.mark.parametrize("codes", ["1_0|2_0", "007|010", "1e3|1E3x"])
def test_codes_come_back_in_a_plan(cli, codes):
    Path("in.csv").write_text(f"name,low,high,scale,values\nx,0,1,,\ncode,,,category,{codes}\n")
    cli("design in.csv --runs 31")
    assert set(pd.read_csv("plan.csv", dtype=str).code) == set(codes.split("|"))


@pytest.mark.parametrize(
    "levels", [pd.date_range("2024-01-01", periods=3), [True, False, True], ["1.5", "2", "4"]]
)
def test_a_model_predicts_its_own_file_and_takes_no_index_for_an_input(cli, levels):
    table = runs(list(levels)).assign(y=lambda own: own.t + (own.kind == levels[1]))
    table.sort_values("t").to_parquet("r.parquet")
    cli(f"fit r.parquet {FIT}")
    assert Emulator.load("model.llhd").encoding.space.names == ("t", "kind")
    cli("predict model.llhd r.parquet -o p.parquet")
    np.testing.assert_allclose(
        pd.read_parquet("p.parquet").iloc[:, -2], table.sort_values("t").y, atol=1e-2
    )


def test_a_percentage_is_of_each_output_and_a_std_goes_with_its_name(cli):
    table = runs([1, 2, 3]).assign(y=lambda own: 100 + own.y, z=lambda own: own.t)
    table.assign(y_std=3.0, z_std=0.5).to_csv("r.csv", index=False)
    options = "--inputs t kind --kernel rbf --outputs y z --noise"
    for noise, expected in [("2%", 0.02 * table[["y", "z"]]), ("z_std y_std", [[3, 0.5]] * 24)]:
        cli(f"fit r.csv {options} {noise}")
        stds = llhd.gp.base.fitted_state(Emulator.load("model.llhd")).listed.stds
        np.testing.assert_allclose(stds.T, expected)


def test_a_column_of_noise_that_is_absent_is_named(cli):
    runs([1, 2, 3]).to_csv("r.csv", index=False)
    assert "needs one column 'y_std'" in cli(f"fit r.csv {FIT} --noise y_std", fails=True)


def test_a_plans_table_is_told_from_its_description(cli):
    Path("in.csv").write_text("name,low,high\nt,0,1\n")
    cli("design in.csv --runs 31")
    assert "give plan.json" in cli("fit plan.csv plan.csv", fails=True)


def test_an_output_that_cannot_be_written_is_found_before_the_fit(cli, monkeypatch):
    runs([1, 2, 3]).to_csv("r.csv", index=False)
    monkeypatch.delattr(Emulator, "fit")
    assert "cannot be written" in cli(f"fit r.csv {FIT} -o r.csv/model.llhd", fails=True)
