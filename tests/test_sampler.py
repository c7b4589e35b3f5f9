"""Fresh lattices for a training loop, and the random numbers behind them."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader

import llhd
from llhd._device.random import uniform_at

SPACE = {"x": (-1, 1), "k": llhd.Log(0.1, 10), "e": stats.norm(2, 3), "n": llhd.Integer(1, 4)}


def test_uniform_at_is_splitmix64():
    # The first outputs for the seed 1234567, from the generator's reference implementation.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert uniform_at(1234567, torch.arange(1, 4)).tolist() == [
        ((bits >> 12) + 0.5) / 2**52 for bits in known
    ]


@pytest.mark.parametrize("fold", [False, True])
def test_each_input_has_its_distribution_and_means_are_unbiased(fold):
    sampler = llhd.LatticeSampler(61, SPACE, fold=fold)
    x = torch.stack([sampler(step) for step in range(1000, 1200)])
    laws = stats.uniform(-1, 2), stats.loguniform(0.1, 10), SPACE["e"]
    for k, law in enumerate(laws):
        assert stats.kstest(x[..., k].flatten(), law.cdf).statistic < 0.003
        assert stats.kstest(x[:, 0, k], law.cdf).pvalue > 1e-3
    assert x[..., 3].unique().tolist() == [1, 2, 3, 4]


def test_the_ranks_slices_are_lattices_that_make_one():
    parts = [llhd.LatticeSampler(60, 3, seed=1, rank=r, world_size=3)(5) for r in range(3)]
    for points in (*parts, torch.cat(parts)):
        n = len(points)
        levels = ((points - points[0]) % 1 * n).round().long() % n
        assert (levels.sort(0).values == torch.arange(n)[:, None]).all()
        sums = {tuple(row) for row in ((levels + levels[-1]) % n).tolist()}
        assert sums == set(map(tuple, levels.tolist()))
    with pytest.raises(ValueError, match="n = 63 would do"):
        llhd.LatticeSampler(61, 3, world_size=3)


def test_it_resumes_and_feeds_a_loader():
    sampler = llhd.LatticeSampler(16, SPACE, dtype=torch.float32)
    resumed = llhd.LatticeSampler(16, SPACE, dtype=torch.float32, start=1022)
    loader = DataLoader(resumed, batch_size=None, num_workers=2)
    for step, x in enumerate(itertools.islice(loader, 4), 1022):
        assert x.equal(sampler(step)) and x.equal(sampler(torch.tensor(step)))
        assert x.dtype == torch.float32 and x.is_contiguous()


def test_a_design_is_a_dataset():
    design = llhd.sliced_design(12, {"x": (-1, 1), "t": (0, 1)}, slices=2, seed=0)
    points = design.points()
    assert torch.cat(list(DataLoader(design, batch_size=5))).equal(points)
    assert design[-1].equal(points[-1]) and design[2:9:3].equal(points[2:9:3])
    assert len(list(design)) == 12


def test_an_engine_searches_once_for_a_size(monkeypatch):
    engine = llhd.LatticeEngine(3, rng=0)
    first = engine.random(32)
    monkeypatch.setattr("llhd.engine.lattice_design", None)
    second = engine.random(32)
    assert not np.allclose(first, second) and len(set((32 * second[:, 2]).astype(int))) == 32


@pytest.mark.slow
def test_the_plain_loop_trains_on_two_ranks(torchrun):
    printed = torchrun(Path(__file__).parents[1] / "examples" / "own_loop.py")
    errors = [float(number) for number in re.findall(r"\d\.\de-\d\d", printed)]
    assert len(errors) == 2 and max(errors) < 3e-3
