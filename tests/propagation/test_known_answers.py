"""``propagate`` against distributions that are known in closed form."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import llhd
from llhd.propagation.tally import Bins

NORMAL = stats.norm()


def holds(answer, truth, width):
    return answer.low <= truth <= answer.high and answer.high - answer.low < width


def test_a_sum_of_normals_down_to_one_in_a_million():
    limit = NORMAL.isf(1e-6)
    found = llhd.propagate(
        lambda a, b: 0.6 * a + 0.8 * b,
        2 * 10**7,
        inputs={"a": NORMAL, "b": NORMAL},
        quantiles=(1e-4, 0.5, 0.999),
        above=limit,
        below=-1,
    )
    assert 0.99 * 2e7 < found.n <= 2e7
    assert holds(found.above["y"], 1e-6, 1.5e-6) and holds(found.below["y"], NORMAL.cdf(-1), 1e-4)
    assert holds(found.mean["y"], 0, 1e-5) and holds(found.std["y"], 1, 1e-4)
    for level, answer in found.quantiles["y"].items():
        assert holds(answer, NORMAL.ppf(level), 0.03)
    edges, value, low, high = found.histogram["y"]
    truth = np.diff(NORMAL.cdf(edges))
    assert ((low <= truth) & (truth <= high)).mean() > 0.9 and abs(value.sum() - 1) < 3e-4


def test_outputs_over_decades_far_from_zero_and_with_atoms():
    model = lambda k, n: {"wide": k**8, "narrow": 1e9 + k.log(), "count": n, "flat": 0 * n + 2}
    laws = {"k": stats.lognorm(0.5), "n": stats.binom(10, 0.3)}
    found = llhd.propagate(model, 10**6, inputs=laws, quantiles=[0.001, 0.5], above={"count": 4})
    low = stats.lognorm(4).ppf(0.001)
    assert holds(found.quantiles["wide"][0.001], low, low / 4)
    assert holds(found.std["narrow"], 0.5, 1e-3)
    assert found.quantiles["count"][0.5].value == 3
    assert holds(found.above["count"], laws["n"].sf(4), 2e-4)
    assert found.mean["flat"].value == found.quantiles["flat"][0.5].value == 2
    assert found.std["flat"].high == 0


def test_intervals_hold_over_seeds_with_few_points():
    hits = []
    for seed in range(40):
        found = llhd.propagate(
            lambda x: x.prod(1), 2000, inputs=[(0, 1)] * 2, quantiles=0.9, above=0.8, seed=seed
        )
        crossing = 0.2 + 0.8 * math.log(0.8)
        truths = 0.25, (1 / 9 - 1 / 16) ** 0.5, crossing, math.exp(-stats.gamma(2).ppf(0.1))
        answers = found.mean["y"], found.std["y"], found.above["y"], found.quantiles["y"][0.9]
        hits.append([holds(*pair, 0.1) for pair in zip(answers, truths, strict=True)])
    assert np.mean(hits) >= 0.92


def test_what_the_points_cannot_tell_is_left_open():
    found = llhd.propagate(lambda a: a, 1000, inputs={"a": NORMAL}, quantiles=1e-6, above=6)
    assert found.quantiles["y"][1e-6].low == -math.inf
    assert found.above["y"].value == found.above["y"].low == 0 < 1e-3 < found.above["y"].high


@given(st.lists(st.floats(-1e6, 1e6), min_size=5, max_size=30), st.floats(-1e3, 1e3))
def test_a_value_lies_between_the_edges_of_its_bin(pilot, t):
    bins = Bins(torch.tensor([pilot], dtype=torch.float64))
    number = bins.number(torch.tensor([t], dtype=torch.float64)).numpy()
    low, high = bins.lower_edges(number + np.array([0, 1]))
    assert low - 1e-12 <= t <= high + 1e-12


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"inputs": {}}, "needs a law for each input"),
        ({"inputs": {"a": (0, 1), "c": 1}}, "inputs names 'c'; choose from a"),
        ({"inputs": {"a": 1}}, "every input is held"),
        ({"inputs": {"a": (-1, 1)}}, "y is not finite at a = -"),
        ({"inputs": {"a": stats.norm(4.3)}, "n": 10**6}, "y is not finite at a = -"),
        ({"above": {"z": 1}}, "above names 'z'; choose from y"),
        ({"below": math.nan}, "one finite number for y"),
        ({"quantiles": [95]}, "between 0 and 1"),
        ({"n": 10}, "at least 256"),
    ],
)
def test_bad_questions_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        llhd.propagate(lambda a: a.log(), **{"n": 1000, "inputs": {"a": (1, 2)}} | options)


@pytest.mark.slow
def test_two_workers_get_the_answer_of_one(torchrun):
    code = """
        import torch, llhd, scipy.stats
        x = llhd.sample("lhd", 12, 2, seed=0)
        gp = llhd.gp.Emulator(2, "rbf").fit(x, (3 * x).sin().prod(1))
        ask = lambda **how: llhd.propagate(gp, 10**6, above=0.99, **how)
        alone = ask(distributed=False)
        for shared in (ask(), ask()):
            for name in ("mean", "std", "above", "quantiles"):
                torch.testing.assert_close(getattr(shared, name), getattr(alone, name))
        assert torch.distributed.get_world_size() == 2
    """
    torchrun(code)
