"""The lattices that conditions, probes and checks draw their points from, and their sizes."""

from __future__ import annotations

from functools import lru_cache

from torch import Tensor

from llhd.designs.lattice import quiet_lattice


@lru_cache(maxsize=256)
def unit_lattice(n: int, d: int) -> Tensor:
    return quiet_lattice(n, d, effort=4 if n < 10**5 else 1, seed=0).points()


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
