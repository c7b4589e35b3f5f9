import numpy as np
import pytest

import llhd
from llhd.criteria import LATTICE_CRITERIA, lattice_score
from llhd.search import anneal, neighbourhood_search, power_search
from llhd.search.anneal import ANNEAL_CRITERIA
from llhd.search.units import pool


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
def test_the_trace_falls_to_the_value(criterion):
    best, value, trace = neighbourhood_search(50, 3, criterion, iterations=400, seed=0)
    assert len(trace) == 401 and (np.diff(trace) <= 0).all() and len(set(best)) == 3
    assert trace[-1] == pytest.approx(value) == lattice_score(50, best.tolist(), criterion)


def test_the_restart_rule():
    default = neighbourhood_search(50, 3, iterations=700, seed=0)
    stated = neighbourhood_search(50, 3, iterations=700, restarts=700 // (5 * 10 * 3), seed=0)
    assert (default.trace == stated.trace).all()


@pytest.mark.parametrize("d", [4, 8, 11])
def test_more_inputs_than_candidates(d):
    result = neighbourhood_search(20, d, iterations=50, seed=0)
    counts = np.unique(result.best, return_counts=True)[1]
    assert len(result.best) == d and len(counts) == 4 and np.ptp(counts) <= 1
    assert result.trace[-1] == pytest.approx(result.value)


@pytest.mark.parametrize("criterion", ANNEAL_CRITERIA)
def test_annealing_updates_match_the_definition(criterion):
    best, value, trace = anneal(30, 4, criterion, iterations=1500, seed=0)
    assert (np.sort(best, 0) == np.arange(30)[:, None]).all()
    assert value == llhd.score((best + 0.5) / 30, criterion) < trace[0]
    assert trace[-1] == pytest.approx(value, rel=1e-7)


def test_annealing_survives_a_temperature_of_zero():
    result = anneal(10, 2, "wa", iterations=400, cooling=0.01, seed=0)
    assert result.trace[-1] == pytest.approx(result.value)


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
def test_power_search_is_exhaustive(criterion):
    best = min(lattice_score(53, (1, g, g * g % 53), criterion) for g in pool(53).tolist())
    assert power_search(53, 3, criterion, seed=0).value == pytest.approx(best)


def test_mmd_finds_the_fibonacci_lattice():
    assert power_search(610, 2, "mmd", seed=0).best.tolist() == [1, 233]
