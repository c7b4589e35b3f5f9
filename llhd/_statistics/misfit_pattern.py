"""Whether what a fit leaves over is noise, or a curve that the model lacks."""

from __future__ import annotations

import math

import numpy as np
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
