"""Fitting, freezing, predicting and calibrating."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

import llhd
from llhd._common.checks import CPU
from llhd._ops.cell_sum import operation as cell_sum
from llhd.gp import Emulator, WindowGP
from llhd.gp.base import fitted_state
from llhd.gp.frozen.copying import copy_sums

from ...calibration import samplers
from ...cases import rmse, uniform_queries
from ...functions import FUNCTIONS
from ...measure import multiply_adds, timed
from ...records import Row
from ..emulator_peers import gpytorch_exact
from . import peers
from .ceilings import kernel_entries, uploaded_bytes
from .timing import Setup, Tasks, warm

SHEKEL, SPACE, _ = FUNCTIONS["shekel"]


def _plan(setup: Setup) -> llhd.RepeatedDesign:
    runs, window = setup.size((320, 40), (8000, 500))
    return llhd.repeated_design(runs, SPACE, window=window, seed=setup.seed)


def _factor_share(runs: int, seconds: float, device: torch.device) -> float:
    """The time that one Cholesky factor of all runs needs at the ceiling, as a share."""
    return runs**3 / 6 / multiply_adds(torch.float64, device) / seconds


def fit(setup: Setup) -> Tasks:
    plan = _plan(setup)
    y = SHEKEL(plan.points())
    x = uniform_queries(SPACE, setup.size(100, 50_000), setup.seed, str(setup.device))
    gp, one = setup.times(lambda device: Emulator(SPACE, device=device).fit(plan, y), len(plan))
    one["error"] = rmse(gp.predict(x), SHEKEL(x))
    one["share of ceiling"] = _factor_share(len(plan), one["warm s"], setup.device)
    if setup.peers:
        job = partial(gpytorch_exact, plan.points(unit=True), y, str(setup.device))
        predict, one["peer s"] = timed(job)
        few = x[:10_000]
        theirs = rmse(predict(plan.space.to_unit(few), False), SHEKEL(few))
        one["error ÷ peer's"] = rmse(gp.predict(few), SHEKEL(few)) / theirs
    yield "fit", one

    figures = setup.once(partial(gp.freeze, progress=False), len(plan))[1]
    yield "freezing", figures | {"÷ fit": figures["warm s"] / one["warm s"]}
    if setup.on_gpu or setup.smoke:
        outputs = torch.stack(
            [SHEKEL(plan.points().roll(k, 1) * (1 - k / 50)) for k in range(8)], 1
        )
        figures = setup.once(lambda: gp.fit(plan, outputs), len(plan))[1]
        yield "fit of eight outputs", figures | {"÷ one": figures["warm s"] / one["warm s"]}


def large_fits(setup: Setup) -> Tasks:
    """Two cores would need minutes for these, so they run on a GPU alone."""
    if not (setup.on_gpu or setup.smoke):
        return

    def fitted(runs: int) -> Emulator:
        x = uniform_queries(SPACE, runs, setup.seed + 1, str(setup.device))
        return Emulator(SPACE, device=setup.device).fit(x, SHEKEL(x))

    fitted(320)  # This warms the process.
    x = uniform_queries(SPACE, setup.size(100, 50_000), setup.seed, str(setup.device))
    for name, runs in (("exact fit", 40_000), ("scattered fit", 10**6)):
        runs = setup.size(320, runs)
        gp, figures = setup.once(partial(fitted, runs), runs)
        exact = fitted_state(gp).predictor.exact
        if exact:
            figures["share of ceiling"] = _factor_share(runs, figures["warm s"], setup.device)
        yield name, figures | {"error": rmse(gp.predict(x), SHEKEL(x)), "is exact": exact}


def _prediction(setup: Setup, model: Any, x: Tensor, cpu_queries: int) -> Row:
    """With the std. The CPU's time is scaled up from fewer queries, on which both must agree."""
    few = x[:cpu_queries].cpu()
    host = copy.deepcopy(model).cpu() if setup.on_gpu else model
    job = lambda device: model.predict(x, True) if device == x.device else host.predict(few, True)
    (mean, _), figures = setup.times(job, len(x), len(few) / len(x))
    expected, std = host.predict(few[:1000].clone().requires_grad_(), True)
    gaps = (mean[: len(std)].cpu() - expected) / std
    figures["gap to the reference ÷ std"] = float(gaps.detach().square().mean().sqrt())
    return figures | {"queries a second": len(x) / figures["warm s"]}


