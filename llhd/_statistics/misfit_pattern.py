"""Whether what a fit leaves over is noise, or a curve that the model lacks."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lombscargle
from scipy.sparse import csr_array
from scipy.spatial import KDTree

#: The most measurements that are tested, and the number of bootstrap draws.
TESTED = 1000
SIGNS = 2000


def shared_by_neighbours(unit: np.ndarray, misfit: np.ndarray) -> float:
    """The root of the misfit's covariance between neighbours, or 0 if that is not significant.

    It is Moran's test with a wild bootstrap, which is valid for noise of any variance and tails.
    """
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(misfit))[:TESTED]
    unit = unit[rows]
    misfit = misfit[rows]
    n = len(rows)
    if n < 4:
        return 0.0
    flipped = misfit[:, None] * rng.choice([-1.0, 1.0], (n, SIGNS))
    found = 0.0
    for count in (2, math.isqrt(n)):
        nearest = KDTree(unit).query(unit, count + 1)[1]
        own, rank = np.nonzero(nearest != np.arange(n)[:, None])
        weights = csr_array((np.full(len(own), 1 / len(own)), (own, nearest[own, rank])), (n, n))
        shared = misfit @ (weights @ misfit)
        by_chance = (flipped * (weights @ flipped)).sum(0)
        if shared > max(0.0, np.quantile(by_chance, 0.999)) * (1 + 1e-9):
            found = max(found, math.sqrt(shared))
    return found


def size_of_wave(places: np.ndarray, misfit: np.ndarray, fitted: int) -> float:
    """The RMS of the strongest sinusoid in a misfit along one input, or 0 if it is not significant.

    A wave of a few measurements a period leaves neighbours uncorrelated. This is the Lomb–Scargle
    test, which assumes noise of one variance. ``fitted`` counts the parameters of the model.
    """
    rows = np.random.default_rng(0).permutation(len(misfit))[:TESTED]
    places, misfit = places[rows], misfit[rows]
    freedom, distinct = len(rows) - fitted - 2, len(np.unique(places))
    if freedom < 4 or distinct < 4 or not misfit.any():
        return 0.0
    # Four frequencies to each that the span resolves, up to Nyquist's.
    frequencies = np.arange(2, 2 * (distinct - 1)) * np.pi / (2 * np.ptp(places))
    share = min(1.0, lombscargle(places, misfit, frequencies, normalize=True).max())
    chance = len(frequencies) * (1 - share) ** (freedom / 2)
    return math.sqrt(share * np.mean(misfit**2)) if chance < 0.001 else 0.0
