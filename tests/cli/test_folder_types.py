"""Folders as pandas and Spark write them keep every value, and one command writes at a time."""

import errno
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import llhd
from llhd.cli.files import parts
from llhd.cli.files.queries import read_queries

PREDICT = "predict m.llhd q -o p"


@pytest.fixture(scope="module")
def square():
    x = llhd.sample("lhd", 12, 1, seed=0)
    return llhd.gp.Emulator({"a": (0, 1)}, "rbf").fit(x, x[:, 0] ** 2)


@pytest.fixture(autouse=True)
def folder(cli, square, small_budget):
    square.save("m.llhd")
    Path("q").mkdir()


def write(*columns):
    for k, column in enumerate(columns):
        parquet.write_table(pa.table({"a": [0.5] * len(column), "own": column}), f"q/{k}.parquet")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (np.float32([1]), [1700000000.5]),
        (np.int8([1]), [2**40]),
        ([1], [2.5]),
        ([None], ["text"]),
        (np.array(["2026-01-01T10"], "M8[s]"), np.array(["2026-01-01T10:00:00.25"], "M8[us]")),
        (
            pa.array(["x"]).dictionary_encode().cast(pa.dictionary(pa.int8(), pa.string())),
            pa.array(map(str, range(300))).dictionary_encode(),
        ),
    ],
)
def test_a_carried_column_is_widened(cli, first, second):
    write(first, second)
    cli(PREDICT)
    expected = [*pa.array(first).to_pylist(), *pa.array(second).to_pylist()]
    assert parquet.read_table("p")["own"].to_pylist() == expected


@pytest.mark.parametrize(
    ("first", "second"),
    [([True], [7]), ([datetime(2026, 1, 1).date()], [datetime(2026, 1, 1, 9, 30)]), ([1], ["007"])],
)
def test_a_value_that_would_change_refuses_its_file(cli, first, second):
    write(first, second)
    assert "lacks the parts for 1.parquet" in cli(PREDICT, fails=True)
    assert [path.name for path in Path("p").iterdir()] == ["0.parquet"]


def test_partitions_an_index_and_compressed_text(cli):
    frame = pd.DataFrame(
        {"a": np.linspace(0.1, 0.9, 9), "site": ["north", "south", "far east"] * 3}
    )
    frame.iloc[[0, 1, 2, 3, 7]].to_parquet("q", partition_cols=["site"])
    frame[["a"]][8:].to_csv("q/site=north/more.csv.gz", index=False)
    cli(PREDICT)
    found = pd.read_parquet("p").sort_values("a")
    assert found.site.tolist() == frame.site[[0, 1, 2, 3, 7, 0]].tolist()
    assert set(found) == {"a", "y", "y_std", "site"}
    np.testing.assert_allclose(found.y, found.a**2, atol=1e-4)


def test_the_times_of_spark_stay_readable_by_spark(cli):
    times = [datetime(2026, 1, 1, 12), datetime(9999, 12, 31)]
    table = pa.table({"a": [0.3, 0.4], "until": times})
    parquet.write_table(
        table, "q/0.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    cli(PREDICT)
    found = parquet.read_table("p")["until"]
    assert found.type.unit == "us" and found.to_pylist() == times


def test_a_second_command_is_kept_out(cli):
    write([1])
    with parts.locked(Path("p")):
        assert "another command is writing" in cli(PREDICT, fails=True)
    cli(PREDICT)
    assert sorted(path.name for path in Path("p").iterdir()) == ["0.parquet", "_SUCCESS"]


def test_a_full_disk_stops_at_the_first_file(cli, monkeypatch):
    write([1], [2], [3])
    tried = []

    def full(target, *_):
        tried.append(target)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(parts, "write_part", full)
    assert "the disk is full" in cli(PREDICT, fails=True) and len(tried) == 1


def test_a_chunk_shrinks_as_the_outputs_grow():
    write(np.arange(50_000))
    sizes = [
        len(
            next(
                read_queries(Path("q/0.parquet"), llhd.Space.of({"a": (0, 1)}), added).batches
            ).rows
        )
        for added in (300, 3000)
    ]
    assert sizes[0] == pytest.approx(10 * sizes[1], rel=0.01)
