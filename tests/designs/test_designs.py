import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import llhd
from llhd.criteria import LATTICE_CRITERIA
from llhd.designs import METHODS


def is_latin(points):
    n = len(points)
    return (np.sort(np.floor(points.numpy() * n + 1e-9), 0) == np.arange(n)[:, None]).all()


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
@pytest.mark.parametrize(
    "n, d", [(1, 3), (2, 2), (3, 5), (6, 2), (12, 3), (12, 20), (7, 1), (11, 7)]
)
def test_small_sizes_are_latin(criterion, n, d):
    design = llhd.lattice_design(n, d, criterion=criterion, effort=4, seed=0)
    assert design.points().shape == (n, d) and is_latin(design.points())
    assert math.isfinite(design.score(criterion))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n, d", [(1, 2), (2, 1), (3, 5), (12, 3), (50, 2)])
def test_every_sampler_keeps_the_contract(method, n, d):
    unit = llhd.sample(method, n, d, seed=3)
    assert unit.shape == (n, d) and unit.dtype == torch.float64 and len(unit.unique(dim=0)) == n
    assert ((unit > 0) & (unit < 1)).all()
    assert is_latin(unit) or not method.endswith("lhd")
    torch.testing.assert_close(llhd.sample(method, n, [(2, 6)] * d, seed=3), 2 + 4 * unit)


def test_forms_of_n_and_of_the_space_agree():
    first = llhd.lattice_design(100, [(0, 10), (-1, 1)], seed=0)
    assert first == llhd.lattice_design(1e2, np.array([[0.0, 10.0], [-1.0, 1.0]]), seed=0)
    assert first.points().equal(
        llhd.lattice_design(100, {"a": (0, 10), "b": [-1, 1]}, seed=0).points()
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: llhd.lattice_design(10.5, 2), "whole number"),
        (lambda: llhd.lattice_design(0, 2), "at least 1"),
        (lambda: llhd.lattice_design(10, [(1, 0)]), "low < high"),
        (lambda: llhd.lattice_design(10, {"a": (1, 1)}), "'a'.*low < high"),
        (lambda: llhd.lattice_design(10, [(0, math.inf)]), "finite"),
        (lambda: llhd.lattice_design(10, 2, criterion="cd"), "choose from wd, wp"),
        (lambda: llhd.lattice_design(10, 2, criterion="ws", weights=[1, 2]), "'wd' only"),
        (lambda: llhd.lattice_design(1e10, 2), "64-bit"),
        (lambda: llhd.lattice_design(2.9e9, 3), "GB.*ws2"),
        (lambda: llhd.LatticeDesign(2_999_999_999, [1] * 999).points(), "chunks"),
        (lambda: llhd.LatticeDesign(10**8, (1,)).points(0, 5, dtype=torch.float32), "float64"),
        (lambda: llhd.LatticeDesign(12, (1, 3)), "coprime"),
        (lambda: llhd.LatticeDesign(12, (1, 5)).points(3, 13), "stop ≤ 12"),
        (lambda: llhd.sample("halten", 5, 2), "choose from llhd"),
        (lambda: llhd.sample("sobol", 5, 2, criterion="wd"), "no option"),
        (lambda: llhd.sliced_design(10, 2, slices=4), "n = 12 would do"),
        (lambda: llhd.repeated_design(100, 2), "at least 500 runs"),
        (lambda: llhd.repeated_design(900, [llhd.Integer(1, 5)]), "Integer"),
        (lambda: llhd.lattice_design(9, [stats.norm()]).extend(2), "odd factor"),
        (lambda: llhd.lattice_design(9, 2, device="mps"), "float64"),
    ],
)
def test_errors_say_what_is_allowed(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@given(st.integers(1, 40), st.integers(1, 4), st.lists(st.integers(1, 5), min_size=1, max_size=2))
def test_extending_keeps_every_row(n, d, factors):
    design = llhd.lattice_design(n, [(-3, 7)] * d, effort=1, seed=n)
    for factor in factors:
        old, design = design, design.extend(factor)
        assert design.n == factor * old.n and design.points()[: old.n].equal(old.points())
        assert is_latin(design.points(unit=True))
    assert design.score() == pytest.approx(llhd.score(design.points(unit=True)))


def test_extending_chooses_the_best_lift():
    old = llhd.LatticeDesign(32, (1, 7, 13))
    lifts = [(1, 7 + 32 * a, 13 + 32 * b) for a in range(4) for b in range(4)]
    assert old.extend(4).score() == pytest.approx(
        min(llhd.LatticeDesign(128, v).score() for v in lifts)
    )


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
def test_slices_are_optimised_with_the_whole(criterion):
    sliced = llhd.sliced_design(120, 3, slices=4, criterion=criterion, seed=0)
    assert torch.cat([part.points() for part in sliced.slices]).equal(sliced.points())
    plain = llhd.lattice_design(120, 3, criterion=criterion, seed=0).generator
    both = lambda v: (
        llhd.LatticeDesign(120, v).score(criterion) * llhd.LatticeDesign(30, v).score(criterion)
    )
    assert both(sliced.generator) <= both(plain) * (1 + 1e-9)


@pytest.mark.parametrize(
    "runs, d", [(500, 3), (777, 1), (4000, 3), (8000, 8), (20_000, 20), (10**9, 4)]
)
def test_repeated_designs_land_within_two_percent(runs, d):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "a window of")
        plan = llhd.repeated_design(runs, d, effort=1, seed=0)
    assert abs(len(plan) - runs) <= 0.02 * runs
    tail = plan.points(len(plan) - 400)
    assert len(tail.unique(dim=0)) == 400 and ((tail > 0) & (tail < 1)).all()


def test_an_unreachable_size_is_explained():
    with pytest.warns(UserWarning, match="nearest sizes found are 32 and"):
        llhd.repeated_design(34, 5, window=1, seed=0)


@pytest.mark.parametrize(
    "make", [llhd.lattice_design, lambda *a: llhd.repeated_design(*a, window=20)]
)
def test_chunks_and_ranges_are_parts_of_the_whole(make):
    design = make(300, 3)
    assert torch.cat(list(design.chunks(70))).equal(design.points())
    assert design.points(5, 9).equal(design.points()[5:9])


def test_inputs_come_back_as_values():
    space = {
        "k": llhd.Log(1e-3, 10),
        "n": llhd.Integer(2, 5),
        "alloy": ["steel", "brass"],
        "size": llhd.Choice([8, 16, 64]),
        "load": stats.norm(10, 2),
    }
    design = llhd.lattice_design(24, space, seed=0)
    table, centres = design.table(), (np.arange(24) + 0.5) / 24
    np.testing.assert_allclose(np.sort(table["k"]), 1e-3 * 1e4**centres)
    np.testing.assert_allclose(np.sort(table["load"]), stats.norm(10, 2).ppf(centres))
    assert sorted(table["n"]) == sorted([2, 3, 4, 5] * 6) and table["n"].dtype == np.int64
    assert sorted(table["alloy"]) == ["brass"] * 12 + ["steel"] * 12
    assert sorted(table["size"]) == sorted([8, 16, 64] * 8)
    with pytest.raises(TypeError, match="alloy.*table"):
        design.points()
