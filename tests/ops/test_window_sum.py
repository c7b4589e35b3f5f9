"""The fused kernels give what the tensor path gives, and the tensor path suits a GPU."""

import math

import pytest
import torch

import llhd
from llhd._ops.families import FAMILIES
from llhd._ops.simd import threads
from llhd._ops.window_sum import numba_cpu, operation, reference, self_check
from llhd.gp import Emulator, WindowGP

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def outputs(x):
    y = torch.stack([torch.sin(4 * x.sum(1)), (x[:, 0] - x[:, 1]).abs(), x.prod(1) - 0.1], 1)
    y[::17, 0] = y[x[:, 0] > 0.7, 1] = math.nan
    return y


@pytest.mark.parametrize("team", [True, False])
@pytest.mark.parametrize("family", ["windows", *FAMILIES])
def test_the_cpu_kernel_equals_the_tensor_path(family, team, monkeypatch):
    if family == "windows":
        plan = llhd.repeated_design(900, 3, window=110, seed=0)
        gp = WindowGP(plan, nugget=1e-6).fit(outputs(plan.points()))
        assert len(set(gp.layer.covariance.families)) > 1
    else:
        points = llhd.sample("lhd", 301, 3, seed=0)
        gp = Emulator(3, family, nugget=1e-6).fit(points, outputs(points)[:, 0].nan_to_num())
    x = torch.cat([llhd.sample("iid", 700, 3, seed=1), torch.full((1, 3), 1e9)])
    expected = gp.predict(x, True)
    monkeypatch.setattr(operation, "WINDOW_SUM", operation.WINDOW_SUM._replace(small_job=0))
    monkeypatch.setattr(reference, "evaluate", None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not team:
        monkeypatch.setattr(threads, "_openmp_team", lambda: None)
    found = gp.predict(x, True)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)
    assert gp.predict(x, compiled=True).equal(found[0])


def test_the_cpu_kernel_passes_the_self_check():
    assert self_check.agrees(numba_cpu, torch.device("cpu"))


@pytest.mark.slow
def test_the_cpu_kernel_without_avx512(tmp_path, python):
    code = """
        import torch, llhd._ops.simd.lanes
        from llhd._ops.window_sum import numba_cpu, self_check
        assert llhd._ops.simd.lanes.WIDTH == 8 and self_check.agrees(numba_cpu, torch.device("cpu"))
        from llhd._ops.cell_sum import numba_cpu
        from llhd._ops.cell_sum import self_check
        assert self_check.agrees(numba_cpu, torch.device("cpu"))
    """
    python(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))


@pytest.mark.slow
def test_a_small_job_loads_no_compiler(python):
    python("""
        import sys, llhd
        plan = llhd.repeated_design(2000, 2, seed=0)
        gp = llhd.gp.WindowGP(plan, "rbf").fit(plan.points().sum(1).sin())
        gp.predict(plan.points(0, 1000), True)
        llhd.pinn.solve(llhd.pinn.burgers(), n=89, steps=3)
        assert "numba" not in sys.modules
        gp.predict(plan.points().repeat(10, 1))
        assert "numba" in sys.modules
    """)


def test_the_triton_kernel_in_its_interpreter_and_its_fall_back(python):
    pytest.importorskip("triton")
    code = """
        import warnings, torch, llhd
        from llhd._ops import dispatch
        from llhd._ops.window_sum import operation, triton_gpu
        from llhd.gp.predictors import local_gp
        cpu, launch = torch.device("cpu"), triton_gpu._launch
        assert dispatch.checked_triton(operation.WINDOW_SUM, cpu) is triton_gpu

        plan, x = llhd.repeated_design(200, 2, window=40, seed=0), llhd.sample("iid", 70, 2, seed=1)
        y = torch.stack([plan.points().sum(1).sin(), (plan.points()[:, 0] - 0.3).abs()], 1)
        y[::9] = torch.nan
        gp = llhd.gp.WindowGP(plan, nugget=1e-6).fit(y)
        expected = gp.predict(x, True)
        local_gp.evaluate = triton_gpu.evaluate
        torch.testing.assert_close(gp.predict(x, True), expected, rtol=1e-6, atol=1e-9)

        for broken in (lambda *a, **k: [p * 1.000001 for p in launch(*a, **k)], None):
            triton_gpu._launch = broken
            dispatch.checked_triton.cache_clear()
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                assert dispatch.checked_triton(operation.WINDOW_SUM, cpu) is None
            assert any("Triton kernel" in str(w.message) for w in seen)
    """
    python(code, TRITON_INTERPRET="1")


@pytest.mark.parametrize("capability", [80, 90])
def test_the_triton_kernel_compiles(capability, compiled):
    pytest.importorskip("triton")
    from llhd._ops.window_sum.triton_gpu import BLOCK, kernel_rows

    arguments = {"D": 4, "M": 512, "PADDED": 4, "QUERIES": BLOCK, "POINTS": 32}
    arguments |= {"EXTRA": 1 if capability == 80 else 2, "ONE_WINDOW": capability == 90}
    arguments |= dict.fromkeys(("families", "classes", "window"), "*i64")
    arguments |= dict.fromkeys(("count", "kinds", "windows"), "i32")
    assert "fma.rn.f64" in compiled(kernel_rows, capability, "*fp64", arguments)
