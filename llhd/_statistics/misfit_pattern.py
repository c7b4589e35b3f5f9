"""Whether what a fit leaves over is noise, or a curve that the model lacks."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

#: The most measurements that are tested, and the made-up signs that they are tested against.
TESTED = 1000
SIGNS = 2000


def shared_by_neighbours(unit: np.ndarray, misfit: np.ndarray) -> float:
    """The size of what neighbours share, or 0 if misfits with random signs may share as much.

    It is Moran's test, under a wild bootstrap, which noise of any size and tail passes.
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
