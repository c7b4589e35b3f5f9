"""A level's three evaluations against its definition."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from llhd._ops.cell_sum import numba_cpu, self_check, splines
from llhd._ops.families import FAMILIES, code_of
from llhd.gp.frozen.greedy import _GrowingQR

pytestmark = pytest.mark.usefixtures("small_budget")

DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("family", FAMILIES)
def test_tensor_operations_give_the_definition(family):
    kernel_sum, unit = self_check.made_up_sum(family, torch.float64)
    for point, found in zip(unit, kernel_sum(unit), strict=True):
        z, *additive = splines.look_up(kernel_sum.table, point[None])[0].T
        cell = 0 if z[0] <= 0.5 or family == self_check.WHOLE else 1 if z[2] <= 0.6 else 2
        first, second, count = kernel_sum.blocks[cell]
        centres = kernel_sum.centres[first : first + count, :3].mT.flatten(0, 1) / -2
        weights = kernel_sum.weights[second : second + count].mT.flatten(0, 1)
        v = (z @ kernel_sum.mixing if family in self_check.TILTED else z) - kernel_sum.origin[cell]
        row = FAMILIES[family].profile((v - centres).square().sum(1))
        expected = torch.stack(additive).sum(1) + kernel_sum.constant[cell]
        expected[:2] += v @ kernel_sum.slopes[cell] + row @ weights
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_cpu_kernel_over_several_groups_and_threads(dtype, monkeypatch):
    assert self_check.agrees(numba_cpu, torch.device("cpu"))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    kernel_sum, _ = self_check.made_up_sum("matern52", dtype)
    unit = torch.from_numpy(np.random.default_rng(0).uniform(-0.2, 1.2, (40_000, 3)))
    found = numba_cpu.evaluate(unit, kernel_sum.tensors(), code_of("matern52"), kernel_sum.depth)
    torch.testing.assert_close(found, kernel_sum(unit), rtol=50 * torch.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fused_gradient_is_autograds(family):
    kernel_sum, unit = self_check.made_up_sum(family, torch.float64)
    cotangents = kernel_sum(unit).sin()
    expected = torch.func.vjp(kernel_sum, unit)[1](cotangents)[0]
    fixed = kernel_sum.tensors(), code_of(family), kernel_sum.depth
    found = numba_cpu.product(unit, cotangents, *fixed)
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-11)


def test_the_triton_kernels_in_their_interpreter(python):
    pytest.importorskip("triton")
    code = """
        import torch
        from llhd._ops.cell_sum import triton_gpu
        from llhd._ops.cell_sum import self_check
        assert self_check.agrees(triton_gpu, torch.device("cpu"))
    """
    python(code, TRITON_INTERPRET="1")


@pytest.mark.parametrize("capability, number", [(80, "fp32"), (90, "fp64")])
def test_the_triton_kernels_compile(capability, number, compiled):
    pytest.importorskip("triton")
    from llhd._ops.cell_sum.triton_gpu import expand, locate, pull_back

    sizes = {"D": 5, "PADDED": 8, "R": 1, "C": 3, "QUERIES": 32, "POINTS": 32, "FAMILY": 1}
    sizes["MIXED"] = sizes["ONE_CELL"] = capability == 90
    kinds = dict.fromkeys(("local", "centres", "weights"), f"*{number}")
    kinds |= dict.fromkeys(("axis", "branches", "cells", "blocks"), "*i64")
    kinds |= dict.fromkeys(("count", "rows", "root", "depth"), "i32")
    for kernel in (locate, pull_back, expand):
        ptx = compiled(kernel, capability, "*fp64", kinds | sizes)
    assert ("fma.rn.f64" in ptx) == (number == "fp64")


@given(st.floats(-3, 4), st.sampled_from([32, 128]))
def test_splines_follow_a_function_and_its_tangent_beyond(x, segments):
    def function(u):
        inside = u.clamp(0, 1)
        return (torch.sin(3 * inside) + 3 * torch.cos(3 * inside) * (u - inside))[None, :, None]

    unit = torch.tensor([[x]], dtype=torch.float64)
    found = splines.look_up(splines.tabulate(function, segments, unit.device), unit)
    assert math.isclose(found, function(unit[0]), abs_tol=0.1 / segments**4)


def test_growing_qr_is_ridge_regression_with_its_leave_one_out_errors():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(30, 9)), rng.normal(size=(30, 2))
    system = _GrowingQR(torch.tensor(y)[None], 9)
    for block in np.split(a.T, [4]):
        system.add(torch.tensor(block)[None], torch.tensor([[0.5]]))
    solve = lambda a, y: np.linalg.solve(a.T @ a + 0.25 * np.eye(9), a.T @ y)
    np.testing.assert_allclose(system.solve([0])[0], solve(a, y))
    np.testing.assert_allclose(system.left_out()[0, 0], y[0] - a[0] @ solve(a[1:], y[1:]))
