"""The Numba and the Triton network give what the tensor network gives."""

import pytest
import torch

from llhd._ops.taylor import numba_cpu, reference
from llhd.pinn import MLP, Problem
from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.nn.taylor import Subnetwork, TaylorNetwork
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


def test_the_triton_kernels_in_their_interpreter(python):
    pytest.importorskip("triton")
    code = """
        import torch
        from llhd._ops import dispatch
        from llhd._ops.taylor import operation, reference, triton_gpu
        cpu = torch.device("cpu")
        assert dispatch.checked_triton(operation.TAYLOR, cpu) is triton_gpu

        both = frozenset({0, 1})
        for keys in [[()], [(), (0,), (1,), (both, both)], [(0,) * k for k in range(5)]]:
            found = []
            for form in (triton_gpu, reference):
                layers = form.Layers([(3, 2), (2, 3), (1, 2)])
                theta = 600 * (dispatch.made_up(cpu, 2, layers.size + 1) - 0.5) ** 7
                h = dispatch.made_up(cpu, 2, 2, len(keys), 50)
                jets, tape = layers.propagate(theta, h, keys)
                gradient = torch.ones_like(theta)
                layers.pull_back(tape, h[:, :1].contiguous(), gradient)
                found.append([jets, gradient, layers.propagate(theta, 1e4 * h, keys)[0][:, :, 0]])
            torch.testing.assert_close(*found, rtol=1e-11, atol=1e-11)
    """
    python(code, TRITON_INTERPRET="1")


@pytest.mark.parametrize("capability, dtype", [(80, "fp32"), (90, "fp64")])
def test_the_triton_kernels_compile(capability, dtype, compiled):
    pytest.importorskip("triton")
    from llhd._ops.taylor.triton_gpu import BLOCK, outer_products, tanh_terms

    floats = dict.fromkeys(("z", "other", "g", "h", "out", "polynomials"), f"*{dtype}")
    kinds = floats | {"terms": "*i32"}
    constants = {"POINTS": BLOCK, "IS_ADJOINT": capability == 90}
    for kernel in (tanh_terms, outer_products):
        assert f"fma.rn.f{dtype[2:]}" in compiled(kernel, capability, "i32", kinds | constants)
