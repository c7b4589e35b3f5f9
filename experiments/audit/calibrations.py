"""Random calibrations whose true parameters are known, some of them ill-posed."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

import llhd

from ..calibration.curves import CURVES, LAYOUTS, TIMES, as_data, runs_for
from .outcome import Outcome, listening

KINDS = (
    *("function", "emulator", "poor emulator", "untidy", "ridge", "out of range", "wrong model"),
    *("unlike sizes", "mixed batch"),
)
SOUND = (*KINDS[:4], "unlike sizes")


def case(kind: str, seed: int, device: str) -> Outcome:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    name = list(CURVES)[
        seed % 2 * 2 + seed // 2 % 2
    ]  # even seeds get the curves that were tuned on
    curve = CURVES[name]
    truth, y = curve.measured(rng, 0.1)
    names = list(curve.ranges)
    unit = 10 ** rng.uniform(-6, 6)
    layout = "series"
    model: Any = lambda x: unit * curve.series(x.cpu())
    options: dict[str, Any] = {"prior": dict(curve.ranges), "device": device}
    noise: Any = None if rng.random() < 0.5 else unit * curve.noise
    if "emulator" in kind:
        unit = 1.0
        noise = noise and curve.noise
        layout = str(rng.choice(LAYOUTS))
        runs = runs_for(name, layout, "poor") * (1 if kind == "poor emulator" else 6)
        model = curve.emulator(layout, runs, seed, device)
        options = {}
    elif kind == "untidy":
        y[rng.permutation(len(y))[:6]] = torch.nan
    elif kind == "ridge":  # the first parameter is split in two factors
        options["prior"]["factor"] = (0.7, 1.4)
        model = lambda x: (
            unit * curve.series(torch.cat([x[:, :1] * x[:, -1:], x[:, 1:-1]], 1).cpu())
        )
    elif kind == "out of range":
        options["prior"][names[0]] = tuple(float(truth[0]) * np.array([1.2, 2]))
    elif kind == "wrong model":
        y = y + 8 * curve.noise * (TIMES * rng.uniform(12, 18)).sin()
    elif kind == "mixed batch":  # scaled to its peak, as if it were called with one curve
        model = lambda x: unit * y.max() * (own := curve.series(x.cpu())) / own.max()
    data = as_data(layout, unit * y)
    if kind == "unlike sizes":  # a second output, which says little but is huge
        huge = unit * 10 ** rng.uniform(15, 25)
        model = lambda x: {"y": unit * curve.series(x.cpu()), "z": huge * (1 + 0 * x[:, 0])}
        data = {"y": unit * y, "z": np.r_[huge, np.full(len(y) - 1, np.nan)]}
        noise = {"y": unit * curve.noise, "z": huge}
    try:
        with listening() as said:
            posterior = llhd.calibrate(
                model, data, noise=noise, seed=seed, progress=False, **options
            )
    except ValueError as refusal:
        if kind != "mixed batch":
            raise
        return Outcome(np.inf, 0.0, 1.0, False, [str(refusal)])
    draws = curve.space.to_unit(torch.stack([posterior.samples[n] for n in names], 1).cpu())
    errors = (draws.mean(0) - curve.space.to_unit(truth)).abs()
    worst = int((errors / draws.std(0)).argmax())
    is_sound = kind in SOUND
    accurate = is_sound and float(draws.std(0).max()) < 0.05
    # An ill-posed one is wrong, wherever its draws happen to lie.
    error = float(errors[worst]) if is_sound else np.inf
    return Outcome(error, float(draws.std(0)[worst]), 1.0, accurate, said)
