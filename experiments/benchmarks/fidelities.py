"""Many coarse runs and a few fine ones, on the usual pairs of test functions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy import ndarray

import llhd
from llhd.gp import Emulator

from ..measure import timed
from ..records import Row

#: From points of the unit cube, and whether the fine simulator is asked for, to values.
Pair = Callable[[ndarray, bool], ndarray]


def forrester(x: ndarray, fine: bool) -> ndarray:
    t = x[:, 0]
    value = (6 * t - 2) ** 2 * np.sin(12 * t - 4)
    return value if fine else value / 2 + 10 * (t - 0.5) - 5


def currin(x: ndarray, fine: bool) -> ndarray:
    if not fine:
        steps = 0.05 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        return np.mean([currin(x + step, True) for step in steps], 0)
    a, b = x.T
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return (1 - np.exp(-0.5 / np.maximum(b, 1e-9))) * ratio


def park(x: ndarray, fine: bool) -> ndarray:
    a, b, c, d = x.T
    value = (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))
    return value if fine else (1 + np.sin(a) / 10) * value - 2 * a + b**2 + c**2 + 0.5


def borehole(x: ndarray, fine: bool) -> ndarray:
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    well, reach, upper, head, lower, foot, length, conductivity = (low + (high - low) * x).T
    logarithm = np.log(reach / well)
    loss = 2 * length * upper / (logarithm * well**2 * conductivity) + upper / lower
    factor, base = (2 * np.pi, 1) if fine else (5, 1.5)
    return factor * upper * (head - foot) / (logarithm * (base + loss))


def pendulum(x: ndarray, fine: bool) -> ndarray:
    """A damped pendulum's last angle, by 400 or by 20 steps of the semi-implicit Euler method."""
    angle = 0.5 + 2 * x[:, 0]
    speed = np.zeros(len(x))
    steps = 400 if fine else 20
    for _ in range(steps):
        speed = speed - 5 / steps * ((1 + 2 * x[:, 1]) * np.sin(angle) + x[:, 2] / 2 * speed)
        angle = angle + 5 / steps * speed
    return angle


def useless(x: ndarray, fine: bool) -> ndarray:
    return park(x, True) if fine else np.sin(7 * x[:, 0] * x[:, 1]) + np.cos(5 * x[:, 2])


#: The inputs, the fine runs and the coarse runs.
PAIRS: dict[str, tuple[Pair, int, int, int]] = {
    "forrester": (forrester, 1, 5, 20),
    "currin": (currin, 2, 10, 60),
    "pendulum": (pendulum, 3, 20, 200),
    "park": (park, 4, 15, 100),
    "borehole": (borehole, 8, 12, 150),
    "useless": (useless, 4, 25, 100),
}


def _kriging(
    x: ndarray, y: ndarray, coarse: tuple[ndarray, ndarray]
) -> Callable[[ndarray], ndarray]:
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * x.shape[1], print_global=False)
    model.set_training_values(*coarse, name=0)
    model.set_training_values(x, y)
    model.train()
    return lambda queries: model.predict_values(queries).ravel()


def _trial(name: str, who: str, seed: int, device: str) -> Row:
    f, d, few, many = PAIRS[name]
    x = llhd.auto_design(few, d, seed=seed).points().numpy()
    # SMT needs the fine runs among the coarse ones.
    cheap = np.vstack([llhd.auto_design(many - few, d, seed=seed + 1000).points().numpy(), x])
    coarse = cheap, f(cheap, False)
    queries = np.random.default_rng(seed).random((5000, d))
    true = f(queries, True)
    error = lambda mean: float(np.sqrt(np.mean((np.asarray(mean) - true) ** 2)) / true.std())
    if who == "SMT":
        predict, seconds = timed(lambda: _kriging(x, f(x, True), coarse))
        return {"RMSE ÷ std": error(predict(queries)), "fit s": seconds}
    both, seconds = timed(lambda: Emulator(d, device=device).fit(x, f(x, True), coarse=coarse))
    mean, std = (part.cpu().numpy() for part in both.predict(queries, True))
    return {
        "RMSE ÷ std": error(mean),
        "fit s": seconds,
        "coverage": np.mean(np.abs(mean - true) <= 1.96 * std),
        "fine alone": error(Emulator(d).fit(x, f(x, True)).predict(queries)),
        "coarse alone": error(Emulator(d).fit(*coarse).predict(queries)),
    }


def measure(name: str, who: str, seeds: list[int], device: str) -> Row:
    """Medians over the seeds."""
    trials = [_trial(name, who, seed, device) for seed in seeds]
    return {metric: np.median([trial[metric] for trial in trials]) for metric in trials[0]}
