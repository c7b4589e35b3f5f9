import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import qmc_quad
from scipy.stats import qmc

import llhd
from llhd.experiments.functions import FUNCTIONS
from llhd.experiments.integrands import INTEGRANDS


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


def rmse(case, count=60, **options):
    means = [llhd.integrate(case.call, case.d, seed=k, **options).mean for k in range(count)]
    return (torch.stack(means) - case.mean).square().mean().sqrt()


def test_a_symmetric_integrand_loses_nothing_to_folding():
    case = INTEGRANDS["keister 6"]()
    assert rmse(case) < 1.3 * rmse(case, fold=False, n=8 * 509)
    sobol = [case.call(llhd.sample("sobol", 512, 6, seed=seed)).mean() for seed in range(60)]
    assert rmse(case) < torch.stack(sobol).std() / 8**0.5


def test_weights_help_where_the_last_inputs_matter_most():
    case = INTEGRANDS["decaying 50"]()
    backwards = case._replace(call=lambda u: case.call(u.flip(1)))
    assert rmse(backwards, 20, weights=case.weights[::-1]) < rmse(backwards, 20) / 2


@pytest.mark.parametrize("name", INTEGRANDS)
def test_the_exact_means_of_the_benchmark(name):
    case = INTEGRANDS[name]()
    values = case.call(llhd.sample("sobol", 2**16, case.d, seed=0))
    assert abs(values.mean() - case.mean) < 2 * values.std() / 2**8


def test_a_tolerance_is_met_and_no_point_is_called_twice():
    case, seen = INTEGRANDS["keister 3"](), []
    f = lambda u: seen.append(u) or case.call(u)
    mean, stderr = llhd.integrate(f, 3, 256, tolerance=2e-4, seed=0)
    assert abs(mean - case.mean) < 2e-4 and 2.13 * stderr <= 2e-4
    assert len(seen) > 2 and len(torch.cat(seen).unique(dim=0)) == 8 * 31 * 3 ** (len(seen) - 1)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(UserWarning, match="after 2,232 calls .* raise max_calls"):
        llhd.integrate(lambda x: x.prod(1), 5, 256, tolerance=1e-12, max_calls=5000)
    with pytest.raises(ValueError, match="one shift"):
        llhd.integrate(lambda x: x, 1, shifts=1, tolerance=1e-3)


def test_given_shifts_have_the_plain_standard_error():
    seen = []
    _, stderr = llhd.integrate(lambda x: seen.append(x[:, 0] ** 3) or seen[0], 1, 70, shifts=10)
    assert stderr == pytest.approx(stats.sem(seen[0].view(10, 7).mean(1)))


def test_vector_outputs_and_the_count_of_calls():
    calls = []

    def f(x):
        calls.append(len(x))
        return np.stack([x[:, 0], x[:, 1] ** 2], 1)

    mean, stderr = llhd.integrate(f, [(0, 4), stats.norm(0, 3)], n=4100, seed=0)
    assert (
        4000 < sum(calls) <= 4100
        and ((mean - torch.tensor([2, 9])).abs() < 4 * stderr + 1e-12).all()
    )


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
