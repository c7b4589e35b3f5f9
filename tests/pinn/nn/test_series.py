"""A series and its derivatives, against SciPy's polynomials and autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import llhd
from llhd.pinn import Problem
from llhd.pinn.nn.multi_field import MultiFieldNetwork
from llhd.pinn.nn.polynomials import Basis, Series, polynomials
from llhd.pinn.nn.taylor import Subnetwork
from llhd.pinn.problem.field import derivatives

SPACE = {"a": (-1, 3), "b": (0, 2), "c": (1, 2), "d": (0, 1), "k": llhd.Log(0.1, 10)}
PROBLEM = Problem(
    SPACE, lambda u, *x: (u["p"].laplacian(*"abcd"), u["q"].value), fields=("p", "q"), periodic="b"
)
BASES = Basis(1, 2), Basis(1, 1), Basis(1.5, 0.5, 3.0), Basis(0.5, 0.5), Basis(0, np.log(10))
PRODUCTS = (
    ((0, 1),),
    ((1, 3),),
    ((0, 4), (1, 2)),
    ((2, 5), (4, 2)),
    ((0, 2), (1, 1), (2, 3), (3, 2)),
)
NETWORK = MultiFieldNetwork((Subnetwork.whole(Series(BASES, PRODUCTS), PROBLEM),), PROBLEM)
X = PROBLEM.space.from_unit(torch.from_numpy(np.random.default_rng(0).random((7, 5))))
THETA = torch.from_numpy(np.random.default_rng(1).normal(size=(1, NETWORK.size)))
FIRST = ((), (0,), (1,), (2,), (3,))
SQUARES = tuple((k, k) for k in range(4))


@given(st.floats(0.5, 30))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_the_polynomials_are_orthonormal(alpha):
    nodes, weights = special.roots_gegenbauer(12, alpha)
    found = polynomials(torch.tensor(nodes)[None, None], torch.tensor(alpha).double(), 9, 0)
    values = np.vstack([np.ones(12), found[0, 0, :, 0]])
    np.testing.assert_allclose(values * weights / weights.sum() @ values.T, np.eye(10), atol=1e-6)


@pytest.mark.parametrize("keys", [(*FIRST, *SQUARES), (*FIRST, (0, 0), (0, 1), (1, 1), (0, 1, 1))])
def test_derivatives_are_those_of_autograd(keys):
    leaves = [column.clone().requires_grad_() for column in X.T]
    true = derivatives(NETWORK.values(THETA[0], torch.stack(leaves, 1)), leaves)
    jets = NETWORK.forward(THETA, X[None], keys)[0][0]
    for field in range(2):
        torch.testing.assert_close(jets[field], torch.stack([true(key, field) for key in keys]))


def test_a_laplacian_is_the_sum_of_its_parts():
    whole, parts = (
        NETWORK.forward(THETA, X[None], (*FIRST, *SQUARES), frozenset(summed))[0][:, :, 5:].sum(2)
        for summed in (range(4), ())
    )
    torch.testing.assert_close(whole, parts)


def test_the_jacobian_and_the_gradient_are_adjoint_to_the_values():
    jets, tape = NETWORK.forward(THETA, X[None], (*FIRST, *SQUARES), frozenset(range(4)))
    cotangent = torch.from_numpy(np.random.default_rng(2).normal(size=jets.shape))
    jacobian = torch.full((1, NETWORK.size, len(X)), torch.nan, dtype=torch.float64)
    gradient = torch.zeros_like(THETA)
    NETWORK.jacobian(tape, cotangent, jacobian)
    NETWORK.pull_back(tape, cotangent, gradient)
    torch.testing.assert_close(THETA @ jacobian[0], (cotangent * jets).sum((1, 2)))
    torch.testing.assert_close(gradient, jacobian.sum(2))
