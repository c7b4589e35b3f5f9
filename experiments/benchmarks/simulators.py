"""The emulator on other people's simulators, from uqtestfuns, beside the exact GP."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import llhd
from llhd.gp import Emulator

from ..cases import rmse, uniform_queries
from ..measure import timed
from ..records import Row, grouped, markdown
from ..rivals.exact import ExactGP, SklearnGP

#: The defaults were tuned on the first half alone. A number is the dimension, where it is free.
TUNED = (
    *("Ishigami", "Piston", "Sulfur", "Friedman10D", "Welch20D", "RobotArm"),
    *("SobolG 8", "GenzContinuous 5", "Borehole noisy"),
)
UNSEEN = (
    *("DetteExp", "OTLCircuit", "Flood", "WingWeight", "MorrisM 30", "DampedOscillator"),
    *("UndampedOscillator", "BratleyA 4", "Friedman6D noisy"),
)
ALL = (*TUNED, *UNSEEN)
LARGE = ("Piston", "SobolG 8", "RobotArm", "Flood", "WingWeight", "DampedOscillator")
#: The noise of a noisy simulator, as a share of its standard deviation.
NOISE = 0.05
#: In the geometric mean, no ratio counts as better than this.
BEST_RATIO = 0.1
RIVALS: dict[str, type[ExactGP | SklearnGP]] = {"exact GP": ExactGP, "scikit-learn": SklearnGP}


class Simulator(NamedTuple):
    call: Callable[[Tensor], Tensor]
    space: llhd.Space
    noisy: bool


def simulator(label: str) -> Simulator:
    """On its own bounds or, for an unbounded input, between the 0.1% and 99.9% quantiles."""
    import uqtestfuns

    name, _, detail = label.partition(" ")
    function = getattr(uqtestfuns, name)(
        **{"input_dimension": int(detail)} if detail.isdigit() else {}
    )
    bounds = [
        (law.lower, law.upper)
        if law.distribution in ("uniform", "triangular")
        else tuple(law.icdf(np.array([0.001, 0.999])))
        for law in function.prob_input.marginals
    ]
    call = lambda x: x.new_tensor(function(x.cpu().numpy()).ravel())
    return Simulator(call, llhd.Space.of(bounds), detail == "noisy")


def trial(case: Simulator, who: str, runs: int, tests: int, seed: int, device: str) -> Row:
    """The RMSE is against the noiseless output, and the checks of honesty against new runs."""
    x, rng = uniform_queries(case.space, tests, seed, device), np.random.default_rng([seed, 2])
    true = case.call(x)
    noise = lambda count: case.noisy * NOISE * true.std() * true.new_tensor(rng.normal(size=count))
    if who != "llhd":
        unit = llhd.sample("sobol", runs, case.space.d, seed=seed, device=device)
        y = case.call(case.space.from_unit(unit)) + noise(runs)
        rival, seconds = timed(lambda: RIVALS[who](unit, y))
        mean = rival.predict(case.space.to_unit(x))[0]
        return {"RMSE": rmse(mean, true) / float(true.std()), "fit s": seconds}
    plan = llhd.auto_design(runs, case.space, seed=seed)
    y = case.call(plan.points(device=device)) + noise(runs)
    model, seconds = timed(lambda: Emulator(case.space, device=device).fit(plan, y))
    (mean, std), new = model.predict(x, True), true + noise(tests)
    return {
        "RMSE": rmse(mean, true) / float(true.std()),
        "fit s": seconds,
        "coverage": float(((mean - new).abs() <= 1.96 * std).double().mean()),
        "claimed ÷ true": float(model.accuracy().rmse) / rmse(mean, new),
    }


def measure(label: str, who: str, runs: int, tests: int, seeds: list[int], device: str) -> Row:
    """Medians over the seeds, and for honesty the extremes too."""
    case = simulator(label)
    torch.linalg.cholesky(torch.eye(300, dtype=torch.float64))  # start the threads
    trials = [trial(case, who, runs, tests, seed, device) for seed in seeds]
    metrics = {name: np.median([found[name] for found in trials]) for name in trials[0]}
    if who == "llhd":
        claims = [found["claimed ÷ true"] for found in trials]
        metrics["least coverage"] = min(found["coverage"] for found in trials)
        metrics |= {"least claim": min(claims), "most claim": max(claims)}
    return metrics


def summary(rows: list[Row]) -> str:
    """For each size, and for the tuned and the unseen half: llhd over the exact GP."""
    value = {(row["case"], row["who"], row["metric"]): row["value"] for row in rows}
    cases = []
    for case in grouped(rows, "case"):
        if (case, "llhd", "RMSE") in value and (case, "exact GP", "RMSE") in value:
            label, _, size = case.rpartition(", ")
            ratios = {
                m: value[case, "llhd", m] / value[case, "exact GP", m] for m in ("RMSE", "fit s")
            }
            half = "tuned" if label in TUNED else "unseen"
            cases += [{"size": size, "half": h, "case": case} | ratios for h in (half, "all")]
    lines = []
    for (size, half), group in sorted(grouped(cases, "size", "half").items()):
        ours = lambda metric, group=group: [value[row["case"], "llhd", metric] for row in group]
        errors = np.array([row["RMSE"] for row in group])
        lines.append(
            [
                *(size, half, float(np.exp(np.log(errors.clip(BEST_RATIO)).mean()))),
                *(float(errors.max()), max(row["fit s"] for row in group)),
                *(min(ours("least coverage")), float(np.median(ours("coverage")))),
                f"{min(ours('least claim')):.2f} to {max(ours('most claim')):.2f}",
            ]
        )
    header = "size", "half", "RMSE ratio", "worst", "worst time ratio"
    return markdown([*header, "least coverage", "median", "claimed ÷ true"], lines)
