"""Folders of queries, by one process and under torchrun."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow import dataset

import llhd
from llhd.gp import Emulator, FrozenEmulator

SPACE = {"a": (0, 3), "b": llhd.Log(0.1, 1), "kind": ["oak", "steel"]}


def rows(count, seed):
    table = llhd.Space.of(SPACE).table(llhd.sample("iid", count, 3, seed=seed))
    return pd.DataFrame(table).assign(id=[f"{seed}-{k}" for k in range(count)])


@pytest.fixture(scope="module")
def model():
    runs = rows(320, 0)[list(SPACE)]
    return Emulator(SPACE, "imq").fit(runs, np.sin(runs.a * runs.b) + (runs.kind == "oak"))


@pytest.fixture
def whole(cli, model):
    model.save("m.llhd")
    Path("q").mkdir()
    frames = [rows(count, seed) for seed, count in enumerate([50, 900, 7])]
    Path("q/0.csv").touch()
    frames[0].to_parquet("q/1.parquet")
    frames[1].iloc[:, ::-1].rename(columns={"a": "A"}).to_csv("q/2.csv", index=False)
    frames[0][:0].to_parquet("q/3.parquet")
    frames[0][:0].to_csv("q/4.csv", index=False)
    frames[2].to_parquet("q/5.parquet")
    Path("q/_SUCCESS").touch()
    return pd.concat(frames, ignore_index=True)


def assert_whole(folder, whole, model):
    found = pd.read_parquet(folder)
    assert found.id.tolist() == whole.id.tolist() and Path(folder, "_SUCCESS").exists()
    assert dataset.dataset(folder).count_rows() == len(whole)
    expected = np.stack(model.predict(whole[list(SPACE)], True), 1)
    np.testing.assert_allclose(found[["y", "y_std"]], expected, rtol=1e-4, atol=1e-8)


def test_files_of_several_kinds_make_one_table_in_order(cli, whole, model):
    assert "957 predictions to predictions, in 6 parts" in cli("predict m.llhd q")
    assert_whole("predictions", whole, model)


def test_a_flag_and_a_frozen_file_take_the_fast_way(cli, whole):
    assert "cells" in cli("freeze m.llhd -o f.llhd")
    cli("predict m.llhd q --freeze -o p")
    cli("predict f.llhd q -o r")
    for folder in "pr":
        assert_whole(folder, whole, FrozenEmulator.load("f.llhd"))
    cli("predict f.llhd q/1.parquet -o one.parquet")
    assert pd.read_parquet("one.parquet").y.equals(pd.read_parquet("r/1.parquet").y)
    assert "does not blend" in cli("predict f.llhd q --blend -o s", fails=True)
    assert "frozen model" in cli("sensitivity f.llhd", fails=True)


def test_a_rerun_makes_what_is_missing_and_refuses_other_parts(cli, whole, model):
    cli("predict m.llhd q -o p")
    stamp = Path("p/1.parquet").stat().st_mtime_ns
    Path("p/2.csv.parquet").unlink()
    assert "900 predictions to p, in 1 parts; 5 were there" in cli("predict m.llhd q -o p")
    assert Path("p/1.parquet").stat().st_mtime_ns == stamp
    assert_whole("p", whole, model)

    assert "another --freeze" in cli("predict m.llhd q -o p --freeze", fails=True)
    cli("freeze m.llhd -o f.llhd")
    assert "another model" in cli("predict f.llhd q -o p", fails=True)
    rows(7, 9).to_parquet("q/5.parquet")
    assert "5.parquet was made with other queries" in cli("predict m.llhd q -o p", fails=True)
    Path("q/5.parquet").unlink()
    assert "belongs to no file" in cli("predict m.llhd q -o p", fails=True)
    assert "is an input" in cli("predict m.llhd q -o q", fails=True)
    assert "folder of Parquet parts" in cli("predict m.llhd q -o p.csv", fails=True)


def spoil():
    Path("q/00.parquet").write_bytes(Path("q/1.parquet").read_bytes()[:-50])
    rows(9, 5).assign(b=[0.5] * 8 + [None]).to_csv("q/15.csv", index=False)
    rows(9, 6).assign(more=1).to_csv("q/25.csv", index=False)


def test_bad_files_are_named_and_the_others_finish(cli, whole, model):
    spoil()
    assert "for 00.parquet, 15.csv, 25.csv;" in cli("predict m.llhd q -o p", fails=True)
    assert len(pd.read_parquet("p")) == len(whole) and len(os.listdir("p")) == 6
    for name in ("00.parquet", "15.csv", "25.csv"):
        Path("q", name).unlink()
    cli("predict m.llhd q -o p")
    assert_whole("p", whole, model)


def torchrun():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command = [
        *launcher,
        "--local-addr=127.0.0.1",
        "-m",
        "llhd",
        "predict",
        "m.llhd",
        "q",
        "-o",
        "p",
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.slow
def test_under_torchrun_a_bad_file_stops_no_worker(whole):
    spoil()
    rows(200_000, 7).to_parquet("q/9.parquet")
    launched = torchrun()
    assert "for 00.parquet, 15.csv, 25.csv;" in launched.communicate()[0] and launched.returncode
    assert len(pd.read_parquet("p")) == len(whole) + 200_000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it finds the worker in /proc")
def test_a_killed_worker_leaves_no_half_part(whole, model):
    large = [rows(400_000, seed) for seed in (7, 8)]
    for name, frame in zip("89", large, strict=True):
        frame.to_parquet(f"q/{name}.parquet")
    launched = torchrun()
    while not list(Path("p").glob(".*.9.parquet")) and launched.poll() is None:
        time.sleep(0.01)
    for task in Path(f"/proc/{launched.pid}/task").iterdir():
        for worker in (task / "children").read_text().split():
            if any(
                ".9.parquet" in str(fd.resolve()) for fd in Path(f"/proc/{worker}/fd").iterdir()
            ):
                os.kill(int(worker), signal.SIGKILL)
    launched.communicate()
    assert launched.returncode and not {"9.parquet", "_SUCCESS"} & set(os.listdir("p"))
    assert len(pd.read_parquet("p")) <= len(whole) + 400_000

    again = torchrun()
    assert "were there already" in again.communicate()[0] and not again.returncode
    assert_whole("p", pd.concat([whole, *large]), model)
    assert not list(Path("p").glob(".*"))
