"""One output's figures and their intervals, from its tally.

An interval adds two parts. One is the sampling error. The other is how far the figure moves if
the output is at the top, or at the bottom, of the model's own interval at every point at once.
That is cautious for a mean, where errors cancel, and nearly sharp in a tail, where they do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from llhd.integration import student
from llhd.propagation.points import GROUPS
from llhd.propagation.results import Answer, Histogram

#: The kept points nearest to a value that give the model's error there.
NEIGHBOURS = 64
#: The histogram's bins, and the probability that it leaves out in each tail.
SHOWN_BINS, LEFT_OUT = 100, 1e-4
#: The share of the standard deviation that tabulating a distribution's quantiles may cost.
TABULATION = 1e-6
#: The normal quantile of a 95% interval.
Z = 1.96


@dataclass
class Output:
    #: ``(2, GROUPS)``: the means of y − ``origin`` and of its square.
    moments: np.ndarray
    origin: float
    #: The histogram's occupied bins: their edges ``(2, bins)`` and their counts.
    edges: np.ndarray
    counts: np.ndarray
    #: The kept values, ascending, with the probability that each stands for and the ends ``(2, ·)``
    #: of the model's interval there.
    values: np.ndarray
    weights: np.ndarray
    ends: np.ndarray
    #: The share of the model's stated error that is not the simulator's noise.
    systematic: float

    @cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def _cumulative(self) -> np.ndarray:
        """The count below each of the ``edges``."""
        below = self.counts.cumsum()
        return np.stack([below - self.counts, below])

    @cached_property
    def _errors(self) -> np.ndarray:
        """``(2, ·)``: how far the model's interval reaches below and above each kept value."""
        return np.maximum((self.ends - self.values) * [[-1], [1]], 0)

    def mean(self) -> Answer:
        value = self.origin + self.moments[0].mean()
        sampling = _reach(self.moments[0]) + TABULATION * self._std()
        below, above = self.systematic * np.average(self._errors, 1, self.weights) + sampling
        return _answer(value, value - below, value + above)

    def _std(self) -> float:
        first, second = self.moments.mean(1)
        return float(np.sqrt(max(second - first**2, 0)))

    def std(self) -> Answer:
        value = self._std()
        sampling = _reach(self.moments[1] - 2 * self.moments[0].mean() * self.moments[0])
        # By the triangle inequality, an error moves the std by no more than its own RMS.
        squares = np.average(self._errors.max(0) ** 2, weights=self.weights)
        model = self.systematic * np.sqrt(squares) + TABULATION * value
        low, high = np.sqrt(np.maximum(value**2 + np.array([-sampling, sampling]), 0))
        return _answer(value, max(low - model, 0), high + model)

    def quantile(self, level: float) -> Answer:
        """The sampling part lies between two order statistics, rounded out to their bins."""
        ranks = self.n * np.array([level, *_binomial(level, self.n)])
        own, first, last = np.searchsorted(self._cumulative[1], ranks)
        value = np.interp(ranks[0], self._cumulative[:, own], self.edges[:, own])
        alike = self.values[slice(*np.searchsorted(self.values, self.edges[:, own]))]
        if len(alike) > 1 and alike[0] == alike[-1]:  # the output takes this very value
            value = alike[0]
        moved = [_weighted_quantile(end, self.weights, level) for end in (self.values, *self.ends)]
        below, above = np.maximum(self._near(value), [moved[0] - moved[1], moved[2] - moved[0]])
        # With too few points beyond the quantile, the sample does not bound it.
        low = self.edges[0, first] if (1 - level) ** self.n < 0.025 else -np.inf
        high = self.edges[1, last] if level**self.n < 0.025 else np.inf
        return _answer(value, low - below, high + above)

    def probability(self, limit: float, is_upper: bool, crossings: np.ndarray) -> Answer:
        """The sampling part is Clopper and Pearson's, at the lattice's effective sample size."""
        value = crossings.sum() / self.n
        size = float(self.n)
        if min(value, 1 - value) * self.n > 10 * GROUPS:  # enough to judge their scatter
            reach = max(_reach(crossings), 1) * GROUPS / self.n
            size = value * (1 - value) * (Z / reach) ** 2
        low, high = _binomial(value, size)
        falls, rises = self._changes(limit, is_upper)[:: 1 if is_upper else -1]
        # What the model's error moves is uncertain by the same factor as what was counted.
        less = low * max(1 - falls / value, 0) if value else 0.0
        return _answer(value, less, min(high + rises, 1))

    def histogram(self, limits: list[float]) -> Histogram:
        """It reaches out to the ``limits``, as far as any point does."""
        shares = np.array([LEFT_OUT, 1 - LEFT_OUT])
        first, last = np.searchsorted(self._cumulative[1], self.n * shares)
        ends = np.clip(
            [self.edges[0, first], self.edges[1, last], *limits], *self._curve[0][[0, -1]]
        )
        edges = np.linspace(ends.min(), ends.max(), SHOWN_BINS + 1)
        value = np.diff(self._share_below(edges))
        lower, higher = np.diff([self._changes(edge, True) for edge in edges], axis=0).T
        moves = np.stack([lower, -higher, 0 * value])
        low, high = _binomial(value, self.n)
        return Histogram(edges, value, np.maximum(low + moves.min(0), 0), high + moves.max(0))

    def _share_below(self, limits: np.ndarray) -> np.ndarray:
        return np.interp(limits, *self._curve) / self.n

    @cached_property
    def _curve(self) -> tuple[np.ndarray, np.ndarray]:
        return self.edges.T.ravel(), self._cumulative.T.ravel().astype(float)

    def _near(self, value: float) -> np.ndarray:
        """The mean of ``_errors`` ``(2,)`` at the kept points by a value, up to their span."""
        middle = int(np.searchsorted(self.values, value))
        near = slice(max(0, middle - NEIGHBOURS // 2), middle + NEIGHBOURS // 2)
        return np.minimum(self._errors[:, near].mean(1), np.ptp(self.values[near]))

    def _changes(self, limit: float, is_upper: bool) -> np.ndarray:
        """The probabilities ``(2,)`` that the model's error moves down and up across a limit.

        The kept points show large moves. A small one crosses few of them, so it is read off the
        histogram, as a shift by the nearby error.
        """
        beyond = np.greater if is_upper else np.greater_equal
        is_above = beyond(self.values, limit)
        lower, upper = beyond(self.ends, limit)
        counted = np.stack([is_above & ~lower, ~is_above & upper]) @ self.weights
        below, above = self._near(limit)
        shifted = np.diff(self._share_below(limit + np.array([-above, 0, below])))[::-1]
        return np.maximum(counted, shifted)


def _answer(value: float, low: float, high: float) -> Answer:
    return Answer(float(value), float(low), float(high))


def _reach(by_group: np.ndarray) -> float:
    """The half-width of Student's interval for the mean of the groups."""
    return student(GROUPS) * float(by_group.std(ddof=1)) / GROUPS**0.5


def _binomial(share: float | np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's 95% interval for a probability."""
    hits, misses = share * size, (1 - share) * size
    low, high = betaincinv(hits, misses + 1, 0.025), betaincinv(hits + 1, misses, 0.975)
    return np.where(hits > 0, low, 0.0), np.where(misses > 0, high, 1.0)


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> float:
    """It is counted from the nearer tail, where the weights are finest."""
    if level > 0.5:
        return -_weighted_quantile(-values, weights, 1 - level)
    order = values.argsort()
    return float(values[order[np.searchsorted(weights[order].cumsum()[:-1], level)]])
