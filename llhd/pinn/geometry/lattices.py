"""The lattices that conditions, probes and checks draw their points from, and their sizes."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.designs.lattice import quiet_lattice
from llhd.search.scorers import make_scorer
from llhd.search.units import pool

#: The number of random generators that are scored, and of the best that are kept. Keeping from 3 to
#: 32 trains equally well.
RATED = 256
KEPT = 16


@lru_cache(maxsize=256)
def unit_lattice(n: int, d: int) -> Tensor:
    return quiet_lattice(n, d, effort=4 if n < 10**5 else 1, seed=0).points()


@lru_cache(maxsize=256)
def _good_generators(n: int, d: int) -> np.ndarray:
    """The generators ``(count, d)`` with the least aliasing among some random ones."""
    if n < 5:
        return np.ones((1, d), dtype=np.int64)
    rng = np.random.default_rng(0)
    units = pool(n)
    rated = max(2 * KEPT, min(RATED, 2**24 // (n * d)))
    generators = np.stack([rng.choice(units, d, replace=d > len(units)) for _ in range(rated)])
    scorer = make_scorer(n, "alias", [1.0] * d, CPU)
    parts = torch.from_numpy(generators).split(max(1, 2**20 // n))
    values = torch.cat([scorer.value(scorer.start(part)) for part in parts])
    return generators[values.numpy().argsort(kind="stable")[:KEPT]]


def random_generator(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """A good generator, with its inputs permuted and reflected at random.

    No shift lets a lattice see the frequencies in its dual lattice. A new generator has other ones.
    """
    good = _good_generators(n, d)
    generator = rng.permutation(good[rng.integers(len(good))])
    return np.where(rng.random(d) < 0.5, generator, n - generator)


def chebyshev(unit: Tensor) -> Tensor:
    """Map uniform values in [0, 1] to Chebyshev's density, which is highest at the ends."""
    return (1 - torch.cos(math.pi * unit)) / 2


def face_points(n: int, free: int, dense: bool = True) -> int:
    """The number of points on a face with ``free`` inputs.

    ``dense`` adds more, for kinks and corners.
    """
    return max(max(64, n // 16) * free, n // 8 * dense) if free else 1


def fibonacci(least: float) -> int:
    """The first Fibonacci number from ``least`` and 377 on. They have the best 2-D lattices."""
    small = 233
    large = 377
    while large < least:
        small, large = large, small + large
    return large
