import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import llhd

pytestmark = pytest.mark.usefixtures("small_budget")


def read(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def simulate(plan, results):
    lines = [
        f"{r['run']},{r['k']},{r['T']},{float(r['T']) * np.log(float(r['k']))},ok"
        for r in read(plan)
    ]
    Path(results).write_text("\n".join(["run,k,T,flow,status", *lines[:3:-1]]))


@pytest.fixture(autouse=True)
def inputs(cli):
    Path("inputs.csv").write_text("name,low,high,scale\nk,0.01,10,log\nT,300,400,\n")


@pytest.mark.parametrize("kind", ["repeated --window 50", "lattice", "sliced --slices 4", "auto"])
def test_from_nothing_to_predictions(cli, kind):
    cli(f"design inputs.csv --runs 2e2 --kind {kind} --seed 0 -o plan.csv")
    planned = [[float(row["k"]), float(row["T"])] for row in read("plan.csv")]
    assert planned == llhd.load_plan("plan.json").points().tolist()
    simulate("plan.csv", "results.csv")
    report = cli("fit plan.json results.csv -o model.llhd")
    assert "4 missing, 0 failed" in report and "flow: RMSE" in report and Path("model.png").exists()
    Path("q.csv").write_text('id;t;K\n007;350,5;2\n"=a;b";310;0,5\nout;401;1\n')
    assert "first in row 4" in cli("predict model.llhd q.csv -o p.csv")
    rows = read("p.csv")
    assert [row["id"] for row in rows] == ["007", "'=a;b", "out"]
    assert float(rows[0]["flow"]) == pytest.approx(350.5 * np.log(2), rel=1e-4)
    assert 0 < float(rows[0]["flow_std"]) < 0.1
    Path("q.csv").write_text("k,T\n1,350\n1,\n")
    assert "q.csv, row 3" in cli("predict model.llhd q.csv -o p.csv", fails=True)
    assert read("p.csv") == rows
    assert "is a plan" in cli("predict model.llhd results.csv -o plan.csv", fails=True)


def test_extending_keeps_the_run_numbers(cli):
    cli("design inputs.csv --runs 20 -o a.csv")
    cli("design a.json --extend 3 -o b.csv")
    assert read("b.csv")[:20] == read("a.csv") and len(read("b.csv")) == 60


def test_a_plan_is_never_overwritten_unasked(cli):
    cli("design inputs.csv --runs 20 --seed 0")
    before = read("plan.csv")
    assert "--force" in cli("design inputs.csv --runs 30 -o plan.npy", fails=True)
    assert read("plan.csv") == before
    cli("design inputs.csv --runs 30 --force")
    assert len(read("plan.csv")) == 30


def test_every_form_of_a_design_scores_alike(cli):
    for name in ("a.csv", "b.npy", "c.xlsx"):
        cli(f"design inputs.csv --runs 50 --seed 0 -o {name}")
    np.savetxt("bare.txt", llhd.load_plan("a.json").points(unit=True), delimiter=";")
    forms = ["a.json", "a.csv", "b.npy", "c.xlsx --inputs inputs.csv", "bare.txt"]
    (output,) = {cli(f"score {form}") for form in forms}
    assert f"wd {llhd.load_plan('a.json').score():.8g}" in output
    Path("a.json").unlink()
    assert "--inputs" in cli("score a.csv", fails=True)


def test_integers_categories_and_distributions(cli):
    Path("mixed.csv").write_text(
        "name,low,high,scale,values\nn,1,3,integer,\nm,,,category,steel|=x\n"
        'F,,,distribution,"norm(5, 1)"\n'
    )
    cli("design mixed.csv --runs 6")
    rows = read("plan.csv")
    assert {r["n"] for r in rows} == {"1", "2", "3"} and {r["m"] for r in rows} == {"steel", "'=x"}
    assert np.mean([float(r["F"]) for r in rows]) == pytest.approx(5)


@pytest.mark.parametrize(
    "line, message",
    [
        ("design absent.csv --runs 5", "absent.csv: No such file"),
        ("design inputs.csv --runs 10.5", "whole number"),
        ("design inputs.csv --runs 1e12", "limit"),
        ("design inputs.csv --runs 9 --kind sliced", "--slices"),
        ("fit inputs.csv inputs.csv", "found no header with all of k, T"),
        ("predict inputs.csv inputs.csv", "not an llhd model"),
        ("desing", "choose from"),
    ],
)
def test_errors_are_one_line(cli, line, message):
    assert message in cli(line, fails=True)


@pytest.mark.parametrize(
    "code, absent",
    [
        ("from llhd.cli import main; main([])", ["torch", "numpy"]),
        ("import llhd; llhd.lattice_design(9, 2).points()", ["gpytorch", "matplotlib", "hydra"]),
        ("import llhd.pinn", ["llhd.gp", "hydra"]),
        ("import llhd.gp", ["llhd.pinn", "hydra"]),
    ],
)
@pytest.mark.slow
def test_imports_stay_light(code, absent):
    check = f"{code}; import sys; assert not set({absent}) & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def test_a_name_that_the_terminal_cannot_show(cli, monkeypatch):
    cli("design inputs.csv --runs 30 --seed 0")
    simulate("plan.csv", "results.csv")
    Path("results.csv").write_bytes(Path("results.csv").read_text().replace("flow", "Δp").encode())
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", terminal)
    cli("fit plan.json results.csv")
    assert rb"\u0394p: RMSE" in terminal.buffer.getvalue()
    assert llhd.gp.WindowGP.load("model.llhd").names == ("Δp",)


def test_any_runs_with_categories_from_an_inputs_table(cli):
    Path("mixed.csv").write_text("name,low,high,scale,values\nT,1,2,,\nm,,,category,steel|Brass\n")
    cli("design mixed.csv --runs 30 --kind auto --seed 0")
    runs = [(r["run"], float(r["T"]), r["m"]) for r in read("plan.csv")] + [("", 1.5, "brass")]
    lines = [f"{run},{t},{m},{t * (2 if m == 'steel' else -3)}\n" for run, t, m in runs]
    Path("results.csv").write_text("run,T,m,y\n" + "".join(lines))
    Path("q.csv").write_text("m,T\nsteel,1.25\nBrass,1.75\n")
    assert "1 were not in the plan" in cli("fit plan.json results.csv -o a.llhd")
    assert "31 of 31 runs complete" in cli("fit mixed.csv results.csv -o b.llhd")
    for model in "ab":
        cli(f"predict {model}.llhd q.csv -o p.csv")
        assert [float(row["y"]) for row in read("p.csv")] == pytest.approx([2.5, -5.25], abs=1e-3)
    Path("q.csv").write_text("m,T\nsteel,1.25\ngold,1.75\n")
    assert "row 3: m is 'gold'; choose from" in cli("predict a.llhd q.csv", fails=True)


def test_a_plan_too_large_to_fit_says_so(cli, monkeypatch):
    monkeypatch.setattr("llhd.cli.design.MAX_RUNS", 100)
    assert "cannot be fitted" in cli("design inputs.csv --runs 101")
