import csv
import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import llhd
from llhd.criteria.planar import plane_score


def test_matches_the_authors_r_package(data):
    with open(data / "criteria.csv") as file:
        for row in csv.DictReader(file):
            design = llhd.LatticeDesign(int(row["n"]), list(map(int, row["generator"].split())))
            for name in ("ws", "wp", "wd", "ws2", "wf2"):
                assert design.score(name) == pytest.approx(float(row[name]), rel=3e-7), (row, name)


def test_wd_keeps_its_digits_at_a_million_points():
    n, v = 10**6, 381_967
    factor = lambda r: 3 * n * n - 2 * r * (n - r)  # 2n²·(3/2 − x(1 − x))
    total = sum(factor(i) * factor(i * v % n) for i in range(n))
    exact = math.sqrt(Fraction(total, 4 * n**5) - Fraction(16, 9))
    assert llhd.LatticeDesign(n, (1, v)).score("wd") == pytest.approx(exact, rel=1e-7)


def test_weighted_wd_matches_its_definition():
    design, weights = llhd.LatticeDesign(31, (1, 7, 12)), np.array([2, 0.5, 0.1])
    x = design.points().numpy()
    gap = np.abs(x[:, None] - x)
    kernel = (4 / 3 + weights * (1 / 6 - gap * (1 - gap))).prod(2)
    assert design.score(weights=weights) == pytest.approx(math.sqrt(kernel.mean() - (4 / 3) ** 3))


@pytest.mark.parametrize("n", [5, 1000, 832_040, 10**9, 2_971_215_073])
def test_gauss_reduction_matches_exact_arithmetic(n):
    hard = [1, 2, n - 1, n // 2, *(round(n * x) for x in (0.6180339887498949, 2**0.5 - 1, 0.29289))]
    ratios = hard + np.random.default_rng(0).integers(1, n, 3000).tolist()
    expected = []
    for ratio in ratios:
        a, b = (0, n), (1, ratio)
        while b[0] ** 2 + b[1] ** 2 < a[0] ** 2 + a[1] ** 2:
            step = round(Fraction(a[0] * b[0] + a[1] * b[1], b[0] ** 2 + b[1] ** 2))
            a, b = b, (a[0] - step * b[0], a[1] - step * b[1])
        expected.append(n / math.hypot(*a))
    np.testing.assert_allclose(plane_score(n, torch.tensor(ratios), "ws2"), expected, rtol=1e-12)
