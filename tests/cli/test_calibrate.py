"""``llhd calibrate`` on measurements that are written in the usual ways."""

import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import llhd
from llhd.calibration import Posterior
from llhd.cli.files.measured import read_measured

pytestmark = pytest.mark.usefixtures("small_budget")

WIDE = "t,p,p_std,q,q_std\n1,2.1,0.1,3,0.2\n2,,,4.1,0.2\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    space = {"t": (0, 3), "a": (0, 5)}
    x = llhd.auto_design(25, space, seed=0).points()
    path = tmp_path_factory.mktemp("calibrate") / "model.llhd"
    llhd.gp.Emulator(space, "rbf").fit(x, {"p": x.prod(1), "q": x.sum(1)}).save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "Rig 3\n\nt [s];P;sd_p;Q;Q error;note\n1;2,1;0,1;3;0,2;ok\n2;n/a;-;4,1;0,2;p lost\n",
        "t\toutput\tvalue\tsigma\n1\tp\t2.1\t0.1\n1\tq\t3\t0.2\n2\tQ\t4.1\t0.2\n",
    ],
)
def test_layouts(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    columns, stds = read_measured(tmp_path / "m.csv", {"t": None, "a": None}, ["p", "q"])
    found = [columns[name] for name in ("t", "p", stds["p"], "q", stds["q"])]
    np.testing.assert_equal(found, [[1, 2], [2.1, np.nan], [0.1, np.nan], [3, 4.1], [0.2, 0.2]])


def test_the_whole_command(cli, model):
    Path("m.csv").write_text(WIDE)
    output = cli(f"calibrate {model} m.csv --suggest 3")
    assert "read from p_std, q_std" in output and "warning" not in output
    summary = pd.read_csv("posterior.csv", index_col=0)
    assert summary.loc["a", "mean"] == pytest.approx(2.0833, abs=0.01)
    assert summary.loc["a", "std"] == pytest.approx(150**-0.5, rel=0.05)
    draws = pd.read_csv("posterior_draws.csv")["a"]
    np.testing.assert_allclose(Posterior.load("posterior.llhd").samples["a"], draws)
    assert pd.read_csv("posterior_runs.csv")["a"].between(1.7, 2.5).all()
    assert Path("posterior_corner.png").exists() and Path("posterior_fit.png").exists()
    assert "posterior_runs.csv exists" in cli(f"calibrate {model} m.csv --suggest 3", fails=True)


def test_typed_values_and_priors(cli, model):
    cli(f"calibrate {model} q=3,5 --noise 0.1 --prior t=1 a=norm(2.3,0.1) -o out.xlsx")
    assert pd.read_excel("out.xlsx")["mean"][0] == pytest.approx(2.4, abs=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,z\n1,2\n", "no column that names an output"),
        ("t,p\n1,2..1\n", "row 2"),
        ("t,p\n,2\n", "'t' has no value"),
        ("p,2.1\nq,3\n", "add a header"),
        ("name,value\nr,2.1\n", "'r' names no output"),
    ],
)
def test_mistakes_are_named(cli, model, text, cause):
    Path("m.csv").write_text(text)
    assert cause in cli(f"calibrate {model} m.csv", fails=True)
    assert not Path("posterior.csv").exists()


@pytest.mark.parametrize(
    "text",
    [
        "t [s],p [K],p_std [K]\n1,2,0.1\n2,4,0.2\n",
        "t,p,p_std\n1,2,5%\n2,4,5%\n",
        "name,value,std\nt,1,\np,2,0.1\nt,2,\np,4,0.2\n",
    ],
)
def test_each_value_keeps_its_own_time_and_noise(text, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    columns, stds = read_measured(tmp_path / "m.csv", {"t": None, "a": None}, ["p", "q"])
    np.testing.assert_allclose(
        [columns[n] for n in ("t", "p", stds["p"])], [[1, 2], [2, 4], [0.1, 0.2]]
    )


def test_an_odd_cell_of_the_noise_is_refused_by_its_row(cli, model):
    Path("m.csv").write_text("t,p,p_std\n1,2,0.1\n2,4,ca. 0.2\n")
    said = cli(f"calibrate {model} m.csv", fails=True)
    assert "row 3" in said and "p_std" in said


def test_a_failed_write_leaves_the_earlier_files_alone(cli, model, monkeypatch):
    def full(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("posterior.csv").write_text("earlier")
    monkeypatch.setattr(Posterior, "save", full)
    said = cli(f"calibrate {model} t=1 p=2 --noise 5% --effort 0.2", fails=True)
    assert "the disk is full" in said and Path("posterior.csv").read_text() == "earlier"
    assert [path.name for path in Path().iterdir()] == ["posterior.csv"]
