"""Frozen models beside their own, and folders of queries by one worker and by two."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from pyarrow import parquet
from scipy import stats
from torch import Tensor

import llhd
from llhd.gp import Emulator

from ..audit import propagations
from ..cases import rmse, uniform_queries
from ..functions import FUNCTIONS
from ..measure import fastest, multiply_adds, timed
from ..records import Row
from .answers import named_simulator
from .emulator_peers import PEERS

#: Freezing was tuned on the first alone. Up to five inputs get 8,000 runs, and more get 4,000.
TUNED = (
    *("Franke1", "Ishigami", "shekel", "ackley", "borehole", "Flood", "RobotArm", "SobolG 8"),
    *("Sulfur", "Friedman10D", "WingWeight", "Welch20D", "DampedOscillator"),
)
UNSEEN = (
    *("Cheng2D", "DetteExp", "BratleyA 4", "GenzProductPeak 5", "emichalewicz"),
    *("Dette8D", "RSDampedOscillator", "SobolLevitan 10", "Piston20D", "MorrisM 30"),
)
FAST_MEAN = "MuyGPyS, fast mean"
#: The multiplications, fused or not, that an entry takes beside one for each input.
PRODUCTS = {"rbf": 8, "imq": 3, "matern52": 12, "matern32": 11, "matern12": 9}
#: In float64 the power of 2 takes this many more.
LONGER_SERIES = 6


def measure(name: str, who: str, most_runs: int, tests: int, seed: int, device: str) -> Row:
    f, space = named_simulator(name)
    plan = llhd.auto_design(most_runs if space.d <= 5 else most_runs // 2, space, seed=seed)
    y = f(plan.points(device=device))
    x = uniform_queries(space, tests, seed, device)
    true = f(x)
    if who == FAST_MEAN:
        predict = PEERS[who](plan.points(unit=True), y, device)
        call = partial(predict, space.to_unit(x), False)
        error = rmse(torch.as_tensor(call(), device=device), true)
        return {"RMSE": error / float(true.std()), "µs per mean": 1e6 * fastest(call) / tests}

    gp, fit_seconds = timed(lambda: Emulator(space, device=device).fit(plan, y))
    own = rmse(gp.predict(x), true)
    frozen, freeze_seconds = timed(gp.freeze)
    mean, std = frozen.predict(x, True)
    report = frozen.report
    times = {
        label + end: 1e6 * fastest(partial(model.predict, points, std), repeats) / len(points)
        for label, model, points, repeats in (("µs", frozen, x, 7), ("plain µs", gp, x[:20_000], 2))
        for end, std in ((" per mean", False), (" with std", True))
    }
    times["gradient ÷ mean"] = (
        1e6 * fastest(partial(_with_gradient, frozen, x), 5) / tests / times["µs per mean"]
    )
    family = gp.families[0]
    is_double = report.precision[0] == "float64"
    products = space.d + PRODUCTS[family] + LONGER_SERIES * (is_double and family != "imq")
    rate = multiply_adds(torch.float64 if is_double else torch.float32, x.device)
    return times | {
        "RMSE": rmse(mean, true) / float(true.std()),
        "÷ the model's": rmse(mean, true) / own,
        "coverage": float(((mean - true).abs() <= 1.96 * std).double().mean()),
        "freezing ÷ fit": freeze_seconds / fit_seconds,
        "bits": 64 if is_double else 32,
        "centres": report.centres[0],
        "share of multiply-add rate": 1e6
        * report.centres[0]
        * products
        / times["µs per mean"]
        / rate,
    }


def _with_gradient(model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    return torch.autograd.grad(model(x).sum(), x)[0]


def propagation(runs: int, n: int, law: str, seed: int, device: str) -> Row:
    """The time of ``propagate`` through frozen Shekel, over that of its bare predictions."""
    f, space = named_simulator("shekel")
    plan = llhd.auto_design(runs, space, seed=seed)
    frozen = Emulator(space, device=device).fit(plan, f(plan.points(device=device))).freeze()
    x = uniform_queries(space, min(n, 10**6), seed, device)
    bare = fastest(partial(frozen, x)) / len(x)
    inputs = dict.fromkeys(space.names, stats.beta(2, 2, 0, 10)) if law == "beta" else {}
    _, seconds = timed(lambda: llhd.propagate(frozen, n, inputs=inputs, below=-3, seed=seed))
    return {"s": seconds, "÷ bare predictions": seconds / (n * bare)}


def coverage(kind: str, seeds: list[int], device: str) -> Row:
    """The share of ``propagate``'s 95% intervals that hold the simulator's figure."""
    cases = [propagations.figures(kind, seed, device)[0] for seed in seeds]
    held = {
        name: float(np.mean([propagations.holds(*own[name]) for own in cases])) for name in cases[0]
    }
    return held | {"all": float(np.mean(list(held.values())))}


def folder(who: str, rows: int, files: int, runs: int, seed: int, device: str) -> Row:
    """The whole command, at a thread for each worker."""
    f, space, _ = FUNCTIONS["shekel"]
    plan = llhd.auto_design(runs, space, seed=seed)
    rng = np.random.default_rng(seed)
    found: Row = {}
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        gp = Emulator(space).fit(plan, f(plan.points()))
        (gp.freeze() if who == "frozen" else gp).save(root / "model.llhd")
        (root / "queries").mkdir()
        for number in range(files):
            table = plan.space.table(torch.from_numpy(rng.random((rows // files, plan.d))))
            path = root / "queries" / f"{number:03}.parquet"
            parquet.write_table(pa.table(table), path, use_dictionary=False)
        for workers in (1, 2):
            gigabytes, found[f"s with {workers}"] = timed(partial(_torchrun, root, workers, device))
            found["GB a worker"] = max(gigabytes, found.get("GB a worker", 0))
    return found | {"speed-up": found["s with 1"] / found["s with 2"]}


def _torchrun(root: Path, workers: int, device: str) -> float:
    """Gives the largest peak of memory among its processes, as Linux counts it."""
    launcher = "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
    job = "llhd", "predict", "model.llhd", "queries", "-o", f"by{workers}", "--device", device
    command = [sys.executable, "-m", *launcher, f"--nproc-per-node={workers}", "-m", *job]
    # From a small process, since a child's peak starts at its parent's.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    watched = [sys.executable, "-c", watcher, *command]
    printed = subprocess.check_output(watched, cwd=root, env=environment, text=True)
    return int(printed.split()[-1]) * 1024 / 1e9
