"""Faà di Bruno's formula for tanh(z(x)), as tables that both forms of the layers read.

A derivative of tanh(z) is tanh′·(that derivative of z) plus, for each way to split it into m ≥ 2
lower derivatives, tanh⁽ᵐ⁾ times their product.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from numpy.polynomial import Polynomial

#: A derivative, as the ascending numbers of the inputs that it is taken by.
Key = tuple[int, ...]


class Product(NamedTuple):
    """``times`` equal splits of the derivative ``target``. Derivatives are given by position."""

    target: int
    times: int
    factors: tuple[int, ...]


@cache
def products(keys: tuple[Key, ...]) -> tuple[Product, ...]:
    """The formula's products for these keys, by ascending target, so a backward pass works in
    place.
    """
    found = []
    for target, key in enumerate(keys):
        splits = Counter(tuple(sorted(map(keys.index, split))) for split in _all_splits(key))
        found += [Product(target, times, parts) for parts, times in splits.items() if parts[1:]]
    return tuple(found)


def _all_splits(key: Key) -> Iterator[list[Key]]:
    """The set partitions of a key. A Laplacian has those of its parts, with itself counted once."""
    summed = sorted(summed_in([key]))
    if not summed:
        yield from _splits(key)
    for k in summed:
        for split in _splits((k, k, *key[2:])):
            if all(part[:2] != (k, k) for part in split):
                yield split
            elif k == summed[0]:
                yield [key[:2] + part[2:] if part[:2] == (k, k) else part for part in split]


def _splits(key: Key) -> Iterator[list[Key]]:
    if not key:
        yield []
        return
    for split in _splits(key[:-1]):
        yield [*split, key[-1:]]
        for k, part in enumerate(split):
            yield [*split[:k], part + key[-1:], *split[k + 1 :]]


@cache
def tanh_ratio(order: int) -> tuple[float, ...]:
    """tanh⁽ᵒʳᵈᵉʳ⁾/tanh′ as a polynomial in tanh, from the constant term up."""
    ratio = Polynomial([1])
    slope = Polynomial([1, 0, -1])
    for _ in range(order - 1):
        ratio = (ratio * slope).deriv()
    return tuple(map(float, ratio.coef))


def summed_in(keys: Sequence[Any]) -> frozenset[int]:
    """The inputs of the Laplacian among these keys, if there is one."""
    return next((key[0] for key in keys if key and isinstance(key[0], frozenset)), frozenset())
