import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import llhd
from llhd.search import correlation
from llhd.search.units import pool


@given(st.integers(3, 60), st.integers(2, 12))
def test_twin_columns_warn_and_the_named_sizes_have_none(n, d):
    def twins(n):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            x = llhd.LatticeDesign(
                n, llhd.lattice_design(n, d, effort=1, seed=0).generator
            ).points()
        steps = (x[1] - x[0]) % 1
        return len(torch.minimum(steps, 1 - steps).mul(n).round().unique()) < d, seen

    found, seen = twins(n)
    assert found == bool(seen)
    for size in re.findall(r"\d+", str(seen[0].message).split("nearest")[1]) if seen else ():
        assert twins(int(size)) == (False, [])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: llhd.lattice_design(20, 10), "size is 23"),
        (lambda: llhd.lattice_design(30, 5), "size is 29 or 31"),
        (lambda: llhd.sliced_design(60, 5, slices=5), "each slice.*55 or 65"),
        (lambda: llhd.repeated_design(30, 5, window=30), "window is 29 or 31"),
        (lambda: llhd.sample("plhd", 20, 10), "size is 23"),
        (lambda: llhd.sample("grid", 20, 10), "5 of 10 inputs constant"),
        (lambda: llhd.LatticeEngine(10).random(20), "size is 23"),
        (lambda: llhd.integrate(lambda x: x.sum(1), 10, 160), "n is 184"),
    ],
)
def test_every_route_warns(make, message):
    with pytest.warns(UserWarning, match=message):
        make()


def test_the_command_names_better_sizes(cli):
    Path("in.csv").write_text("name,low,high\n" + "".join(f"x{k},0,1\n" for k in range(10)))
    assert "nearest good size is 23" in cli("design in.csv --runs 20")


@pytest.mark.parametrize("method", ["llhd", "lhd", "sobol", "iid"])
@pytest.mark.parametrize(
    "axis",
    [
        (1.7e9, 1.7e9 + 3600),
        llhd.Log(1e30, 1e45),
        llhd.Log(1e-50, 1),
        llhd.Integer(2**24, 2**24 + 9),
        llhd.Choice([1e9, 1e9 + 1]),
        stats.norm(1e9, 1),
    ],
)
def test_float32_that_collapses_or_overflows_is_refused(method, axis):
    with pytest.raises(ValueError, match="x1.*float64"):
        llhd.sample(method, 200, [axis], seed=0, dtype=torch.float32)


def test_float32_that_suffices_is_kept():
    space = [(0, 1), (300, 400), llhd.Log(1e-9, 1e9), stats.norm(0, 1)]
    x = llhd.lattice_design(5000, space, effort=1, seed=0).points(dtype=torch.float32)
    assert [len(column.unique()) for column in x.T] == [5000] * 4


def test_more_cycles_than_the_fft_takes_at_once(monkeypatch):
    n = 8 * 3 * 5 * 7
    monkeypatch.setattr(correlation, "MAX_AXES", 2)
    phi = torch.cos(2 * torch.pi * torch.arange(n).double() / n).exp()
    rest = llhd.sample("iid", 2, n // 2, seed=0)
    products = torch.arange(1, n // 2 + 1)[:, None] * torch.from_numpy(pool(n)) % n
    torch.testing.assert_close(correlation.FourierCorrelation(n, phi)(rest), rest @ phi[products])


def test_a_legacy_random_state_is_a_seed():
    draw = lambda: llhd.LatticeEngine(2, seed=np.random.RandomState(1)).random(8)
    assert (draw() == draw()).all()
    assert len({llhd.lattice_design(99, 3, seed=np.random.RandomState(1)) for _ in "ab"}) == 1
