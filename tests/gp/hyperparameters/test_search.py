import numpy as np
import pytest
import torch

import llhd
from llhd._ops.families import FAMILIES
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.evaluation import evaluate, run
from llhd.gp.hyperparameters.model_selection import first_guess
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, Likelihood, covariance_of

CPU = torch.device("cpu")
FORMS = ["repeats", "blocks", "outputs", "regressor"]


def case(family, form, n=40, directions=2, power=True, degree=4):
    rng, x = np.random.default_rng(n), 1.1 * llhd.sample("lhd", n, 3, seed=0) - 0.55
    y, ones = torch.sin(3 * x).prod(1), torch.ones(1, n).double()
    if form == "blocks":
        data = Data(x.view(2, -1, 3), y.view(2, -1), ones.view(2, -1), floor=0.1)
    elif form == "outputs":
        data = Data(x[None], torch.stack([y, y.exp(), x.sum(1)]), ones, degree)
    elif form == "regressor":
        data = Data(x[None], y[None], ones, degree, regressor=y + x[:, 0] ** 2)
    else:
        point = torch.arange(n + n // 4) % n
        each = y[point] + torch.from_numpy(rng.normal(0, 0.01, len(point)))
        data = Data(x[None], y[None], 1 / point.bincount().double()[None], degree, (each, point))
    start = first_guess(data, 1e-3, warped=2, power=power)
    start = start._replace(directions=rng.normal(size=3 * directions))
    hyper = start.like(start.flat() + rng.uniform(-0.4, 0.4, len(start.flat())))
    return Likelihood(family, data, start), hyper


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", FORMS)
def test_the_gradient_matches_finite_differences(family, form):
    likelihood, hyper = case(family, form)
    found = run(evaluate(likelihood, hyper, np.inf), CPU)
    steps = 1e-5 * np.eye(len(found.gradient))
    moved = (evaluate(likelihood, hyper.like(hyper.flat() + step)) for step in (*steps, *-steps))
    up, down = np.split(np.array([own.value for own in run(together(moved), CPU)]), 2)
    np.testing.assert_allclose(found.gradient, (up - down) / 2e-5, rtol=1e-4, atol=1e-5)
    assert np.linalg.eigvalsh(found.curvature).min() > -1e-9


def test_the_value_is_the_dense_formulas():
    likelihood, hyper = case("matern52", "regressor", power=False)
    x, (y,), _, degree, *_, regressor = likelihood.data
    covariance = covariance_of([Candidate("matern52", hyper, 0)], degree, x)
    matrix = covariance.matrix(x[0])[0] + covariance.nugget * torch.eye(len(y))
    design, inverse = torch.stack([torch.ones_like(y), regressor], 1), matrix.inverse()
    left = y - design @ torch.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
    prior = likelihood.prior_precision @ (hyper.flat() - likelihood.prior_mean) ** 2
    expected = len(y) * (left @ inverse @ left / len(y)).log() + matrix.logdet() + prior
    assert run(evaluate(likelihood, hyper), CPU).value == pytest.approx(float(expected) / 2)


@pytest.mark.parametrize("form", FORMS)
def test_a_member_of_a_padded_batch_is_as_alone(form, budget):
    members = [
        case("rbf", form, 40, 0, True, 4),
        case("imq", form, 24, 2, False, 0),
        case("rbf", form, 32, 1, True, 2),
    ]
    alone = [run(evaluate(*member, np.inf), CPU) for member in members]
    budget(is_host=False, chunk_entries=2**20)
    batch = run(together(evaluate(*member, np.inf) for member in members), CPU)
    for found, expected in zip(batch, alone, strict=True):
        for name in ("value", "by_run", "variance", "gradient", "curvature", "by_metric"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, 1e-8)
