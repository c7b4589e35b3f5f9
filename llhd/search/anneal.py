"""The paper's annealed Latin hypercube (OLHD), with O(nd) work per exchange."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from llhd._common.checks import as_count, as_positive, as_rng, as_size, choose
from llhd.criteria.pairwise import POWER, score
from llhd.search.trace import Result

ANNEAL_CRITERIA = ("wd", "wp", "wa", "cd", "ps", "as")
MAX_POINTS = 50_000


def anneal(
    n: int,
    d: int,
    criterion: str = "wd",
    *,
    iterations: int = 2000,
    cooling: float = 0.95,
    temperature: float = 10.0,
    seed: Any = None,
) -> Result:
    """Anneal a Latin hypercube (OLHD), by exchanging two entries of a column at a time.

    A worse design is accepted with the chance exp(−Δ/(qᵗr)). It is for comparisons:
    ``llhd.lattice_design`` is far faster.

    Args:
        n: the number of points.
        d: the number of inputs.
        criterion: ``wd``, ``wp``, ``wa``, ``cd``, ``ps`` or ``as``.
        iterations: the exchanges that are tried.
        cooling: q, at most 1.
        temperature: r.
        seed: fixes the result. Without it, each call differs.

    Returns:
        A ``Result``. The points are ``(result.best + 0.5) / n``.

    Raises:
        ValueError: if n is above 50,000.

    >>> import llhd
    >>> llhd.search.anneal(10, 2, iterations=50, seed=0).best.shape
    (10, 2)
    """
    n, d, iterations = as_size(n), as_count(d, "d"), as_count(iterations, "iterations", 0)
    criterion, rng = choose(criterion, ANNEAL_CRITERIA, "criterion"), as_rng(seed)
    heat = as_positive(temperature, "temperature")
    if as_positive(cooling, "cooling") > 1:
        raise ValueError(f"cooling must be at most 1, not {cooling}")
    if n > MAX_POINTS:
        raise ValueError(f"annealing costs O(n²d) and takes n ≤ {MAX_POINTS:,}; use a lattice")
    levels = np.stack([rng.permutation(n) for _ in range(d)])
    start = score((levels.T + 0.5) / n, criterion)
    trace = np.full(iterations + 1, start)
    if n < 3 or d == 1:  # every exchange gives the same design
        return Result(levels.T.copy(), start, trace)

    sums = _PairSums(levels, criterion)
    best, value, lowest = levels.copy(), start, start
    moves = rng.integers((d, n, n - 1), size=(iterations, 3)).tolist()
    # Comparing Δ with −T·log u needs no division, so T may underflow to 0.
    slack = rng.standard_exponential(iterations).tolist()
    for t, (k, i, j) in enumerate(moves):
        j += j >= i
        heat *= cooling
        trial = sums.propose(k, i, j)
        if trial - value <= heat * slack[t]:
            value = sums.accept(k, i, j)
            if value < lowest:
                lowest = value
                best[:] = levels
        trace[t + 1] = lowest
    return Result(best.T.copy(), score((best.T + 0.5) / n, criterion), trace)


class _PairSums:
    """The sum over pairs behind a criterion, kept up to date as ``levels`` ``(d, n)`` changes."""

    def __init__(self, levels: np.ndarray, criterion: str) -> None:
        self.levels, self.criterion = levels, criterion
        self.d, self.n = d, n = levels.shape
        gap = np.abs(np.arange(1 - n, n)) / n
        if criterion in ("wp", "wa"):
            gap = np.minimum(gap, 1 - gap)
        if criterion == "wd":
            table = np.log(1.125 - 0.75 * gap * (1 - gap))
        elif criterion in ("wp", "ps"):
            table = -2 * np.log(np.maximum(gap, 1 / n))
        else:
            table = gap if criterion == "cd" else gap**2
        # Row a holds the term between level a and every level: a view, not a matrix.
        self.table = np.lib.stride_tricks.sliding_window_view(table, n)[::-1]
        self.centre = np.abs((np.arange(n) + 0.5) / n - 0.5)
        self.log_scale = 0.0
        self._refresh()

    def _column(self, k: int, i: int) -> np.ndarray:
        """Column k's additive part of the log term, or squared distance, from point i to all."""
        column = self.levels[k]
        terms = self.table[column[i]].take(column)
        if self.criterion == "cd":
            return np.log((12 + 6 * (self.centre[column[i]] + self.centre[column] - terms)) / 13)
        return terms

    def _logs(self, total: np.ndarray, *left_out: int) -> np.ndarray:
        if self.criterion in ("wa", "as"):
            total = -POWER / 2 * np.log(np.maximum(total, 1e-300))
        total[..., left_out] = -np.inf
        return total

    def _row(self, i: int) -> np.ndarray:
        total = self._column(0, i)
        for k in range(1, self.d):
            total += self._column(k, i)
        return total

    def _own(self, levels: np.ndarray) -> float:
        """The terms that involve one point alone, halved like the sum over i < j."""
        if self.criterion != "cd":
            return 0.0
        z = self.centre[levels]
        single = ((12 + 6 * z * (1 - z)) / 13).prod(0)
        return float((((12 + 12 * z) / 13).prod(0) / 2 - self.n * single).sum())

    def _refresh(self) -> None:
        """The sum from scratch, scaled by its largest term so that nothing overflows."""
        tops, sums = np.empty(self.n), np.empty(self.n)
        for i in range(self.n):
            logs = self._logs(self._row(i), i)
            tops[i] = logs.max()
            sums[i] = np.exp(logs - tops[i]).sum() / 2
        if self.criterion not in ("wd", "cd"):
            self.log_scale = tops.max()
        self.total = float(sums @ np.exp(tops - self.log_scale)) + self._own(self.levels)
        self.peak = self.total

    def _value(self, total: float) -> float:
        n, d = self.n, self.d
        if self.criterion == "wd":
            return math.sqrt((4 / 3) ** d * max(2 * total / n**2 + 1.125**d / n - 1, 0))
        if self.criterion == "cd":
            return math.sqrt((13 / 12) ** d * max(2 * total / n**2 + 1, 0))
        logs = math.log(max(total, 1e-16 * self.peak)) + self.log_scale
        if self.criterion in ("wa", "as"):
            return math.exp(logs / POWER)
        return math.exp((logs - math.log(n * (n - 1) / 2)) / d)

    def propose(self, k: int, i: int, j: int) -> float:
        """The value after exchanging entries i and j of column k."""
        first, second = self._row(i), self._row(j)
        change = self._column(k, j) - self._column(k, i)
        logs = self._logs(np.array([first + change, second - change, first, second]), i, j)
        a, b, c, e = np.exp(np.minimum(logs - self.log_scale, 600)).sum(1).tolist()
        self.trial = self.total + (a + b) - (c + e)
        if self.criterion == "cd":
            pair = self.levels[:, [i, j]]
            self.trial -= self._own(pair)
            pair[k] = pair[k, ::-1].copy()
            self.trial += self._own(pair)
        return self._value(self.trial)

    def accept(self, k: int, i: int, j: int) -> float:
        """Make the exchange last proposed, and return the value."""
        self.levels[k, [i, j]] = self.levels[k, [j, i]]
        self.total, self.peak = self.trial, max(self.peak, self.trial)
        # Sum again from scratch, since removing a dominant term leaves its rounding error behind.
        if self.criterion not in ("wd", "cd") and not 1e-6 * self.peak < self.total < 1e200:
            self._refresh()
        return self._value(self.total)
