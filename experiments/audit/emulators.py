"""Random simulators, run in the untidy ways in which people run them."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator
from scipy.special import expit

import llhd
from llhd.gp import Emulator
from llhd.gp.validation.assessment import CAUTION

from .outcome import Outcome, listening

#: From points ``(n, d)`` of the unit cube to values.
Simulator = Callable[[ndarray], ndarray]
TESTS = 3000
#: An RMSE under this share of the spread is a good result.
ACCURATE = 0.05
#: The layouts that fill only a part of the box.
PARTIAL = ("clumped", "thin", "tied")


def simulator(rng: Generator, d: int) -> Simulator:
    """Genz's families, and three forms that are common in engineering."""
    centre = rng.uniform(0.15, 0.85, d)
    weights = rng.dirichlet(np.ones(d)) * rng.uniform(2, 5)
    pairs = rng.normal(size=(d, d)) * (rng.random((d, d)) < 0.4)
    powers = rng.choice([-2, -1, 0.5, 1, 2, 4], d)
    families: list[Simulator] = [
        lambda x: np.cos(6 * centre[0] + 1.5 * x @ weights),
        lambda x: 1 / (1 + (2 * weights * (x - centre)) ** 2).prod(1),
        lambda x: (1 + x @ weights / 2) ** -3.0,
        lambda x: np.exp(-((weights * (x - centre)) ** 2).sum(1)),
        lambda x: np.exp(-abs(x - centre) @ weights),
        lambda x: np.sin(4 * x + 6 * centre) @ weights + ((x @ pairs) * x).sum(1),
        lambda x: ((0.3 + x) ** powers).prod(1),
        lambda x: np.tanh((x - centre) @ weights * 2) + x[:, 0],
    ]
    return families[rng.integers(len(families))]


def scattered(rng: Generator, n: int, d: int) -> ndarray:
    if rng.random() < 0.5:
        return rng.random((n, d))
    return llhd.auto_design(n, d, seed=rng).points().numpy()


def clumped(rng: Generator, n: int, d: int) -> ndarray:
    form = rng.integers(4)
    if form == 0:  # dense in the middle, or towards a corner
        return rng.beta(rng.uniform(1, 4), rng.uniform(1, 4), (n, d))
    if form == 1:  # in a part of the box
        width = rng.uniform(0.4, 1, d)
        return rng.random(d) * (1 - width) + width * rng.random((n, d))
    if form == 2:  # around a few settings
        centres = rng.uniform(0.05, 0.95, (rng.integers(5, 30), d))
        return (rng.choice(centres, n) + 0.02 * rng.normal(size=(n, d))).clip(0, 1)
    best = rng.uniform(0.2, 0.8, d)  # an optimiser's trace
    return best + (rng.random((n, d)) - best) * np.geomspace(1, 1e-3, n)[:, None]


