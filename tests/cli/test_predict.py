"""Every form of queries gives the same predictions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import llhd
from llhd.cli.files import queries, tables

pytestmark = pytest.mark.usefixtures("small_budget")


@pytest.fixture
def frame(cli, monkeypatch):
    monkeypatch.setattr(queries, "CHUNK_CELLS", 1)
    plan = llhd.lattice_design(34, {"a": (0, 3), "b": llhd.Log(1e-7, 1)}, seed=0)
    llhd.gp.WindowGP(plan).fit(plan.points()[:, 0].sin()).save("m.llhd")
    table = pd.DataFrame(llhd.lattice_design(2500, plan.space, effort=1, seed=1).table())
    table.loc[0, "a"] = 2
    return table.assign(id=[["007", "=x", "p,q", "Δ", "-5"][k % 5] for k in range(2500)])[
        ["id", "b", "a"]
    ]


@pytest.mark.parametrize("late", ["", "\n", "id,b,a\n", ' x, 0.5,"1,5"\n', '"two\nlines",0.5,1\n'])
def test_arrow_and_the_forgiving_reader_write_the_same(cli, frame, monkeypatch, late):
    Path("q.csv").write_text(frame.to_csv(index=False) + late + "z,0.5,3.5\n", encoding="utf-8")
    fast = cli("predict m.llhd q.csv -o p.csv"), Path("p.csv").read_bytes()
    monkeypatch.setattr(tables.Table, "is_plain", lambda *_: False)
    assert (cli("predict m.llhd q.csv -o p.csv"), Path("p.csv").read_bytes()) == fast
    assert (
        b"\n007," in fast[1]
        and b"\n'=x," in fast[1]
        and b'\n"p,q",' in fast[1]
        and b",2.0," in fast[1]
    )


def test_a_clean_file_never_reaches_the_forgiving_reader(cli, frame, monkeypatch):
    frame.to_csv("q.csv", index=False)
    monkeypatch.setattr(queries, "read_input", None)
    assert "2,500 predictions" in cli("predict m.llhd q.csv -o p.csv")


@pytest.mark.parametrize("source", ["q.csv", "q.parquet", "q.npy", "named.npy"])
def test_parquet_and_arrays_in_and_out(cli, frame, source):
    frame.to_csv("q.csv", index=False)
    frame.to_parquet("q.parquet")
    np.save("q.npy", frame[["a", "b"]].to_numpy())
    np.save("named.npy", frame[["b", "a"]].to_records(index=False))
    expected = np.c_[frame[["a", "b"]], *llhd.gp.WindowGP.load("m.llhd").predict(frame, True)]
    for name, read in (
        ("p.parquet", pd.read_parquet),
        ("p.csv", pd.read_csv),
        ("p.xlsx", pd.read_excel),
    ):
        cli(f"predict m.llhd {source} -o {name}")
        np.testing.assert_allclose(read(name)[["a", "b", "y", "y_std"]], expected, atol=1e-8)
    assert "columns a, b, y, y_std" in cli(f"predict m.llhd {source} -o p.npy")
    np.testing.assert_allclose(np.load("p.npy"), expected, atol=1e-8)


def test_bad_binary_queries_name_the_cause(cli, frame):
    frame.assign(a=frame.a.where(frame.index != 1500)).to_parquet("hole.parquet")
    frame.drop(columns="b").to_parquet("short.parquet")
    Path("cut.parquet").write_bytes(Path("short.parquet").read_bytes()[:-9])
    np.save("wide.npy", np.ones((4, 3)))
    np.save("pickled.npy", np.array([{}]))
    for name, message in {
        "hole.parquet": "row 1501: a is None",
        "short.parquet": "needs one column 'b'",
        "cut.parquet": "not a whole Parquet",
        "wide.npy": "a column for each of a, b",
        "pickled.npy": "not a whole .npy",
    }.items():
        assert message in cli(f"predict m.llhd {name}", fails=True)
    assert not Path("predictions.csv").exists()


@pytest.mark.parametrize("source", ["q.npz", "q.dat", "bare.dat", "q.xlsx"])
def test_queries_as_other_programs_save_them(cli, frame, source):
    points = frame[["a", "b"]][:40]
    points.to_csv("q.csv", index=False)
    np.savez("q.npz", b=points.b, a=points.a)
    np.savetxt("q.dat", points, header="a b")
    np.savetxt("bare.dat", points)
    points.to_excel("q.xlsx", index=False)
    cli("predict m.llhd q.csv -o p.csv")
    cli(f"predict m.llhd {source} -o p.tsv")
    pd.testing.assert_frame_equal(
        pd.read_csv("p.tsv", sep="\t"), pd.read_csv("p.csv"), check_like=True
    )


@pytest.mark.parametrize(
    "source, output", [("q.xlsx", "p.xlsx"), ("q.csv", "p.xlsx"), ("q.xlsx", "p.parquet")]
)
def test_carried_numbers_stay_numbers_and_codes_stay_text(cli, frame, source, output):
    table = frame[:3].assign(y=[1.25, None, -3.5], count=[4, 5, 6], id=["007", "b", "c"])
    table.to_excel("q.xlsx", index=False)
    table.to_csv("q.csv", index=False, sep=";", decimal=",")
    cli(f"predict m.llhd {source} -o {output}")
    found = pd.read_excel(output, dtype=object) if "xlsx" in output else pd.read_parquet(output)
    assert found.y_given.tolist()[::2] == [1.25, -3.5] and pd.isna(found.y_given[1])
    assert (found["count"].tolist(), found.id[0]) == ([4, 5, 6], "007")


def test_an_ending_that_is_not_written_is_refused(cli, frame):
    frame.to_csv("q.csv", index=False)
    assert ".npz is not written" in cli("predict m.llhd q.csv -o p.npz", fails=True)
    assert not Path("p.npz").exists()
