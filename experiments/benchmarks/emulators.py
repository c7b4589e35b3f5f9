"""Measurements of the emulator."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch

import llhd
from llhd.gp import Emulator, WindowGP
from llhd.gp.hyperparameters.composite_likelihood import Fit

from ..cases import rmse, uniform_queries
from ..functions import FUNCTIONS
from ..measure import timed
from ..rivals.local import closest, predict_locally
from .emulator_peers import PEERS

Metrics = dict[str, Any]


def _fitted(name: str, runs: int, window: int, seed: int, device: str) -> tuple[Any, float]:
    """``WindowGP`` or, for a window of 0, ``Emulator`` on ``auto_design``."""
    f, space, _ = FUNCTIONS[name]
    if not window:
        auto = llhd.auto_design(runs, space, seed=seed)
        values = f(auto.points(device=device))
        return timed(lambda: Emulator(space, device=device).fit(auto, values))
    plan = llhd.repeated_design(runs, space, window=window, seed=seed)
    y = f(plan.points(device=device))
    return timed(lambda: WindowGP(plan, device=device).fit(y))


def accuracy(
    name: str, runs: int, window: int, tests: int, seeds: list[int], device: str
) -> Metrics:
    f, space, _ = FUNCTIONS[name]
    found = []
    for seed in seeds:
        model, seconds = _fitted(name, runs, window, seed, device)
        x = uniform_queries(space, tests, seed, device)
        mean, std = model.predict(x, True)
        found.append(
            [rmse(mean, f(x)), float(((mean - f(x)).abs() <= 1.96 * std).double().mean()), seconds]
        )
    errors, coverage, times = np.array(found).T
    return {
        "median RMSE": np.median(errors),
        "best": errors.min(),
        "worst": errors.max(),
        "coverage, least": coverage.min(),
        "coverage, most": coverage.max(),
        "fit s": np.median(times),
    }


def borehole(runs: int, window: int, queries: int, seed: int, device: str) -> Metrics:
    """Beside the same kernel on each query's nearest runs, which takes 2,000 of the queries."""
    f, space, _ = FUNCTIONS["borehole"]
    model, fit_seconds = _fitted("borehole", runs, window, seed, device)
    x = uniform_queries(space, queries, seed, device)
    mean, seconds = timed(lambda: model.predict(x))
    few, points = x[:2000], model.plan.points(unit=True, device=device)
    local, y = model.local_model(x[0]), f(model.plan.points(device=device))
    rows = partial(closest, points, count=window)
    fit, unit = Fit(local.kernel, local.nugget, 0.0), model.plan.space.to_unit(few)
    nearest, nearest_seconds = timed(lambda: predict_locally(fit, points, y, unit, rows))
    return {
        "RMSE": rmse(mean, f(x)),
        "nearest ÷ ours": rmse(nearest, f(few)) / rmse(mean[: len(few)], f(few)),
        "fit s": fit_seconds,
        "means s": seconds,
        "nearest s": nearest_seconds * queries / len(few),
    }


def large(runs: int, queries: int, window: int, seed: int, device: str) -> Metrics:
    f, space, _ = FUNCTIONS["ackley"]
    model, fit_seconds = _fitted("ackley", runs, window, seed, device)
    x = uniform_queries(space, queries, seed, device)
    model.predict(x[: 10**5])  # the fused kernel loads once per process
    mean, seconds = timed(lambda: model.predict(x))
    return {
        "runs": runs,
        "queries": queries,
        "RMSE": rmse(mean, torch.cat([f(part) for part in x.split(2**18)])),
        "fit s": fit_seconds,
        "means s": seconds,
        "with std s": timed(lambda: model.predict(x, True))[1],
    }


def shekel(
    who: str, runs: int, window: int, queries: int, tests: int, seed: int, device: str
) -> Metrics:
    """All share the runs and the first ``tests`` queries. The peers are timed on those alone."""
    f, space, _ = FUNCTIONS["shekel"]
    x = uniform_queries(space, queries, seed, device)
    true = f(x[:tests])
    if who in PEERS:
        plan = llhd.repeated_design(runs, space, window=window, seed=seed)
        predict, fit_seconds = timed(
            lambda: PEERS[who](plan.points(unit=True), f(plan.points()), device)
        )
        x = plan.space.to_unit(x[:tests])
    elif who in ("Emulator", "frozen"):
        plan = llhd.repeated_design(runs, space, window=window, seed=seed)
        y = f(plan.points(device=device))
        model, fit_seconds = timed(lambda: Emulator(space, device=device).fit(plan, y))
        if who == "frozen":
            frozen, freeze_seconds = timed(model.freeze)
            fit_seconds += freeze_seconds
        predict = frozen.predict if who == "frozen" else model.predict
    else:
        _fitted("shekel", 2 * window, window, seed, device)
        model, fit_seconds = _fitted("shekel", runs, window, seed, device)
        predict = model.predict
    x = x[: 2 * tests] if who == "Emulator" else x
    mean, first = timed(lambda: predict(x, False))
    # The machine's own rates are timed in turn with ours, so that both see the same load.
    found = []
    for _ in range(3 if who != "GPyTorch exact" else 1):
        times = [timed(partial(predict, x, std))[1] / len(x) for std in (False, True)]
        found.append([*times, *_machine_limits(window, device)])
    means, both, exp_seconds, product_seconds = np.min(found, 0)
    metrics = {
        "RMSE": rmse(torch.as_tensor(mean[:tests], device=device), true),
        "fit s": fit_seconds,
        "µs per mean": means * 1e6,
        "µs with std": both * 1e6,
    }
    if who == "MuyGPyS, fast mean":
        del metrics["µs with std"]
    if who != "WindowGP":
        return metrics
    return metrics | {
        "first call s": first,
        "means ÷ exp": means / (window * exp_seconds),
        "std, share of matmul rate": window**2 * product_seconds / both,
    }


def shekel_medians(seeds: list[int], **options: Any) -> Metrics:
    trials = [shekel(seed=seed, **options) for seed in seeds]
    return {name: np.median([trial[name] for trial in trials]) for name in trials[0]}


def _machine_limits(m: int, device: str) -> tuple[float, float]:
    """Seconds per entry of an in-cache float64 exp, and per operation of a large product."""
    entries = 2**16 if device == "cpu" else 2**24
    block = torch.linspace(-3, 0, entries, dtype=torch.float64, device=device)
    out, square = torch.empty_like(block), block.new_ones(4 * m, 4 * m)
    exp = timed(lambda: [torch.exp(block, out=out) for _ in range(4000)])[1] / (4000 * entries)
    product = timed(lambda: [(square @ square).shape for _ in range(8)])[1]
    return exp, product / (8 * 2 * len(square) ** 3)
