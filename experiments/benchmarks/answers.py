"""What an emulator is asked: sensitivities, further runs, and whole series."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import llhd
from llhd.gp import Emulator

from ..cases import rmse, uniform_queries
from ..functions import FUNCTIONS, ISHIGAMI, ishigami
from ..measure import timed
from ..records import Row
from ..series import SERIES
from .simulators import simulator


def _two_wells(x: Tensor) -> Tensor:
    wells = x.new_tensor([[0.25, 0.6, 0.7], [0.7, 0.3, 0.4]])
    return torch.exp(-torch.cdist(x, wells) / 0.08).sum(1) - 0.2 * x[:, 0]


PEAKED: dict[str, tuple[Callable[[Tensor], Tensor], Any]] = {
    "shekel": FUNCTIONS["shekel"][:2],
    "ackley": FUNCTIONS["ackley"][:2],
    "two cusps": (_two_wells, 3),
    "narrow peak": (lambda x: (1 / (1 + 400 * (x - 0.37) ** 2)).prod(1), 3),
}


def named_simulator(name: str) -> tuple[Callable[[Tensor], Tensor], llhd.Space]:
    own = {key: item[:2] for key, item in FUNCTIONS.items()} | PEAKED
    own |= {"ishigami": (ishigami, [(-math.pi, math.pi)] * 3)}
    f, space = own[name] if name in own else simulator(name)[:2]
    return f, llhd.Space.of(space)


def _fitted(
    f: Callable[[Tensor], Tensor], space: Any, runs: int, seed: int, device: str
) -> Emulator:
    plan = llhd.auto_design(runs, space, seed=seed)
    return Emulator(space, device=device).fit(plan, f(plan.points(device=device)))


def sensitivity(name: str, runs: int, seeds: list[int], device: str) -> Row:
    """Against SciPy's indices of the simulator itself, from 2¹⁷ points and from as many runs."""
    f, space = named_simulator(name)

    def by_scipy(n: int, seed: int) -> np.ndarray:
        call = lambda u: f(space.from_unit(torch.tensor(u.T))).numpy()
        found = stats.sobol_indices(func=call, n=n, dists=[stats.uniform()] * space.d, rng=seed)
        return np.stack([found.first_order, found.total_order])

    true = np.array(ISHIGAMI) if name == "ishigami" else by_scipy(2**17, 0)
    equal, found = 2 ** math.ceil(math.log2(runs / (space.d + 2))), []
    for seed in seeds:
        ours, seconds = timed(_fitted(f, space, runs, seed, device).sensitivity)
        error = np.abs(torch.stack([ours.first, ours.total]).cpu().numpy() - true).max()
        low, high = torch.stack([ours.first_interval, ours.total_interval], 1).cpu().numpy()
        slack = 1e-12 if name == "ishigami" else 5e-4  # the reference's own error
        held = ((low - slack <= true) & (true <= high + slack)).mean()
        theirs = np.abs(by_scipy(equal, seed) - true).max()
        found.append([error, theirs, (high - low).max(), seconds, held])
    names = "largest error", "SciPy's from as many runs", "widest interval", "s"
    medians = dict(zip(names, np.median(found, 0), strict=False))
    return medians | {"intervals that hold": np.mean(found, 0)[-1]}


def suggestion(name: str, runs: int, tests: int, seeds: list[int], device: str) -> Row:
    """Half the runs by plan and half by one suggestion, against all by plan."""
    f, space = named_simulator(name)
    found = []
    for seed in seeds:
        x, model = (
            uniform_queries(space, tests, seed, device),
            _fitted(f, space, runs // 2, seed, device),
        )
        more, seconds = timed(partial(model.suggest, runs // 2))
        mean, std = model.add(more, f(more)).predict(x, True)
        ratio = rmse(mean, f(x)) / rmse(_fitted(f, space, runs, seed, device).predict(x), f(x))
        found.append([ratio, seconds, float(((mean - f(x)).abs() <= 1.96 * std).double().mean())])
    ratios, times, coverages = np.transpose(found)
    metrics = {"RMSE ratio": np.median(ratios), "worst": ratios.max(), "s": np.median(times)}
    return metrics | {"least coverage": coverages.min()}


def series(
    name: str, runs: int, outputs: int, alone: int, tests: int, seed: int, device: str
) -> Row:
    """All outputs in one fit, against so many of them ``alone``, in a fit each."""
    case = SERIES[name]
    plan, x = (
        llhd.auto_design(runs, case.d, seed=seed),
        uniform_queries(case.d, tests, seed, device),
    )
    y, true = case(plan.points(device=device), outputs), case(x, outputs)
    some = torch.linspace(0, outputs, 2 * alone + 1)[1::2].long().tolist()
    fit = lambda values, share: Emulator(case.d, share=share, device=device).fit(plan, values)
    one = fit(y[:, some[0]], False)
    one.predict(x, True)  # the threads and the fused kernel start once per process
    apart, apart_seconds = timed(lambda: fit(y[:, some], False))
    shared, seconds = timed(lambda: fit(y, True))
    (mean, std), predicting = timed(lambda: shared.predict(x, True))
    ours, theirs = (
        (mean - true)[:, some].norm(dim=0),
        (apart.predict(x) - true[:, some]).norm(dim=0),
    )
    coverage = ((mean - true).abs() <= 1.96 * std).double().mean(0)
    return {
        "fit ÷ one output's": seconds / (apart_seconds / alone),
        "prediction ÷ one output's": predicting / timed(lambda: one.predict(x, True))[1],
        "RMSE ratio": ours.norm() / theirs.norm(),
        "median output's": (ours / theirs).median(),
        "coverage": coverage.mean(),
        "least": coverage.min(),
    }
