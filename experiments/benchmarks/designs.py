"""Measurements of the design search and of integration."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import qmc_quad
from scipy.stats import qmc

import llhd
from llhd.integration import tent

from ..integrands import INTEGRANDS
from ..measure import timed

Metrics = dict[str, Any]


def _points(who: str, n: int, d: int, seed: int, device: str) -> Any:
    if who == "SciPy":
        return qmc.LatinHypercube(d, optimization="random-cd", rng=seed).random(n)
    if who == "SMT":
        from smt.sampling_methods import LHS

        return LHS(xlimits=np.array([[0.0, 1.0]] * d), criterion="ese", seed=seed)(n)
    if who == "QMCPy":
        import qmcpy

        # Its lattices have 2ᵏ points; Gray order gives the first n of the next one.
        return qmcpy.Lattice(d, seed=seed, order="GRAY").gen_samples(n)
    return llhd.sample(who, n, d, seed=seed, device=device)


def search(who: str, n: int, d: int, seeds: list[int], device: str) -> Metrics:
    _points(who, 8, 2, 0, device)  # imports and first calls are not the search
    runs = [timed(partial(_points, who, n, d, seed, device)) for seed in seeds]
    return {"WD": np.median([llhd.score(x) for x, _ in runs]), "s": np.median([s for _, s in runs])}


def _lattices(
    n: int, d: int, criterion: str, effort: int | None, seeds: list[int], device: str
) -> Any:
    """The median value and time of the default search."""
    make = partial(llhd.lattice_design, n, d, criterion=criterion, effort=effort, device=device)
    runs = [timed(partial(make, seed=seed)) for seed in seeds]
    return np.median([(design.score(criterion), seconds) for design, seconds in runs], 0)


def against_paper(n: int, d: int, iterations: int, seeds: list[int], device: str) -> Metrics:
    """The paper's algorithm, and the least effort at which the default search matches it."""
    search = partial(llhd.search.neighbourhood_search, n, d, iterations=iterations)
    runs = [timed(partial(search, seed=seed)) for seed in seeds]
    value, seconds = np.median([(result.value, s) for result, s in runs], 0)
    metrics = {"WD": value, "s": seconds}
    for effort in 2 ** np.arange(11):
        ours, our_seconds = _lattices(n, d, "wd", int(effort), seeds, device)
        if ours <= value * (1 + 1e-9):
            return metrics | {
                "effort to match": effort,
                "times faster to match": seconds / our_seconds,
            }
    return metrics


def quality(
    n: int, d: int, criterion: str, known: float | None, seeds: list[int], device: str
) -> Metrics:
    """Beside the authors' value, or where there is none beside their algorithm at their budget."""
    if known is None:
        found = [llhd.search.neighbourhood_search(n, d, criterion, seed=s).value for s in seeds[:3]]
        known = float(np.median(found))
    value, seconds = _lattices(n, d, criterion, None, seeds, device)
    return {
        "value": value,
        "reference": known,
        "% above": round(100 * (value / known - 1), 5),
        "s": seconds,
    }


def descent(n: int, criterion: str, seeds: list[int], device: str) -> Metrics:
    _points("llhd", 8, 2, 0, device)
    once = _lattices(n, 10, criterion, 1, seeds, device)[1]
    return {
        "n": n,
        "descent s": once,
        "default s": _lattices(n, 10, criterion, None, seeds[:3], device)[1],
    }


def integration(name: str, who: str, seeds: list[int], device: str) -> Metrics:
    """The RMSE from 4,096 calls, in eight shifts or scramblings unless said otherwise."""
    case, shifts = INTEGRANDS[name](), 8
    ours = partial(llhd.integrate, case.call, case.d, device=device)
    error = lambda found: float(np.sqrt(np.mean((np.array(found, float) - case.mean) ** 2)))
    if who == "SciPy":
        f, box = lambda u: case.call(torch.tensor(u.T).view(-1, case.d)).numpy(), ([0], [1])
        quad = partial(qmc_quad, f, *(end * case.d for end in box), n_points=4096 // shifts)
        return {"RMSE": error([quad(qrng=qmc.Sobol(case.d, rng=k)).integral for k in seeds])}
    if who == "QMCPy":
        import qmcpy

        kuo = (qmcpy.Lattice(case.d, replications=shifts, seed=k)(4096 // shifts) for k in seeds)
        folded = (tent(torch.tensor(unit)).flatten(0, 1) for unit in kuo)
        return {"RMSE": error([case.call(unit).mean() for unit in folded])}
    means, stderrs = torch.tensor([ours(seed=seed) for seed in seeds], dtype=torch.float64).T
    metrics = {
        "RMSE": error(means.tolist()),
        "95% coverage": ((means - case.mean).abs() <= 2.13 * stderrs).double().mean(),
        "one shift": error([float(ours(shifts=1, seed=seed).mean) for seed in seeds]),
    }
    if case.weights:
        metrics["weighted"] = error([float(ours(weights=case.weights, seed=k).mean) for k in seeds])
    return metrics
