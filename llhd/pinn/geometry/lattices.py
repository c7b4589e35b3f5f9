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

#: So many generators are rated, and so many of them kept. From 3 to 32 train equally well.
RATED = 256
KEPT = 16


@lru_cache(maxsize=256)
def unit_lattice(n: int, d: int) -> Tensor:
    return quiet_lattice(n, d, effort=4 if n < 10**5 else 1, seed=0).points()


@lru_cache(maxsize=256)
def _good_generators(n: int, d: int) -> np.ndarray:
    """Those that alias least among some random ones, ``(count, d)``."""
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
    """A good one, with its inputs permuted and reflected.

    Each lattice is blind to the waves of its dual under every shift. These share few of them.
    """
    good = _good_generators(n, d)
    generator = rng.permutation(good[rng.integers(len(good))])
    return np.where(rng.random(d) < 0.5, generator, n - generator)


def chebyshev(unit: Tensor) -> Tensor:
    """Even values in [0, 1], crowded towards the ends as interpolation needs them."""
    return (1 - torch.cos(math.pi * unit)) / 2


def face_points(n: int, free: int, dense: bool = True) -> int:
    """For a condition with that many ``free`` inputs. Dense ones pay at kinks and corners."""
    return max(max(64, n // 16) * free, n // 8 * dense) if free else 1


def fibonacci(least: float) -> int:
    """These sizes have the best lattices in two inputs."""
    small = 233
    large = 377
    while large < least:
        small, large = large, small + large
    return large
