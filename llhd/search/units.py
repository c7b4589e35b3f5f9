"""The group of residues coprime to n."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch


def factorise(n: int) -> dict[int, int]:
    """The exponent of each prime in n."""
    factors: dict[int, int] = {}
    for p in range(2, math.isqrt(n) + 1):
        if p * p > n:
            break
        while n % p == 0:
            factors[p] = factors.get(p, 0) + 1
            n //= p
    return factors | ({n: 1} if n > 1 else {})


def totient(n: int) -> int:
    return math.prod((p - 1) * p ** (e - 1) for p, e in factorise(n).items())


def pool_size(n: int) -> int:
    """The paper's p(n), and 1 for n ≤ 2."""
    return max(1, totient(n) // 2)


def pool(n: int) -> np.ndarray:
    """The paper's P(n): the residues up to n/2 that are coprime to n."""
    values = np.arange(1, max(1, n // 2) + 1, dtype=np.int64)
    return values[np.gcd(values, n) == 1]


def whole_copies(n: int, d: int) -> np.ndarray:
    """The paper's rule for d ≥ p(n): as many copies of P(n) as fit. A search finds the rest."""
    copies = d // pool_size(n)
    return np.tile(pool(n), copies) if copies else np.empty(0, dtype=np.int64)


def draw(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` distinct members of P(n) in random order, with no array of length n."""
    if n <= 32 * count:
        return rng.permutation(pool(n))[:count]
    found = np.empty(0, dtype=np.int64)
    while len(found) < count:
        values = rng.integers(1, n // 2 + 1, 4 * count)
        found = np.union1d(found, values[np.gcd(values, n) == 1])
    return rng.permutation(found)[:count]


def power(base: torch.Tensor, exponent: int, n: int) -> torch.Tensor:
    """``base ** exponent mod n``."""
    result = torch.ones_like(base)
    for bit in bin(exponent)[2:]:
        result = result * result % n
        if bit == "1":
            result = result * base % n
    return result


def divisor_grids(n: int, device: torch.device) -> Iterator[tuple[int, torch.Tensor]]:
    """Each divisor q of n, from n down, with its units laid out on a product of cycles.

    Multiplying two units adds their grid positions, and reducing a unit of n mod q wraps its
    position round q's smaller grid. Where 4 divides q, only the units ≡ 1 mod 4 are listed;
    the others are their negatives.
    """
    factors = factorise(n)
    cycles = []
    for p, e in factors.items():
        root, rest = (5 if p == 2 else _primitive_root(p)), n // p**e
        # The residue that is the root mod pᵉ and 1 mod the rest.
        cycles.append(_powers((1 + (root - 1) * rest * pow(rest, -1, p**e)) % n, p, e, n, device))
    for exponents in itertools.product(*(range(e, -1, -1) for e in factors.values())):
        q = math.prod(p**e for p, e in zip(factors, exponents, strict=True))
        grid = torch.ones((), dtype=torch.int64, device=device)
        for p, e, cycle in zip(factors, exponents, cycles, strict=True):
            if len(cycle) > 1:
                grid = grid[..., None] * cycle[: _cycle_length(p, e)] % q
        yield q, torch.atleast_1d(grid)


def _cycle_length(p: int, e: int) -> int:
    if p == 2:
        return 2 ** max(0, e - 2)
    return (p - 1) * p ** (e - 1) if e else 1


def _powers(root: int, p: int, e: int, n: int, device: torch.device) -> torch.Tensor:
    length = _cycle_length(p, e)
    powers = torch.ones(1, dtype=torch.int64, device=device)
    while len(powers) < length:
        powers = torch.cat([powers, powers * pow(root, len(powers), n) % n])
    return powers[:length]


def _primitive_root(p: int) -> int:
    """A generator of the units modulo every power of the odd prime p."""
    primes = factorise(p - 1)
    root = next(g for g in range(2, p) if all(pow(g, (p - 1) // f, p) != 1 for f in primes))
    return root if pow(root, p - 1, p * p) != 1 else root + p
