import gc
import os
from unittest import mock

# The tests are many and small: parallel workers beat threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import contextlib
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from llhd._device.budget import overriding
from llhd.cli import main

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail where there is no GPU")


def pytest_configure(config):
    if config.getoption("--require-gpu") and not torch.cuda.is_available():
        raise pytest.UsageError(
            f"torch {torch.__version__} sees no GPU; use its CUDA build on a machine that has one"
        )


def pytest_collection_finish():
    # Each full collection of garbage would walk all the imported modules again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def budget():
    """Sets limits of the budget for the rest of the test, as ``budget(exact_runs=500)`` does."""
    with contextlib.ExitStack() as stack:
        yield lambda **limits: stack.enter_context(overriding(**limits))


@pytest.fixture(scope="module")
def small_budget():
    """For tests of other things than a verdict or a layout, which are most of a small job."""
    limits = overriding(refit_runs=0, search_runs=160, second_width=5, shape_probes=10_946)
    with (
        limits,
        mock.patch("llhd.pinn.solution.ERROR_POINTS", 4181),
        mock.patch("matplotlib.layout_engine.ConstrainedLayoutEngine.execute"),
    ):
        yield


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs ``llhd`` in an empty folder: its output, or with ``fails`` its one-line error."""
    monkeypatch.chdir(tmp_path)

    def call(line, fails=False):
        capsys.readouterr()
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert bool(code) == fails, err
        if fails:
            assert "Traceback" not in err and err.splitlines()[-1].startswith("llhd: error: ")
            return err.splitlines()[-1]
        return out + err

    return call


@pytest.fixture
def python():
    """Runs code in a process of its own, with more variables in its environment."""

    def run(code, **environment):
        command = [sys.executable, "-c", textwrap.dedent(code)]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run


@pytest.fixture
def torchrun(tmp_path):
    """Runs a script, or the code of one, in two workers, and gives what they print."""

    def run(script):
        if isinstance(script, str):
            (tmp_path / "worker.py").write_text(textwrap.dedent(script))
            script = tmp_path / "worker.py"
        options = "--standalone", "--nproc-per-node=2", "--local-addr=127.0.0.1"
        command = [sys.executable, "-m", "torch.distributed.run", *options, script]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
