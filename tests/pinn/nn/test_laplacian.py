"""A Laplacian that is carried as one vector gives what its parts give."""

import numpy as np
import pytest
import torch

import llhd
from llhd.pinn import MLP, Problem
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.nn.taylor import Subnetwork
from llhd.pinn.optim.normal_equations import ByWeights

SPACE = {"t": (0, 1), "a": (-1, 1), "b": (0, 3), "c": (1, 2), "d": (0, 1)}
SUBNET = Subnetwork(
    MLP(5, 3, sharpness=1),
    (0, 1, 2, 3, 4),
    (0, 1),
    (FourierFeature(1, 3.0),),
    (LocalFeature((1, 3), (0.2, 1.5), (0.5, 0.4)),),
)


def whole(u):
    return u.laplacian(*"abcd")


def by_parts(u):
    return sum(u.d(name, name) for name in "abcd")


def system(laplacian, **options):
    def residual(u, t, a, b, c, d):
        p, v = u["p"], u["v"]
        mixed = p.d("a", "b") + v.d("t", "t")
        return laplacian(p) * v.value + mixed, torch.sin(laplacian(v)) + a * p.d("c")

    return Problem(SPACE, residual, fields=("p", "v"), periodic="b", **options)


def linearised(problem, visits, refined):
    objective = Objective(problem, (SUBNET,), torch.device("cpu"), torch.float64, visits)
    rng = np.random.default_rng(0)
    theta = objective.initial([rng])
    if refined:
        objective = objective.with_tangent(torch.tensor(rng.normal(size=(2, 2, objective.size))))
    batch = [llhd.sample("iid", 21, SPACE, seed=0)[None]]
    found = ByWeights(objective, theta, batch)
    return found.residuals, found.transposed.clone(), objective.pull_back(theta, batch)[1]


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("visits", [0, 10**9], ids=["tensors", "fused"])
@pytest.mark.parametrize(
    "output", [None, lambda raw, t, a, b, c, d: torch.tanh(raw) * (a * c * c)[:, None]]
)
def test_residuals_jacobians_and_gradients(output, visits, refined):
    summed, plain = system(whole, output=output), system(by_parts, output=output)
    assert summed.terms[0].summed == {1, 2, 3, 4} and not plain.terms[0].summed
    torch.testing.assert_close(linearised(summed, visits, refined), linearised(plain, 0, refined))


@pytest.mark.parametrize(
    "residual",
    [
        lambda u, *_: whole(u) + u.d("a", "a"),
        lambda u, *_: whole(u) - u.laplacian(*"tabc"),
        lambda u, *_: u.diff(whole(u), "t"),
        lambda u, *_: u.laplacian(*"aabcd"),
    ],
)
def test_parts_that_are_read_in_another_way_are_not_summed(residual):
    assert not Problem(SPACE, residual).terms[0].summed
