import math

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import llhd
from llhd.criteria import LATTICE_CRITERIA, lattice_score
from llhd.search.correlation import FourierCorrelation
from llhd.search.scorers import make_scorer
from llhd.search.units import pool

CPU = torch.device("cpu")


@given(st.integers(3, 1500))
@example(4)
@example(8)
@example(1024)
@example(1155)
@example(2 * 3**5)
@example(840)
def test_fft_equals_the_direct_sum_for_any_n(n):
    rng = np.random.default_rng(n)
    phi, rest = rng.random(n), rng.random((2, n // 2))
    phi = phi + phi[-np.arange(n)]
    direct = rest @ phi[np.arange(1, n // 2 + 1)[:, None] * pool(n) % n]
    fast = FourierCorrelation(n, torch.from_numpy(phi))(torch.from_numpy(rest))
    np.testing.assert_allclose(fast, direct, rtol=1e-10)


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
@pytest.mark.parametrize("n", [101, 3300])
def test_scores_rank_neighbours_as_the_criterion_does(criterion, n):
    scorer, v = make_scorer(n, criterion, (1.0,) * 3, CPU), torch.tensor([[1, 19, 43]])
    rest = scorer.remove(scorer.start(v), 2, v[:, 2])
    scores = scorer.scores(rest, 2, scorer.pool, None)[0, :40]
    exact = [math.log(lattice_score(n, (1, 19, c), criterion)) for c in pool(n)[:40].tolist()]
    assert np.ptp(scores.numpy() - exact) < 1e-6


@pytest.mark.parametrize("criterion", LATTICE_CRITERIA)
def test_finds_the_exhaustive_optimum(criterion):
    others = pool(61)[1:].tolist()
    best = min(lattice_score(61, (1, a, b), criterion) for a in others for b in others if a < b)
    found = llhd.lattice_design(61, 3, criterion=criterion, seed=0)
    assert found.score(criterion) == pytest.approx(best)


@pytest.mark.parametrize(
    "criterion, value",  # the best of LatticeDesign 4.0-1, the authors' R package
    [("wd", 0.03001440885), ("wp", 59.53769981), ("ws", 3.026137663), ("ws2", 72.73125624)],
)
def test_reaches_the_authors_values(criterion, value):
    assert (
        llhd.lattice_design(100, 4, criterion=criterion, seed=1).score(criterion) < value * 1.000001
    )


def test_weights_favour_the_important_inputs():
    weights = [1, 1] + [0.01] * 6
    plain, weighted = (llhd.lattice_design(233, 8, weights=w, seed=0) for w in (None, weights))
    assert weighted.score(weights=weights) < plain.score(weights=weights)
    pair = llhd.LatticeDesign(233, weighted.generator[:2])
    assert pair.score() < 1.02 * llhd.LatticeDesign(233, (1, 144)).score()


def test_a_billion_points_under_a_planar_criterion():
    design = llhd.lattice_design(1e9, 3, criterion="ws2", effort=1, seed=0)
    hexagonal = 3 * math.sqrt(1e9 * math.sqrt(3) / 2)
    assert hexagonal < design.score("ws2") < 1.1 * hexagonal
    i = design.n - 1
    levels = [(i * v + s) % design.n for v, s in zip(design.generator, design.shift, strict=True)]
    assert design.points(i)[0].tolist() == [(level + 0.5) / design.n for level in levels]
