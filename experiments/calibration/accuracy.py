"""Posteriors beside exact ones, and how often their intervals hold the truth."""

from __future__ import annotations

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import llhd
from llhd import pinn
from llhd.calibration import CalibrationWarning, Posterior
from llhd.calibration.posterior import record_of

from ..measure import timed
from ..records import Row
from .curves import CURVES, as_data, runs_for

#: posteriordb's means for the lynx and the hare, and the 80% intervals of Stan's case study.
MEANS = {"alpha": 0.5469, "beta": 0.02775, "gamma": 0.8001, "delta": 0.02409, "H0": 34.04}
MEANS |= {"L0": 5.936, "noise_hare": 0.248, "noise_lynx": 0.251}
INTERVALS = {"alpha": (0.47, 0.63), "beta": (0.023, 0.033), "gamma": (0.69, 0.91)}
INTERVALS |= {"delta": (0.020, 0.029)}


def quietly(model: Any, data: Any, **options: Any) -> Posterior:
    """Its warnings stay in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        return llhd.calibrate(model, data, progress=False, **options)


def table_of(posterior: Posterior, names: Any) -> Tensor:
    return torch.stack([posterior.samples[name] for name in names], 1).cpu()


def family(name: str) -> pinn.Problem:
    """The equation of which that curve is the solution."""
    equations = {
        "growth": (lambda u, t, r, K: u.d("t") - r * u.value * (1 - u.value / K), 0.1),
        "dose": (lambda u, t, up, loss: u.d("t") + loss * u.value - up * (-up * t).exp(), 0.0),
    }
    residual, start = equations[name]
    ranges = CURVES[name].ranges
    initial = pinn.Condition({"t": 0}, lambda u, *inputs: u.value - start)
    return pinn.Problem(
        {"t": (0, 1)} | ranges, residual, [initial], fields="y", parameters=[*ranges]
    )


def _model(name: str, layout: str, quality: str, seed: int, device: str) -> Any:
    if layout != "family":
        return CURVES[name].emulator(layout, runs_for(name, layout, quality), seed, device).freeze()
    effort: Any = {"tolerance": 1e-4} if quality == "good" else {"steps": 10, "n": 233}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pinn.TrainingWarning)
        return pinn.solve(family(name), seed=seed, device=device, progress=False, **effort)


def against_grid(name: str, layout: str, sets: int, seed: int, device: str) -> Row:
    curve = CURVES[name]
    model = _model(name, layout, "good", seed, device)
    rng = np.random.default_rng(seed)
    gaps, widths, times = [], [], []
    for _ in range(sets):
        y = curve.measured(rng, 0.05)[1]
        mean, std = curve.exact_moments(y)
        options = {"noise": curve.noise, "seed": rng}
        posterior, seconds = timed(partial(quietly, model, as_data(layout, y), **options))
        draws = table_of(posterior, curve.ranges)
        gaps += ((draws.mean(0) - mean) / std).abs().tolist()
        widths += (draws.std(0) / std).tolist()
        times.append(seconds)
    return {
        "worst mean, in stds": max(gaps),
        "least width": min(widths),
        "most width": max(widths),
        "s": float(np.median(times)),
    }


def coverage(name: str, layout: str, quality: str, sets: int, seed: int, device: str) -> Row:
    """Of the central 90% intervals, for data sets that are drawn from the prior."""
    curve = CURVES[name]
    model = _model(name, layout, quality, seed, device)
    rng = np.random.default_rng(seed)
    held, errors, warned = [], [], []
    for _ in range(sets):
        truth, y = curve.measured(rng)
        options = {"noise": curve.noise, "seed": rng, "effort": 0.25, "draws": 1500}
        posterior = quietly(model, as_data(layout, y), **options)
        rank = (table_of(posterior, curve.ranges) < truth).double().mean(0)
        held.append(((rank - 0.5).abs() < 0.45).double())
        errors.append(record_of(posterior).verdict.model_error)
        warned.append(any("no setting fits" in text for text in posterior.warnings))
    shares = torch.stack(held).mean(0)
    return {
        "intervals hold": float(shares.mean()),
        "the worst parameter's": float(shares.min()),
        "error ÷ noise": float(np.median(errors)),
        "said not to fit": float(np.mean(warned)),
    }


def two_modes(seeds: list[int], device: str) -> Row:
    """y = a² on one side and 9a² on the other, so the modes have the weights ¾ and ¼."""
    space = {"a": (-1, 1), "b": (0, 1)}
    x = llhd.auto_design(200, space, seed=seeds[0]).points()
    y = {"y": torch.where(x[:, 0] > 0, 1, 9) * x[:, 0] ** 2, "z": x[:, 1].exp()}
    model = llhd.gp.Emulator(space, device=device).fit(x, y)
    found = [quietly(model, {"y": 0.5, "z": 1.4}, noise=0.01, seed=seed) for seed in seeds]
    weights = [float((own.samples["a"] > 0).double().mean()) for own in found]
    return {"worst error in a weight": max(abs(weight - 0.75) for weight in weights)}


def lotka_volterra(
    alpha: Tensor, beta: Tensor, gamma: Tensor, delta: Tensor, H0: Tensor, L0: Tensor
) -> dict[str, Tensor]:
    """In 21 years, by Runge–Kutta steps of a quarter on the logarithms."""
    growth = torch.stack([alpha, -gamma])
    meeting = torch.stack([-beta, delta])
    rate = lambda logs: growth + meeting * logs.flip(0).exp()
    states = [torch.stack([H0, L0]).log()]
    for _ in range(80):
        first = rate(states[-1])
        second = rate(states[-1] + first / 8)
        third = rate(states[-1] + second / 8)
        fourth = rate(states[-1] + third / 4)
        states.append(states[-1] + (first + 2 * second + 2 * third + fourth) / 24)
    hare, lynx = torch.stack(states[::4], 2).exp()
    return {"hare": hare, "lynx": lynx}


def lynx_and_hare(folder: str, seed: int, device: str) -> Row:
    data = np.genfromtxt(Path(folder) / "lynx_hare.csv", delimiter=",", names=True)
    prior = dict.fromkeys(("alpha", "gamma"), stats.truncnorm(-2, math.inf, 1, 0.5))
    prior |= dict.fromkeys(("beta", "delta"), stats.truncnorm(-1, math.inf, 0.05, 0.05))
    prior |= dict.fromkeys(("H0", "L0"), stats.lognorm(1, scale=10))
    options = {"noise": stats.lognorm(1, scale=math.exp(-1)), "noise_model": "lognormal"}
    options |= {"prior": prior, "seed": seed, "device": device}
    posterior, seconds = timed(lambda: quietly(lotka_volterra, data, **options))
    draws = {name: values.cpu().numpy() for name, values in posterior.samples.items()}
    ends = [
        abs(np.quantile(draws[n], [0.1, 0.9]) - e) / draws[n].std() for n, e in INTERVALS.items()
    ]
    return {
        "worst mean, in stds": max(
            abs(draws[n].mean() - m) / draws[n].std() for n, m in MEANS.items()
        ),
        "worst end of an interval, in stds": float(np.max(ends)),
        "s": seconds,
    }
