import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import qmc_quad
from scipy.stats import qmc

import llhd
from llhd.experiments.functions import FUNCTIONS


@pytest.mark.parametrize("name", ["prpeak", "gfunction", "borehole", "oscil"])
def test_one_folded_lattice_beats_sobol(name):
    f, space, mean = FUNCTIONS[name]
    ours = [llhd.integrate(f, space, 4096, shifts=1, seed=seed).mean for seed in range(30)]
    sobol = [f(llhd.sample("sobol", 4096, space, seed=seed)).mean() for seed in range(30)]
    error = lambda estimates: (torch.stack(estimates) - mean()).abs().mean()
    assert error(ours) < error(sobol)


def test_the_interval_covers_as_claimed():
    f, space, mean = FUNCTIONS["oscil"]
    found = [llhd.integrate(f, space, 1024, seed=seed) for seed in range(300)]
    assert 0.9 <= np.mean([abs(m - mean()) <= 2.13 * s for m, s in found]) <= 0.99


def test_vector_outputs_and_the_count_of_calls():
    calls = []

    def f(x):
        calls.append(len(x))
        return np.stack([x[:, 0], x[:, 1] ** 2], 1)

    mean, stderr = llhd.integrate(f, [(0, 4), stats.norm(0, 3)], n=4100, seed=0)
    assert sum(calls) == 4096 and ((mean - torch.tensor([2, 9])).abs() < 4 * stderr + 1e-12).all()


@pytest.mark.parametrize(
    "f, message", [(lambda x: x.sum(), "per point"), (lambda x: x / 0, "finite")]
)
def test_a_bad_integrand(f, message):
    with pytest.raises(ValueError, match=message):
        llhd.integrate(f, 2, 64)


def test_the_engine_works_with_scipy():
    engine = llhd.LatticeEngine(3, rng=0)
    x = engine.random(128)
    assert (engine.reset().random(128) == x).all() and not (engine.random(128) == x).all()
    assert qmc.scale(x, [1] * 3, [2] * 3).min() >= 1
    random = qmc.LatinHypercube(3, rng=0).random(128)
    assert qmc.discrepancy(x, method="WD") < qmc.discrepancy(random, method="WD") / 2
    folded = llhd.LatticeEngine(3, fold=True, rng=0)
    result = qmc_quad(lambda x: np.exp(x.sum(0)), [0] * 3, [1] * 3, n_points=256, qrng=folded)
    assert abs(result.integral - (math.e - 1) ** 3) < 5 * result.standard_error < 1e-2
