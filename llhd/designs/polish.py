"""Small Latin hypercubes with distant points and uncorrelated columns."""

from __future__ import annotations

import numpy as np

#: The energy of a pair is its distance to the power −2·HALF_POWER, so the nearest pairs dominate.
HALF_POWER = 8
#: The weight of Σ correlation⁴ beside the logarithm of the smallest distance.
CORRELATION_COST = 16.0


def polish(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """Levels ``(n, d)``. Each step makes the best swap of one level with another of its column."""
    levels = np.stack([rng.permutation(n) for _ in range(d)], 1).astype(np.int64)
    if n < 3 or d == 1:
        return levels
    # Columns of unit length, so that their products are correlations.
    x = (levels - (n - 1) / 2) / np.sqrt(n * (n * n - 1) / 12)
    lengths = (x * x).sum(1)
    squares = lengths[:, None] + lengths - 2 * x @ x.T
    np.fill_diagonal(squares, np.inf)
    # Stop early, since the optimum has all points on a shell and none near the centre.
    for _ in range(min(4000, d * (40 + n // 8))):
        energy = _energy(squares)
        # Crowded points move first.
        i = int(rng.choice(n, p=0.5 / n + 0.5 * energy.sum(1) / energy.sum()))
        k = int(rng.integers(d))
        column = x[:, k]
        gaps = (column[:, None] - column) ** 2
        # Row j: what swapping i with j adds to i's squared distances, and takes from j's.
        change = gaps - gaps[i]
        change[:, i] = 0
        np.fill_diagonal(change, 0)
        gained = (_energy(squares[i] + change) + _energy(squares - change) - energy).sum(1)
        total = energy.sum() / 2 + gained - energy[i].sum()
        correlations = column @ x - (column - column[i])[:, None] * (x - x[i])
        correlations[:, k] = 0
        cost = np.log(np.maximum(total, 1e-300)) / (2 * HALF_POWER)
        j = int((cost + CORRELATION_COST * (correlations**4).sum(1)).argmin())
        for table in (levels, x):
            table[[i, j], k] = table[[j, i], k]
        for row in (i, j):
            squares[row] = squares[:, row] = ((x - x[row]) ** 2).sum(1)
            squares[row, row] = np.inf
    return levels


def _energy(squares: np.ndarray) -> np.ndarray:
    energy = 1 / squares
    for _ in range(HALF_POWER.bit_length() - 1):
        energy *= energy
    return energy
