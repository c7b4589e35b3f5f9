"""The paper's generator searches, as printed. They take one step at a time, on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from llhd._common.checks import CPU, as_count, as_rng, as_size, choose
from llhd._device.budget import require_memory
from llhd.criteria.lattice import LATTICE_CRITERIA, lattice_score
from llhd.criteria.pairwise import POWER
from llhd.criteria.planar import plane_score
from llhd.search.scorers import PLANE_LIMIT
from llhd.search.trace import Result
from llhd.search.units import draw, pool, pool_size, whole_copies


def neighbourhood_search(
    n: int,
    d: int,
    criterion: str = "wd",
    *,
    iterations: int = 100_000,
    restarts: int | None = None,
    seed: Any = None,
) -> Result:
    """Run the paper's LLHD search: swap one random entry, and keep it unless it is worse.

    For d > p(n), it finds d mod p(n) columns by themselves, and copies of P(n) supply the rest. The
    trace then holds the value of the whole design. It is for comparisons: ``llhd.lattice_design``
    is far faster.

    Args:
        n: the number of points.
        d: the number of inputs.
        criterion: a lattice criterion, as in ``llhd.lattice_design``.
        iterations: T, the swaps that are tried.
        restarts: by default max(⌊T / (5·p(n)·d)⌋, 1).
        seed: fixes the result. Without it, each call differs.

    Returns:
        A ``Result`` with the generator.

    >>> import llhd
    >>> llhd.search.neighbourhood_search(50, 3, iterations=100, seed=0).best.shape
    (3,)
    """
    n, d, iterations = as_size(n), as_count(d, "d"), as_count(iterations, "iterations", 0)
    criterion, rng = choose(criterion, LATTICE_CRITERIA, "criterion"), as_rng(seed)
    p = pool_size(n)
    free = d % p
    fixed = whole_copies(n, d)
    if restarts is None:
        restarts = max(iterations // (5 * p * max(free, 1)), 1)
    restarts = min(as_count(restarts, "restarts"), max(iterations, 1))
    evaluate = _evaluator(n, criterion)
    trace = np.full(iterations + 1, math.nan)
    best, best_value, done = fixed, math.inf, 0
    for restart in range(restarts if free else 0):
        v, value = draw(n, free, rng), math.inf
        steps = (restart + 1) * iterations // restarts - done
        members = pool(n) if n <= 2**22 else draw(n, 2**16, rng)
        for step, k in enumerate(rng.integers(free, size=steps + 1).tolist()):
            trial = v.copy()
            if step:
                used = v.tolist()
                while trial[k] in used:
                    trial[k] = members[int(rng.random() * len(members))]
            trial_value = evaluate(trial)
            if trial_value <= value:
                v, value = trial, trial_value
            if value < best_value:
                best, best_value = np.concatenate([v, fixed]), value
                trace[done + step] = evaluate(best) if len(fixed) else value
        done += steps
    if not free:
        trace[0] = evaluate(best)
    trace = trace[np.maximum.accumulate(np.where(np.isnan(trace), 0, np.arange(len(trace))))]
    return Result(best, lattice_score(n, best.tolist(), criterion), trace)


def power_search(
    n: int, d: int, criterion: str = "wd", *, iterations: int | None = None, seed: Any = None
) -> Result:
    """Find the best generator (1, g, g², …), the PLHD, by trying each g of P(n) in random order.

    It is for comparisons: ``llhd.lattice_design`` searches far more generators.

    Args:
        n: the number of points.
        d: the number of inputs.
        criterion: a lattice criterion or ``"mmd"``, the worst-case integration error P₂ in a
            Korobov space.
        iterations: how many g follow the first. By default, all.
        seed: fixes the result. Without it, each call differs.

    Returns:
        A ``Result`` with the generator.

    Raises:
        ValueError: if trying so many would take hours.

    >>> import llhd
    >>> int(llhd.search.power_search(50, 3, seed=0).best[0])
    1
    """
    n, d, rng = as_size(n), as_count(d, "d"), as_rng(seed)
    criterion = choose(criterion, (*LATTICE_CRITERIA, "mmd"), "criterion")
    count = pool_size(n)
    if iterations is not None:
        count = min(count, as_count(iterations, "iterations", 0) + 1)
    if count * (n if criterion not in ("ws2", "wf2") else 1000) * d > 1e12:
        raise ValueError(f"trying {count:,} generators would take hours; give fewer iterations")
    evaluate = _evaluator(n, criterion)
    generators = np.ones((count, d), dtype=np.int64)
    bases = draw(n, count, rng)
    for k in range(1, d):
        generators[:, k] = np.maximum(generators[:, k - 1] * bases % n, 1)
    values = np.array([evaluate(v) for v in generators])
    return Result(generators[values.argmin()], float(values.min()), np.minimum.accumulate(values))


def _evaluator(n: int, criterion: str) -> Callable[[np.ndarray], float]:
    """The criterion of one generator from scratch, with little overhead per call."""
    planar = criterion in ("ws2", "wf2")
    untabled = criterion == "alias" or n < 3 or n > (PLANE_LIMIT if planar else 2**18)
    if criterion != "mmd" and untabled:
        return lambda v: lattice_score(n, v.tolist(), criterion)
    if planar:
        pair = plane_score(n, torch.arange(n, device=CPU), criterion).numpy()

        def planes(v: np.ndarray) -> float:
            inverse = np.array([pow(entry, -1, n) for entry in v.tolist()], dtype=np.int64)
            return float(np.triu(pair[inverse[:, None] * v % n], 1).sum())

        return planes

    require_memory(200 * n, f"the search at n = {n:,}", "use criterion 'ws2' or 'wf2'")
    w = np.minimum(np.arange(n), n - np.arange(n)) / n
    index = np.arange(0 if criterion in ("wd", "mmd") else 1, n // 2 + 1, dtype=np.int64)
    count = np.where(2 * index % n == 0, 1.0, 2.0)
    bernoulli = w * w - w + 1 / 6
    if criterion == "wp":
        table = -2 * np.log(np.maximum(w, 1 / n))
    else:
        table = {"wd": 1 + 0.75 * bernoulli, "mmd": 1 + 2 * np.pi**2 * bernoulli}.get(
            criterion, w * w
        )

    def evaluate(v: np.ndarray) -> float:
        terms = table.take(v[:, None] * index % n)
        if criterion in ("wd", "mmd"):
            excess = float((terms.prod(0) - 1) @ count) / n
            return excess if criterion == "mmd" else math.sqrt((4 / 3) ** len(v) * max(excess, 0))
        total = terms.sum(0)
        if criterion == "wp":
            top = total.max()
            return math.exp((top + math.log(np.exp(total - top) @ count / (n - 1))) / len(v))
        nearest = total.min()
        soft = n / 2 * ((nearest / total) ** (POWER / 2) @ count) if criterion == "wa" else 1
        return float(soft ** (1 / POWER) / math.sqrt(nearest))

    return evaluate
