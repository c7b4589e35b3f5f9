"""Figures of random simulators, through themselves and through good and poor emulators."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats

import llhd
from llhd.gp import Emulator
from llhd.propagation import Answer

from .emulators import simulator
from .outcome import Outcome, listening

#: Each kind's runs for one input.
KINDS = {"function": 0, "emulator": 50, "poor emulator": 8, "frozen emulator": 50}
#: The points of a propagation, and the base-2 logarithm of the reference's Sobol points.
POINTS, REFERENCE = 50_000, 20
#: A mean that is known to this share of the spread is a good result.
ACCURATE = 0.05


def holds(answer: Answer, truth: float) -> bool:
    return answer.low <= truth <= answer.high


def figures(kind: str, seed: int, device: str) -> tuple[dict[str, tuple[Answer, float]], list[str]]:
    """Each figure beside the simulator's own, by SciPy's Sobol points, and the warnings."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind), 1])
    d = int(rng.integers(2, 6))
    f = simulator(rng, d)
    shapes = rng.uniform(1, 4, d) if rng.random() < 0.5 else np.ones(d)
    y = f(stats.qmc.Sobol(d, rng=rng).random_base2(REFERENCE) ** (1 / shapes))
    inputs = {f"x{k + 1}": stats.powerlaw(shape) for k, shape in enumerate(shapes)}
    low, high = np.quantile(y, [10 ** rng.uniform(-3, -1), 1 - 10 ** rng.uniform(-4, -2)])
    with listening() as said:
        model: object = lambda x: torch.from_numpy(f(x.cpu().numpy()))
        if runs := KINDS[kind] * d:
            x = llhd.auto_design(runs, d, seed=rng).points()
            gp = Emulator(d, seed=seed, device=device).fit(x, f(x.numpy()))
            model = gp.freeze() if kind == "frozen emulator" else gp
        found = llhd.propagate(
            model, POINTS, inputs=inputs, quantiles=(0.5, 0.999), above=high, below=low, seed=seed
        )
    pairs = {
        "mean": (found.mean["y"], y.mean()),
        "std": (found.std["y"], y.std()),
        "median": (found.quantiles["y"][0.5], np.median(y)),
        "quantile 0.999": (found.quantiles["y"][0.999], np.quantile(y, 0.999)),
        "above": (found.above["y"], (y > high).mean()),
        "below": (found.below["y"], (y < low).mean()),
    }
    return pairs, said


def case(kind: str, seed: int, device: str) -> Outcome:
    pairs, said = figures(kind, seed, device)
    (mean, true), spread = pairs["mean"], pairs["std"][1]
    claimed = (mean.high - mean.low) / (2 * 1.96 * spread)
    coverage = float(np.mean([holds(*pair) for pair in pairs.values()]))
    return Outcome(abs(mean.value - true) / spread, claimed, coverage, claimed < ACCURATE, said)
