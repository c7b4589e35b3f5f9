"""What the job ``device`` measures, the targets that it holds, and its table."""

from __future__ import annotations

import importlib
import math
import platform
import warnings
from collections.abc import Iterator
from importlib import metadata

import torch

from llhd.warnings import FallbackWarning

from ...records import Row, grouped, markdown
from .timing import Setup

#: Each case runs in a process of its own, so that its first call is a cold start.
CASES = {
    "ceilings": "ceilings",
    "design": "designs",
    "burgers": "pinns",
    "wave": "pinns",
    "steps": "pinns",
    "fit": "emulators",
    "large_fits": "emulators",
    "predict": "emulators",
    "calibration": "emulators",
}
#: For an H100 or H200. Each task has figures that must be at most, or at least, a bound.
AT_MOST: dict[str, dict[str, float]] = {
    "search": {"warm s": 1},
    "Burgers": {"warm s": 3, "cold s": 15, "error": 1e-7},
    "wave": {"warm s": 3, "cold s": 15, "error": 1e-7},
    "Burgers, precise": {"warm s": 10, "error": 1e-12},
    "ten seeds of Burgers": {"÷ one": 3},
    "Adam step, float32": {"÷ peer": 1},
    "Adam step, float64": {"÷ peer": 1},
    "Gauss–Newton step": {"warm s": 0.1},
    "fit": {"warm s": 2, "÷ peer": 1, "error ÷ peer's": 0.5},
    "fit of eight outputs": {"÷ one": 2},
    "exact fit": {"warm s": 15},
    "scattered fit": {"warm s": 5},
    "freezing": {"÷ fit": 1},
    "WindowGP with std": {"÷ peer": 0.01},
    "frozen with std": {"÷ peer": 1},
    "propagate": {"warm s": 10},
    "calibration": {"÷ CPU": 0.1},
}
AT_LEAST: dict[str, dict[str, float]] = {
    "points": {"share of ceiling": 0.5},
    "frozen with std": {"queries a second": 2e9},
    "whole sum": {"share of ceiling": 0.5},
    "frozen, from the host": {"share of ceiling": 0.7},
}
COLUMNS = ("size", "cold s", "warm s", "CPU s", "peer s", "share of ceiling")
PEERS = {
    "points": "torch.rand",
    "Adam step, float32": "JAX, jitted",
    "Adam step, float64": "JAX, jitted",
    "fit": "GPyTorch, exact",
    "Emulator with std": "GPyTorch, LOVE",
    "WindowGP with std": "GPyTorch, a batch of windows",
    "frozen with std": "a 3 × 128 MLP in float32",
}


def measure(case: str, smoke: bool, peers: bool, seed: int, device: str) -> Row:
    """Each figure under the name ``task: figure``. A kernel that falls back is an error."""
    warnings.simplefilter("error", FallbackWarning)
    tasks = getattr(importlib.import_module(f".{CASES[case]}", __package__), case)
    found = tasks(Setup(torch.device(device), smoke, peers, seed))
    return {f"{task}: {name}": value for task, figures in found for name, value in figures.items()}


def table(rows: list[Row]) -> str:
    tasks: dict[str, dict[str, float]] = {}
    for metric, (row, *_) in grouped(rows, "metric").items():
        task, colon, name = metric.partition(": ")
        if colon:
            tasks.setdefault(task, {})[name] = row["value"]
    ceilings = tasks.pop("ceiling", {})
    lines = [_line(task, figures) for task, figures in tasks.items()]
    parts = [markdown(["ceiling", "a second"], list(map(list, ceilings.items())))] * bool(ceilings)
    parts += [markdown(["task", *COLUMNS, "peer", "also", "misses"], lines)] * bool(lines)
    return "\n".join([*parts, f"{machine()}\n"])


def _line(task: str, figures: dict[str, float]) -> list[str]:
    shown = [f"{figures[name]:.3g}" if name in figures else "" for name in COLUMNS]
    others = [f"{name} {value:.3g}" for name, value in figures.items() if name not in COLUMNS]
    others = [text for text in others if not text.startswith("on a GPU")]
    verdict = "; ".join(misses(task, figures)) or "none"
    peer = PEERS.get(task, "") if "peer s" in figures else ""
    return [task, *shown, peer, "; ".join(others), verdict if figures.get("on a GPU") else ""]


def misses(task: str, figures: dict[str, float]) -> Iterator[str]:
    """The targets that a task has missed, or whose figure was not measured."""
    warm = figures.get("warm s", math.nan)
    ratios = {
        f"÷ {who}": warm / figures[f"{who} s"] for who in ("CPU", "peer") if f"{who} s" in figures
    }
    known = figures | ratios
    # No job may be slower on the GPU than on the CPU.
    at_most = ({"÷ CPU": 1.0} if "÷ CPU" in known else {}) | AT_MOST.get(task, {})
    for bounds, sign, word in ((at_most, 1, "over"), (AT_LEAST.get(task, {}), -1, "under")):
        for name, bound in bounds.items():
            if name not in known:
                yield f"{name} not measured"
            elif not sign * known[name] <= sign * bound:
                yield f"{name} {known[name]:.3g} is {word} {bound:g}"


def machine() -> str:
    versions = [f"{name} {_version(name)}" for name in ("llhd", "torch", "numba", "triton")]
    gpus = [torch.cuda.get_device_properties(k) for k in range(torch.cuda.device_count())]
    described = [f"{p.name}, sm_{p.major}{p.minor}, {p.total_memory / 1e9:.0f} GB" for p in gpus]
    capability = torch.backends.cpu.get_cpu_capability()
    cpu = f"{platform.machine()} with {capability}, {torch.get_num_threads()} threads"
    cuda = f"CUDA {torch.version.cuda}: {'; '.join(described)}" if gpus else "no GPU"
    return f"{platform.system()} on {cpu}; {cuda}. {', '.join(versions)}."


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "missing"