def predict(setup: Setup) -> Tasks:
    plan, device = _plan(setup), setup.device
    y = SHEKEL(plan.points())
    x = uniform_queries(SPACE, setup.size(100, 2 * 10**6, 3 * 10**7), setup.seed, str(device))
    some = x[: setup.size(100, 10**5, 10**6)]
    rate = partial(kernel_entries, plan.d, device=device)

    windows = WindowGP(plan, device=device).fit(y)
    figures = _prediction(setup, windows, some, 10**5)
    # A std solves with a triangular factor of the window.
    least = len(some) * plan.window**2 / 2 / multiply_adds(torch.float64, device)
    figures["share of ceiling"] = least / figures["warm s"]
    if setup.peers:
        few = some[: setup.size(4, 50, 1000)]
        figures["peer s"] = warm(peers.batch_of_windows(windows, few)) * len(some) / len(few)
    yield "WindowGP with std", figures

    gp = Emulator(SPACE, device=device).fit(plan, y)
    figures = _prediction(setup, gp, some, 50_000)
    least = len(some) * gp.layer.windows.m**2 / 2 / multiply_adds(torch.float64, device)
    least += len(some) * len(plan) / rate(torch.float64)
    figures["share of ceiling"] = least / figures["warm s"]
    if setup.peers and (setup.on_gpu or setup.smoke):
        love, few = gpytorch_exact(plan.points(unit=True), y, str(device)), some[:50_000]
        seconds = warm(lambda: love(plan.space.to_unit(few), True))
        figures["peer s"] = seconds * len(some) / len(few)
    yield "Emulator with std", figures

    frozen = gp.freeze(progress=False)
    figures = _prediction(setup, frozen, x, 2 * 10**6)
    dtype = torch.float32 if frozen.report.precision == ("float32",) else torch.float64
    figures["share of ceiling"] = (
        figures["queries a second"] * frozen.report.centres[0] / rate(dtype)
    )
    if setup.peers:
        figures["peer s"] = warm(peers.mlp(x))
    yield "frozen with std", figures

    n = setup.size(1000, 10**7, 10**10)
    llhd.propagate(frozen, 1000)  # This warms the process.
    yield "propagate", setup.once(lambda: llhd.propagate(frozen, n, below=-3, seed=0), n)[1]
    if setup.on_gpu:
        pinned = x.cpu().pin_memory()
        figures = setup.times(lambda _: frozen.predict(pinned, True)[0].shape, len(x), 0)[1]
        share = pinned.nbytes / figures["warm s"] / uploaded_bytes(device)
        yield "frozen, from the host", figures | {"share of ceiling": share}
    yield "whole sum", _whole_sum(setup, plan.space.to_unit(some))


def _whole_sum(setup: Setup, unit: Tensor) -> Row:
    """The sum of a frozen model that could not be shortened, in float32."""
    x = uniform_queries(SPACE, setup.size(320, 4000), setup.seed + 1, "cpu")
    gp = Emulator(SPACE, "rbf", device=setup.device).fit(x, SHEKEL(x)).to(CPU)
    kernel_sum = copy_sums(fitted_state(gp), 0, 128)[0].in_precision(torch.float32).to(setup.device)
    figures = setup.times(lambda _: cell_sum.evaluate(kernel_sum, unit), len(unit), 0)[1]
    entries = len(unit) * len(x) / figures["warm s"]
    return figures | {"share of ceiling": entries / kernel_entries(4, torch.float32, setup.device)}


def calibration(setup: Setup) -> Tasks:
    """Its times are those of a thousand effective draws, in ten parameters."""
    d = setup.size(2, 10)
    seconds = lambda device: (
        1000 / samplers.speed(d, "llhd", setup.seed, device)["effective draws a second"]
    )
    figures = {"size": d, "warm s": seconds(str(setup.device)), "on a GPU": setup.on_gpu}
    yield "calibration", figures | ({"CPU s": seconds("cpu")} if setup.on_gpu else {})
