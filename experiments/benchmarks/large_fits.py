"""Fits beyond the size of an exact GP: rough outputs, many outputs, and runs that are added."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from llhd.gp import Emulator

from ..cases import rmse, uniform_queries
from ..measure import timed
from ..records import Row

#: Each with its number of inputs. Only the first was seen in tuning.
ROUGH: dict[str, tuple[Callable[..., Tensor], int]] = {
    "ripples and a front": (
        lambda a, b, c: (30 * a * b).sin() / c.exp() + (20 * (c - a)).tanh(),
        3,
    ),
    "a curved front": (lambda a, b, c: (25 * (a * a + b * b + c / 2 - 0.8)).tanh() + a * c, 3),
    "a chirp": (lambda a, b: (90 * (a * a + b * b) / 2).sin() * (1 + a), 2),
    "ripples in four inputs": (lambda a, b, c, d: (14 * (a + b * c)).cos() * (5 * d * a).sin(), 4),
}


def rough(name: str, runs: int, tests: int, seed: int, device: str) -> Row:
    """From independent uniform points."""
    f, d = ROUGH[name]
    points, x = (uniform_queries(d, n, seed + k, device) for k, n in enumerate((runs, tests)))
    gp, seconds = timed(lambda: Emulator(d, device=device).fit(points, f(*points.T)))
    true = f(*x.T)
    mean, std = gp.predict(x, True)
    return {
        "RMSE": rmse(mean, true),
        "median error": float((mean - true).abs().median()),
        "fit s": seconds,
        "coverage": float(((mean - true).abs() <= 1.96 * std).double().mean()),
    }


def _related(x: Tensor) -> Tensor:
    """A dozen positive outputs with one soft kink, as the species of an equilibrium have."""
    k = torch.linspace(-1, 1, 12, dtype=x.dtype, device=x.device)
    a, b, c = x[:, :, None].unbind(1)
    kink = torch.nn.functional.softplus(a + 0.3 * b * c - 0.6, beta=25)
    return (5 * (k * kink + (5 * k).sin() * b + (7 * k).cos() * c)).exp()


def dozen(runs: int, tests: int, seed: int, device: str) -> Row:
    points, x = (uniform_queries(3, n, seed + k, device) for k, n in enumerate((runs, tests)))
    gp, seconds = timed(lambda: Emulator(3, device=device).fit(points, _related(points)))
    true = _related(x)
    errors = (gp.predict(x) - true).square().mean(0).sqrt() / true.std(0)
    return {"median RMSE": float(errors.median()), "worst": float(errors.max()), "fit s": seconds}


def adding(runs: int, tests: int, seed: int, device: str) -> Row:
    """Ten more runs, beside the fit of the others."""
    f = lambda x: (4 * x[:, 0] * x[:, 1]).sin() + (x[:, 2] - x[:, 3] * x[:, 4]).exp()
    points, more, x = (
        uniform_queries(5, n, seed + k, device) for k, n in enumerate((runs, 10, tests))
    )
    Emulator(5, device=device).fit(points[:30], f(points[:30]))  # This warms the process.
    gp, seconds = timed(lambda: Emulator(5, device=device).fit(points, f(points)))
    found = {"fit s": seconds}
    for name, optimize in (("add", True), ("without a search", False)):
        grown, own = timed(partial(copy.deepcopy(gp).add, more, f(more), optimize=optimize))
        error = rmse(grown.predict(x), f(x))
        found[f"{name} ÷ fit"] = own / seconds
        found[f"{name}: RMSE ÷ before"] = error / rmse(gp.predict(x), f(x))
        found[f"{name}: claimed ÷ true"] = float(grown.accuracy().rmse) / error
    return found
