"""A device that runs out of memory, and a cache that is stale or cannot be written."""

import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import llhd
from llhd._ops.simd import kernel_cache
from llhd.gp import Emulator
from llhd.pinn import Solution, burgers, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
FULL = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes."),
    MemoryError(),
]


@pytest.mark.parametrize("full", FULL)
def test_no_memory_is_not_taken_for_a_damaged_file(full, data):
    for name, failing, kind in [
        ("exact.llhd", "torch.linalg.cholesky_ex", Emulator),
        ("exact.llhd", "numpy.lib.format.read_array", Emulator),
        ("solution.llhd", "llhd.pinn.Solution.to", Solution),
    ]:
        with mock.patch(failing, side_effect=full), pytest.raises(type(full)) as raised:
            kind.load(data / "v2" / name)
        assert raised.value is full


@pytest.mark.parametrize("full", FULL[:2])
def test_no_memory_does_not_lead_to_a_loop_over_the_points(full):
    module = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    with mock.patch("torch.func.vmap", side_effect=full), pytest.raises(type(full)) as raised:
        solve(burgers(), network=module, steps=1, n=34, seed=0)
    assert raised.value is full


class Sizes(TorchDispatchMode):
    """The entries of every tensor that is made."""

    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.made.append(result.numel())
        return result


def test_a_prediction_makes_its_result_once_and_refuses_one_that_cannot_fit(monkeypatch, budget):
    x, q = llhd.sample("lhd", 20, 2, seed=0), llhd.sample("iid", 5000, 2, seed=1)
    gp = Emulator(2, "rbf").fit(x, (x.sum(1, keepdim=True) * torch.linspace(1, 2, 70)).sin())
    expected = gp.predict(q)
    monkeypatch.setattr("llhd.gp.predictors.queries.chunk_size", lambda *_: 300)
    with Sizes() as sizes:
        mean = gp.predict(q)
    torch.testing.assert_close(mean, expected, rtol=0, atol=1e-8)
    assert [size for size in sizes.made if size > mean.numel() / 4] == [mean.numel()]

    budget(memory=10**6)
    with pytest.raises(ValueError, match="70 outputs at 5,000 points needs .* in parts"):
        gp.predict(q)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("window", [None, 100])
def test_failed_runs_are_not_copied_for_every_query(window):
    plan = llhd.repeated_design(400, 2, window=window, seed=0) if window else None
    plan = plan or llhd.lattice_design(101, 2, seed=0)
    x, q = plan.points(), llhd.sample("iid", 3000, 2, seed=1)
    written = []
    for edge in (0.0, 0.3):
        gp = llhd.gp.WindowGP(plan, "matern32").fit(x.sum(1).sin().where(x[:, 0] > edge, torch.nan))
        with Sizes() as sizes:
            gp.predict(q.clone().requires_grad_(), True)  # a gradient keeps to tensor operations
        written.append(sum(sizes.made))
    assert written[1] < 2 * written[0]


@pytest.fixture
def kernel_run(tmp_path):
    """Runs a tiny kernel in a new process, from a copy of the modules that it is built from."""
    package = tmp_path / "llhd"
    (package / "_ops" / "simd").mkdir(parents=True)
    for name in ("lanes.py", "kernel_cache.py"):
        shutil.copy(Path(kernel_cache.__file__).parent / name, package / "_ops" / "simd")
    (package / "__init__.py").touch()
    (package / "factor.py").write_text("FACTOR = 2\n")
    (package / "tiny.py").write_text(
        "from llhd._ops.simd.lanes import kernel\nfrom llhd.factor import FACTOR\n"
        "@kernel\ndef scaled(x):\n    return FACTOR * x\n"
    )

    def run(first=""):
        code = (
            f"from llhd.tiny import scaled\n{first}\nprint(scaled(7), len(scaled.stats.cache_hits))"
        )
        command = [sys.executable, "-B", "-c", code]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return tuple(map(int, done.stdout.split()))

    return run


@pytest.mark.slow
def test_without_numbas_compiler_tensor_operations_serve(python):
    code = """
        import llhd
        x = llhd.sample("lhd", 12, 1, seed=0)
        frozen = llhd.gp.Emulator(1, "rbf").fit(x, x[:, 0] ** 2).freeze()
        assert abs(frozen.predict([0.5]) - 0.25) < 1e-3
    """
    python(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
def test_a_kernel_is_cached_until_a_module_that_it_imports_changes(kernel_run, tmp_path):
    assert [kernel_run(), kernel_run()] == [(14, 0), (14, 1)]
    (tmp_path / "llhd" / "factor.py").write_text("FACTOR = 3\n")
    assert kernel_run() == (21, 0)


@pytest.mark.slow
def test_a_full_disk_or_a_damaged_entry_costs_the_cache_alone(kernel_run, tmp_path):
    pytest.importorskip("resource")
    assert kernel_run("import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (0, 0))") == (14, 0)
    kernel_run()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [kernel_run(), kernel_run()] == [(14, 0), (14, 1)]


def test_the_real_kernels_depend_on_what_they_inline():
    def sources(name):
        return {file.name for file in kernel_cache.source_files(kernel_cache.PACKAGE / name)}

    assert {"lanes.py", "families.py", "cache.py"} <= sources("_ops/window_sum/numba_cpu.py")
    assert {"lanes.py", "faa_di_bruno.py"} <= sources("_ops/taylor/numba_cpu.py")
