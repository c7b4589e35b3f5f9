"""Every fused kernel on a device: checked against the CPU's tensor operations, and timed."""

from __future__ import annotations

import platform
import warnings
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import torch
from torch import Tensor

import llhd
from llhd._ops.cell_sum import self_check as frozen_dispatch
from llhd._ops.families import FAMILIES
from llhd._ops.window_sum import self_check as dispatch
from llhd.gp import Emulator, WindowGP

from ..cases import uniform_queries
from ..functions import FUNCTIONS
from ..measure import fastest, multiply_adds
from ..records import Row

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def machine() -> str:
    versions = [f"{name} {_version(name)}" for name in ("llhd", "torch", "numba", "triton")]
    gpus = [torch.cuda.get_device_properties(k) for k in range(torch.cuda.device_count())]
    described = [f"{p.name}, sm_{p.major}{p.minor}, {p.total_memory / 1e9:.0f} GB" for p in gpus]
    cpu = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    cuda = f"CUDA {torch.version.cuda}: {'; '.join(described)}" if gpus else "no GPU"
    return f"{platform.system()} on {cpu}; {cuda}. {', '.join(versions)}."


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "missing"


def kernels(device: str) -> Row:
    """On made-up numbers, with every family. One that cannot run ends the job with its error."""
    where = torch.device(device)
    kind = "triton_gpu" if where.type == "cuda" else "numba_cpu"
    found: Row = {
        "windows agree": dispatch.agrees(import_module(f"llhd._ops.window_sum.{kind}"), where)
    }
    fused = import_module(f"llhd._ops.cell_sum.{kind}")
    for name, dtype in DTYPES.items():
        gaps = [frozen_dispatch.disagreement(fused, where, family, dtype) for family in FAMILIES]
        found[f"cells in {name}: roundings apart"] = max(gaps)
        found[f"G multiply-adds a second in {name}"] = multiply_adds(dtype, where) / 1e9
    return found


def model(who: str, runs: int, queries: int, seed: int, device: str) -> Row:
    """Fitted on the CPU and moved, so that both predict from the same numbers."""
    f, space, _ = FUNCTIONS["shekel" if who != "frozen, float64" else "ackley"]
    plan = llhd.repeated_design(runs, space, window=min(500, runs // 8), seed=seed)
    y = f(plan.points())
    fitted: Any = WindowGP(plan).fit(y) if who == "WindowGP" else Emulator(space).fit(plan, y)
    fitted = fitted.freeze() if who.startswith("frozen") else fitted
    host = uniform_queries(space, queries, seed, "cpu")
    few = min(queries, 1000)
    mean, std = fitted.predict(host[:few].clone().requires_grad_(), True)  # by tensor operations
    fitted.to(device)
    x = host.to(device)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RuntimeWarning)
        own_mean, own_std = (part[:few].cpu() for part in fitted.predict(x, True))
    time: Callable[[Tensor, bool], float] = lambda points, std: (
        1e6 * fastest(lambda: fitted.predict(points, std)) / queries
    )
    return {
        "means apart ÷ std": ((own_mean - mean) / std).square().mean().sqrt().detach(),
        "stds apart, relative": (own_std / std - 1).abs().median().detach(),
        "fell back": any(issubclass(item.category, RuntimeWarning) for item in said),
        "µs per mean": time(x, False),
        "µs with std": time(x, True),
        "the same from the host": time(host, True),
    }


def pinn(steps: int, seed: int, device: str) -> Row:
    """Its Taylor-mode passes, which are Numba's on a CPU and tensor operations elsewhere."""
    solve = lambda where: llhd.pinn.solve(llhd.pinn.burgers(), steps=steps, seed=seed, device=where)
    expected, found = (solve(where).history["loss"] for where in ("cpu", device))
    seconds = fastest(lambda: solve(device), 1)
    return {"losses apart, relative": (found / expected - 1)[:3].abs().max(), "s": seconds}
