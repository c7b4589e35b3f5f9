"""The emulator on many runs, many outputs, many inputs and large files."""

from __future__ import annotations

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import llhd
from llhd.cli import main
from llhd.cli.files.writer import write_table
from llhd.gp import Emulator, WindowGP
from llhd.gp.base import Model

from ..cases import rmse, uniform_queries
from ..functions import FUNCTIONS
from ..measure import timed
from ..records import Row
from ..rivals.exact import ExactGP
from .emulator_peers import gpboost_vecchia


def scattered(who: str, runs: int, tests: int, seed: int, device: str) -> Row:
    """Shekel from independent uniform points."""
    f, space, _ = FUNCTIONS["shekel"]
    unit, to_space = llhd.sample("iid", runs, 4, seed=seed), llhd.Space.of(space).from_unit
    x = uniform_queries(4, tests, seed, "cpu")
    y, true = f(to_space(unit)), f(to_space(x))
    if who == "GPBoost":
        predict, seconds = timed(lambda: gpboost_vecchia(unit, y, device))
        return {"RMSE": rmse(torch.as_tensor(predict(x, False)), true), "fit s": seconds}
    model, seconds = timed(lambda: Emulator(4, device=device).fit(unit, y))
    mean, std = (part.cpu() for part in model.predict(x, True))
    return {
        "RMSE": rmse(mean, true),
        "fit s": seconds,
        "coverage": float(((mean - true).abs() <= 1.96 * std).double().mean()),
        "claimed ÷ true": float(model.accuracy().rmse) / rmse(mean, true),
    }


def _best_time(work: Any, repeats: int) -> float:
    work()
    return min(timed(work)[1] for _ in range(repeats))


def outputs(runs: int, window: int, queries: int, seed: int, device: str) -> Row:
    f, space, _ = FUNCTIONS["shekel"]
    plan = llhd.repeated_design(runs, space, window=window, seed=seed)
    points, x = plan.points(device=device), uniform_queries(space, queries, seed, device)
    y = torch.stack([f(points), f(10 - points), f(points.flip(1) / 2)], 1)
    models = [WindowGP(plan, device=device).fit(y[:, :count]) for count in (1, 3)]
    one, three = (_best_time(partial(model.predict, x, True), 15) for model in models)
    return {"one output, ms": 1e3 * one, "three outputs, ms": 1e3 * three, "ratio": three / one}


def inputs(who: str, d: int, runs: int, queries: int, seed: int, device: str) -> Row:
    """Predictions with std. The exact GP is timed on a tenth of the queries and scaled up."""
    f = lambda x: (
        torch.sin(x @ torch.logspace(0.5, -1, d, dtype=x.dtype, device=x.device)) * x[:, 0]
    )
    x = uniform_queries(d, queries, seed, device)
    model: Any
    if who == "exact GP":
        unit = llhd.sample("sobol", runs, d, seed=seed, device=device)
        model, few = ExactGP(unit, f(unit)), x[: queries // 10]
    else:
        plan = llhd.auto_design(runs, d, seed=seed)
        model, few = Emulator(d, device=device).fit(plan, f(plan.points(device=device))), x
    seconds = _best_time(lambda: model.predict(few, True), 2) * queries / len(few)
    mean = model.predict(x)[0] if who == "exact GP" else model.predict(x)
    return {"RMSE": rmse(mean, f(x)), "with std s": seconds}


def files(runs: int, window: int, rows: int, seed: int, device: str) -> Row:
    """``llhd predict`` on a clean CSV file, and the part of it that is not prediction."""
    f, space, _ = FUNCTIONS["shekel"]
    plan = llhd.repeated_design(runs, space, window=window, seed=seed)
    predict, spent = Model.predict, []

    def counted(*args: Any, **options: Any) -> Any:
        result, seconds = timed(lambda: predict(*args, **options))
        spent.append(seconds)
        return result

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        model, queries, out = (str(Path(folder, name)) for name in ("m.llhd", "q.csv", "p.csv"))
        WindowGP(plan).fit(f(plan.points())).save(model)
        write_table(
            queries, plan.space.names, [list(uniform_queries(space, rows, seed, "cpu").numpy().T)]
        )
        loading = timed(lambda: WindowGP.load(model, device=device))[1]
        with mock.patch.object(Model, "predict", counted):
            code, total = timed(
                lambda: main(["predict", model, queries, "-o", out, "--device", device])
            )
    if code:
        raise RuntimeError("llhd predict failed")
    rest = total - loading - sum(spent)
    return {"total s": total, "model s": loading, "prediction s": sum(spent), "files s": rest}


def small_plans(sizes: list[int], dimensions: list[int], seeds: list[int], device: str) -> Row:
    """``auto_design`` against SciPy's ``random-cd``, in the worst of all cases."""
    from scipy.spatial.distance import pdist
    from scipy.stats import qmc

    ratios, correlations, times = [], [], []
    for n, d, seed in ((n, d, seed) for n in sizes for d in dimensions for seed in seeds):
        plan, seconds = timed(partial(llhd.auto_design, n, d, seed=seed))
        x = plan.points().numpy()
        theirs = qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(n)
        ratios.append(pdist(x).min() / pdist(theirs).min())
        correlations.append(np.abs(np.corrcoef(x.T) - np.eye(d)).max())
        times.append(seconds)
    return {
        "distance ÷ SciPy's, least": min(ratios),
        "median": np.median(ratios),
        "largest correlation": max(correlations),
        "longest s": max(times),
    }
