"""One table of runs gives the same numbers, however a program saved it."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd._common import cells
from llhd._common.sentinels import sentinels, suspects
from llhd.cli.files.inputs import read_inputs
from llhd.cli.files.results import read_results

PLAN = llhd.lattice_design(30, {"speed": (5, 50), "load": (-2, 2)}, seed=0)
X = PLAN.points().numpy()
Y = np.c_[np.sin(X[:, 0]) * X[:, 1], 100 + X[:, 0] ** 1.5]
RUNS = np.c_[X, Y]
NAMES = ["speed", "load", "drag", "cost"]
FRAME = pd.DataFrame(RUNS, columns=NAMES)


def lines(header, row, footer=""):
    body = [row(k + 1, *values) for k, values in enumerate(RUNS.tolist())]
    return lambda path: path.write_text("\n".join([header, *body, footer]))


def each(form, divider=""):
    return lambda _, *values: divider.join(format(value, form) for value in values)


def savetxt(**options):
    return lambda path: np.savetxt(path, RUNS, **options)


def to_file(save):
    def write(path):
        with open(path, "wb") as file:
            save(file)

    return write


WRITERS = {
    "savetxt": savetxt(header=" ".join(NAMES)),
    "savetxt with commas": savetxt(header=",".join(NAMES), delimiter=",", footer="done"),
    "savetxt with tabs": savetxt(header="\t".join(NAMES), delimiter="\t"),
    "commas in the header alone": savetxt(header=", ".join(NAMES)),
    "spaces in the header alone": savetxt(header=" ".join(NAMES), delimiter=","),
    "a preamble": savetxt(header="drag against speed and load\nseed 4\n" + " ".join(NAMES)),
    "MATLAB": savetxt(header=" ".join(NAMES), comments="% "),
    "no space after the mark": savetxt(header=" ".join(NAMES), comments="#"),
    "Dakota": lines(
        "%eval_id interface speed load drag cost ",
        lambda k, *row: f"{k:<8} NO_ID " + each("<18.10g", " ")(k, *row),
    ),
    "Fortran's D": lines(" ".join(NAMES), lambda *row: each("18.9E")(*row).replace("E", "D")),
    "touching fields": lines(" speed load drag cost", each(" .9E")),
    "a rule": lines("speed load drag cost\n----- ---- ---- ----", each("16.9f"), "-----"),
    "comments between": lines(
        ",".join(NAMES), lambda k, *row: "# restart\n" * (k == 9) + each("", ",")(k, *row)
    ),
    "Tecplot": lines('VARIABLES = "speed", "load", "drag", "cost"', each(".12g", " ")),
    "units in the names": lines("Speed [m/s];load (kN);drag;cost", each("", ";")),
    "pandas' index": FRAME.to_csv,
    "pandas' text": lambda path: path.write_text(FRAME.to_string(float_format="%.10f")),
    "a counter by name": lambda path: FRAME.assign(case_id=np.arange(30) * 7).to_csv(path),
    "decimal commas": lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False),
    "gzip": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode())),
    "Parquet": FRAME.to_parquet,
    "Parquet with an index": FRAME.set_index(np.arange(30) ** 2).to_parquet,
    "xlsx": to_file(FRAME.to_excel),
    "npz": to_file(lambda file: np.savez(file, **FRAME)),
    "npz with a matrix": to_file(lambda file: np.savez(file, X=X, drag=Y[:, 0], cost=Y[:, 1])),
    "records": to_file(lambda file: np.save(file, FRAME.to_records(index=False))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", [PLAN, PLAN.space], ids=["plan", "space"])
@pytest.mark.parametrize("writer", WRITERS)
def test_every_form_gives_the_same_runs(tmp_path, writer, source):
    WRITERS[writer](tmp_path / "runs")
    found = read_results(tmp_path / "runs", source)
    assert found.names == ["drag", "cost"]
    np.testing.assert_allclose(found.y, Y, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(found.extra, X[: len(found.extra)], rtol=1e-8, atol=1e-9)
    assert len(found.extra) == (0 if source is PLAN else 30)


@pytest.mark.parametrize(
    "source, columns",
    [
        (PLAN.space, RUNS),
        (PLAN.space, np.c_[np.arange(30), RUNS]),
        (PLAN, Y),
        (PLAN, RUNS[::-1]),
        (PLAN, np.c_[np.arange(1, 31), Y][::-1]),
        (PLAN, np.c_[np.arange(1, 31), RUNS][::-1]),
    ],
)
def test_columns_without_names_go_by_their_place(tmp_path, source, columns):
    np.save(tmp_path / "runs.npy", columns)
    np.savetxt(tmp_path / "runs.dat", columns)
    assert (read_results(tmp_path / "runs.npy", source).y == Y).all()
    with pytest.warns(UserWarning, match="no header.*drag, cost"):
        assert (read_results(tmp_path / "runs.dat", source, ["drag", "cost"]).y == Y).all()


def test_unnamed_columns_that_cannot_be_the_inputs_are_refused(tmp_path):
    np.savetxt(tmp_path / "runs.dat", RUNS[:, ::-1])
    with pytest.raises(ValueError, match="no names.*speed, load"):
        read_results(tmp_path / "runs.dat", PLAN.space)


def test_outputs_alone_are_in_the_order_of_the_plan(tmp_path):
    FRAME[["drag"]].to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(UserWarning, match="plan's order"):
        assert (read_results(tmp_path / "runs.csv", PLAN).y == Y[:, :1]).all()
    FRAME[::-1].set_axis(["v", "f", "drag", "cost"], axis=1).to_csv(tmp_path / "runs.csv")
    with pytest.raises(ValueError, match="no header with all of speed, load"):
        read_results(tmp_path / "runs.csv", PLAN)


def test_a_misspelt_input_is_named(tmp_path):
    misspelt = FRAME.rename(columns={"load": "laod"})
    misspelt.to_csv(tmp_path / "runs.csv", index=False)
    with pytest.raises(ValueError, match="needs one column 'load'.*rename 'laod'"):
        read_results(tmp_path / "runs.csv", PLAN.space)
    misspelt.assign(run=range(1, 31)).to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(UserWarning, match="'laod' has the values of the input 'load'"):
        read_results(tmp_path / "runs.csv", PLAN)


@pytest.mark.parametrize("form", ["14.6f", "<14.6f"])
@pytest.mark.parametrize("blank", [0, 1])
def test_a_blank_in_an_aligned_table_shifts_nothing(tmp_path, form, blank):
    def row(k, *values):
        texts = [format(value, form) for value in values]
        if k in (1, 5):
            texts[2 + blank] = " " * 14
        return "".join(texts)

    lines(" ".join(NAMES), row)(tmp_path / "runs.dat")
    expected = Y.copy()
    expected[[0, 4], blank] = np.nan
    np.testing.assert_allclose(read_results(tmp_path / "runs.dat", PLAN).y, expected, atol=1e-6)


def with_marks(tmp_path, mark, **options):
    frame = FRAME.astype({"drag": object})
    frame.loc[[3, 11], "drag"] = mark
    frame.to_csv(tmp_path / "runs.csv", index=False)
    y = read_results(tmp_path / "runs.csv", PLAN, **options).y
    return np.argwhere(np.isnan(y)).tolist() == [[3, 0], [11, 0]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "mark", ["inf", "-Infinity", "#REF!", "#NAME?", "#WERT!", "-1.#IND00", "-nan(ind)", "********"]
)
def test_spellings_of_a_failure(tmp_path, mark):
    assert with_marks(tmp_path, mark)


@pytest.mark.parametrize("mark", [-9999, -999.9, 1e30, -1e10, 9.96921e36, float(np.float32(1e20))])
def test_customary_numbers_for_a_failure(tmp_path, mark):
    with pytest.warns(UserWarning, match="in drag is taken for a failed run"):
        assert with_marks(tmp_path, mark)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert with_marks(tmp_path, mark, failed=[f"{mark:.7g}"])
        assert not with_marks(tmp_path, mark, failed=["nan"])


def test_a_failure_in_the_simulators_own_words(tmp_path):
    assert with_marks(tmp_path, "Aborted", failed=["aborted"])
    assert with_marks(tmp_path, 0, failed=["0"])


@given(st.integers(0, 10**6), st.integers(-3, 8), st.sampled_from([0, 2, 12]))
def test_results_are_not_taken_for_marks(seed, exponent, decimals):
    rng = np.random.default_rng(seed)
    for values in (rng.normal(size=200), rng.lognormal(0, 3, 200), rng.normal(size=200).clip(0)):
        assert suspects((10.0**exponent * values).round(decimals)) == []


def test_a_repeated_value_far_from_the_rest_is_only_suspected():
    for mark in (0, -1, 5000):
        values = np.r_[Y[:, 1] / 10 + 100, mark, mark]
        assert (sentinels(values), suspects(values)) == ([], [mark])


@pytest.mark.parametrize(
    "text, value", [("43.5%", 0.435), ("-2 %", -0.02), ("1.5D+02", 150), ("0.1234-100", 1.234e-101)]
)
def test_numbers_as_programs_write_them(text, value):
    assert cells.number(text, ".", None) == value


def test_names_that_differ_in_case(tmp_path):
    (tmp_path / "in.csv").write_text("name,low,high\nT,300,400\nt,0,1\n")
    (tmp_path / "runs.csv").write_text("t,T,P,p\n0.5,350,1.5,2.5\n")
    found = read_results(tmp_path / "runs.csv", read_inputs(tmp_path / "in.csv"))
    assert (found.extra.tolist(), found.names) == ([[350, 0.5]], ["P", "p"])


def test_codes_survive_a_spreadsheet(tmp_path):
    (tmp_path / "runs.csv").write_text("mesh,y\n2,0.5\n10.0,1.5\n01,2.5\n")
    space = llhd.Space.of({"mesh": llhd.Choice(["01", "02", "10"])})
    assert read_results(tmp_path / "runs.csv", space).extra.tolist() == [[1], [2], [0]]


def test_percent_of_an_input_in_percent_is_unclear(tmp_path):
    (tmp_path / "runs.csv").write_text("load,y\n45%,0.5\n")
    assert read_results(tmp_path / "runs.csv", llhd.Space.of({"load": (0, 1.5)})).extra == 0.45
    with pytest.raises(ValueError, match="row 2.*leave the % signs out"):
        read_results(tmp_path / "runs.csv", llhd.Space.of({"load": (0, 100)}))


def test_inputs_in_any_format(tmp_path):
    table = pd.DataFrame({"name": ["speed", "load"], "low": [5, -2], "high": [50, 2.0]})
    table.to_parquet(tmp_path / "a")
    table.to_csv(tmp_path / "b", sep=" ", header=False, index=False)
    (tmp_path / "c").write_text("# name low high\nspeed 5 50\n# in kN\nload -2 2\n")
    assert [read_inputs(tmp_path / name) for name in "abc"] == [PLAN.space] * 3


@pytest.mark.parametrize(
    "head, kind", [(b"\x89HDF\r\n", "HDF5"), (b"MATLAB 5.0 MAT-file", "MATLAB")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, head, kind):
    (tmp_path / "runs").write_bytes(head + bytes(100))
    with pytest.raises(ValueError, match=f"{kind} file; save it as"):
        read_results(tmp_path / "runs", PLAN)
