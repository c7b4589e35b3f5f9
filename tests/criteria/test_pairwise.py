import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import llhd
from llhd.criteria import CRITERIA


def by_definition(x, name):
    if name in ("wd", "cd"):
        return math.sqrt(qmc.discrepancy(x, method=name.upper()))
    if name.endswith("2"):
        pairs = itertools.combinations(range(x.shape[1]), 2)
        return sum(by_definition(x[:, list(pair)], name[:2]) for pair in pairs)
    gaps = np.stack([pdist(column[:, None]) for column in x.T], 1)
    if name == "alias":
        n, d = x.shape
        rho = (n ** (1 / d) - 1) / (n ** (1 / d) + 1)
        ratio = rho * np.exp(2j * np.pi * gaps)  # of the geometric series over frequencies
        factors = ((1 + ratio) / (1 - ratio)).real
        return 2 * factors.prod(1).sum() / n**2
    if name.startswith("w"):
        gaps = np.minimum(gaps, 1 - gaps)
    if name in ("wp", "ps"):
        return np.mean(gaps.prod(1) ** -2.0) ** (1 / x.shape[1])
    distance = np.linalg.norm(gaps, axis=1)
    return 1 / distance.min() if name in ("ws", "rs") else np.sum(distance**-50.0) ** (1 / 50)


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("n, d", [(2, 2), (17, 1), (40, 5), (600, 3)])
def test_matches_the_definition(name, n, d):
    x = np.random.default_rng(n).random((n, d))
    assert llhd.score(x, name) == pytest.approx(by_definition(x, name), rel=1e-7)


def test_close_points_do_not_overflow():
    x = np.array([[0.5] * 40, [0.5 + 1e-9] * 40, [0.1] * 40])
    assert llhd.score(x, "wa") == pytest.approx(1 / (1e-9 * 40**0.5), rel=1e-6)
    assert llhd.score(x, "wp") == pytest.approx(1e18 / 3 ** (1 / 40), rel=1e-6)


@pytest.mark.parametrize("name", ["ws", "wa", "wp", "ws2", "rs", "ps"])
def test_coinciding_points_score_infinity(name):
    assert llhd.score([[0.2, 0.3], [0.2, 0.3], [0.7, 0.1]], name) == math.inf


@pytest.mark.parametrize(
    "points, name, message",
    [
        ([[0.1, 1.2]], "wd", "unit cube"),
        ([[0.1, math.nan]], "wd", "finite"),
        ([], "wd", "shape"),
        ([[0.1, 0.2]], "maximin", "choose from wd"),
        ([[0.1, 0.2]], "wf2", "lattices only"),
    ],
)
def test_bad_input(points, name, message):
    with pytest.raises(ValueError, match=message):
        llhd.score(points, name)
