"""The Numba network gives what the tensor network gives."""

import pytest
import torch

from llhd._ops.taylor import numba_cpu, reference
from llhd.pinn import MLP, Problem
from llhd.pinn.nn.taylor import FourierFeature, Subnetwork, TaylorNetwork
from llhd.pinn.problem.field import closure

PROBLEM = Problem(
    {"x": (0, 2), "y": (-1, 1), "t": (0, 9)}, lambda u, *_: u.value, fields=("p", "v"), periodic="y"
)


@pytest.mark.parametrize(
    "keys", [[()], [(2,), (0, 0)], [(0, 1), (1, 1), (2, 2)], [(0, 0, 0, 0), (0, 1, 1, 2)]]
)
@pytest.mark.parametrize(
    "spec, n", [(MLP(1, 1), 1), (MLP(7, 3), 45), (MLP(37, 2, sharpness=90), 130)]
)
def test_values_gradients_and_jacobians(spec, n, keys, monkeypatch):
    monkeypatch.setattr(numba_cpu, "THREADED", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    subnet = Subnetwork.whole(spec, PROBLEM)._replace(waves=(FourierFeature(0, 7.0),))
    networks, keys = (
        [TaylorNetwork(subnet, PROBLEM, form.Layers) for form in (reference, numba_cpu)],
        closure(keys),
    )
    draw = lambda *shape: torch.randn(
        *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    size = networks[0].size
    theta, x, cotangent = draw(2, size + 1), 20 * draw(2, n, 3) ** 3, draw(2, 2, len(keys), n)
    found = []
    for network in networks:
        gradient, jacobian = torch.ones_like(theta), theta.new_zeros(2, size + 1, n + 9)
        jets, tape = network.forward(theta, x, keys)
        network.pull_back(tape, cotangent, gradient)
        network.jacobian(tape, cotangent, jacobian[:, :, 4 : 4 + n])
        found.append([jets, gradient, jacobian])
    torch.testing.assert_close(
        found[1], found[0], rtol=1e-8, atol=1e-9 * float(found[0][2].abs().max())
    )