def thin(rng: Generator, n: int, d: int) -> ndarray:
    form = rng.integers(4)
    if form == 0:  # one input at a time
        x = np.tile(rng.uniform(0.3, 0.7, d), (n, 1))
        x[np.arange(n), np.arange(n) % d] = rng.random(n)
        return x
    if form == 1:  # an input left at its default
        x = rng.random((n, d))
        x[:, rng.integers(d)] = rng.random()
        return x
    if form == 2:  # a full factorial
        levels = np.linspace(0, 1, max(2, round(n ** (1 / d))))
        return np.array(list(itertools.product(levels, repeat=d)))
    steps = rng.integers(8, 25)  # a long table, with time as the last input
    settings = np.repeat(rng.random((max(10, n // 8), d - 1)), steps, 0)
    return np.c_[settings, np.resize(np.linspace(0, 1, steps), len(settings))]


def tied(rng: Generator, n: int, d: int) -> ndarray:
    x = rng.random((n, d))
    derived = [x[:, :-1].mean(1), x[:, 0] * x[:, -2], x[:, 0]][rng.integers(3)]
    freedom = rng.choice([0, 0.05, 0.4])
    x[:, -1] = (1 - freedom) * derived + freedom * x[:, -1]
    return x


def replicated(rng: Generator, n: int, d: int) -> ndarray:
    return np.repeat(scattered(rng, max(8 * d, n // 4), d), rng.choice([3, 10, 40]), 0)


LAYOUTS = {
    "clumped": clumped,
    "thin": thin,
    "tied": tied,
    "replicated": replicated,
    "noisy": scattered,
    "failed": scattered,
    "scattered": scattered,
    "nested": scattered,
    "counted": replicated,
}


def with_noise(rng: Generator, mean: ndarray, spread: float, form: int, size: float) -> ndarray:
    """Noise of mean zero: additive, or for a positive output lognormal or gamma."""
    if form == 0:
        return mean + size * spread * rng.normal(size=len(mean))
    if form == 1:
        return mean * rng.lognormal(-(size**2) / 2, size, len(mean))
    return mean * rng.gamma(size**-2, size**2, len(mean))


def odd_units(rng: Generator, d: int) -> llhd.Space:
    axes: list[object] = []
    for size in 10 ** rng.uniform(-9, 9, d):
        low = size * rng.choice([-1, 0, 1, 300])
        logarithmic = rng.random() < 0.2
        axes.append(llhd.Log(size, 1e3 * size) if logarithmic else (low, low + size))
    return llhd.Space.of(axes)


def case(kind: str, seed: int, device: str = "cpu") -> Outcome:
    rng = np.random.default_rng([seed, list(LAYOUTS).index(kind)])
    d, n = int(rng.integers(2, 7)), round(10 ** rng.uniform(1.7, 2.7))
    f, space = simulator(rng, d), odd_units(rng, d)
    runs, tests = LAYOUTS[kind](rng, n, d), rng.random((TESTS, d))
    y = f(runs)
    if kind == "failed":  # here and there, and beyond a limit, where nobody asks for an answer
        limit = rng.uniform(1.3, 2)
        y[(runs[:, 0] + runs[:, 1] > limit) | (rng.random(len(y)) < 0.1)] = np.nan
        tests = tests[tests[:, 0] + tests[:, 1] <= limit]
    response = new = f(tests)
    if kind in ("noisy", "replicated"):
        form = int(rng.integers(3)) if min(y.min(), response.min()) > 0 else 0
        noise = response.std(), form, 10 ** rng.uniform(-2, 0)
        y, new = (with_noise(rng, values, *noise) for values in (y, response))

    if kind == "counted":  # the share of some trials that succeed, often none or all
        trials, steepness = rng.integers(20, 200), rng.uniform(2, 6) / response.std()
        chances = [expit(steepness * (own - np.median(response))) for own in (y, response)]
        y, new = (rng.binomial(trials, chance) / trials for chance in chances)
        response = chances[1]

    unit = 10 ** rng.uniform(-12, 12)
    coarse = None
    if kind == "nested":  # a few of a cheap simulator's runs are made again with the fine one
        cheap = rng.uniform(0.5, 1.5) * y + 0.3 * response.std() * runs[:, 0]
        coarse = space.table(torch.from_numpy(runs)), unit * cheap
        runs, y = runs[: max(12, n // 6)], y[: max(12, n // 6)]
    x, queries = (space.table(torch.from_numpy(part)) for part in (runs, tests))
    with listening() as said:
        gp = Emulator(space, seed=seed, device=device).fit(x, unit * y, coarse=coarse)
        claimed = float(gp.accuracy().rmse) / unit
        mean, std = (part.cpu().numpy() / unit for part in gp.predict(queries, True))
        smooth, smooth_std = (
            p.cpu().numpy() / unit for p in gp.predict(queries, True, noise=False)
        )
    if gp.accuracy().over == "runs":  # it claims nothing for the whole box but its intervals
        claimed = max(claimed, float(np.sqrt(np.mean(std**2))) / CAUTION)
    if kind in PARTIAL:  # some queries do lie outside the runs, so saying so excuses nothing
        said = [text for text in said if "outside the region" not in text]
    spread = response.std()
    held = abs(mean - new) <= 1.96 * std, abs(smooth - response) <= 1.96 * smooth_std
    return Outcome(
        error=float(np.sqrt(np.mean((mean - new) ** 2)) / spread),
        claimed=claimed / spread,
        coverage=float(min(part.mean() for part in held)),
        accurate=bool(np.sqrt(np.mean((smooth - response) ** 2)) < ACCURATE * spread),
        warnings=said,
    )
