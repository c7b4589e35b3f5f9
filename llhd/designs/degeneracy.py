"""Designs that are not what was asked for: twin columns, and levels that rounding merges."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch

from llhd._common.checks import CPU
from llhd.search.units import pool_size
from llhd.space import Choice, Distribution, Integer, Space
from llhd.warnings import DesignWarning, warn


def warn_of_twins(
    n: int, generator: Sequence[int], *, parts: int = 1, name: str = "size", each: str = ""
) -> None:
    """Warn if two columns of an n-point lattice are equal or mirrored, up to their shift.

    The user's size, called ``name``, is ``parts`` such lattices, and ``each`` says what they are.
    """
    d = len(generator)
    distinct = len({min(entry % n, -entry % n) for entry in generator})
    if n == 1 or distinct == d:
        return
    if pool_size(n) < d:
        smaller = next((size for size in range(n - 1, 2 * d, -1) if pool_size(size) >= d), None)
        larger = next(size for size in itertools.count(n + 1) if pool_size(size) >= d)
        sizes = " or ".join(f"{parts * size:,}" for size in (smaller, larger) if size)
        remedy = f"the nearest good {name} is {sizes}"
    else:
        remedy = "a new lattice_design of this size has none"
    warn(
        f"{each}a lattice of {n:,} points has {distinct} distinct columns for {d} inputs, so "
        f"some inputs repeat each other and can be perfectly correlated; {remedy}",
        DesignWarning,
    )


def require_distinct_levels(space: Space, n: int, dtype: torch.dtype) -> None:
    """Refuse a dtype in which n levels of some input would coincide or overflow."""
    if dtype == torch.float64:
        return
    ends = torch.tensor([0.5 / n, 1 - 0.5 / n], dtype=torch.float64, device=CPU)
    for name, axis in zip(space.names, space.axes, strict=True):
        if isinstance(axis, Choice) and not axis.numeric:
            continue
        values = ends.new_tensor(axis.values) if isinstance(axis, Choice) else axis.from_unit(ends)
        if not values.to(dtype).isfinite().all():
            raise ValueError(f"input {name!r} overflows {dtype}; use torch.float64 or other units")
        if isinstance(axis, Choice):
            merged = len(values.to(dtype).unique()) < len(values)
        elif isinstance(axis, Integer):
            merged = max(-axis.low, axis.high) > 2 / torch.finfo(dtype).eps
        else:
            # A distribution's levels may crowd at its ends by nature, so test the spacing at its
            # median.
            first = [0.5 - 0.5 / n] if isinstance(axis, Distribution) else [0.5 / n, 1 - 1.5 / n]
            lower, upper = (axis.from_unit(ends.new_tensor(first) + k / n) for k in (0, 1))
            size = torch.maximum(lower.abs(), upper.abs()).to(dtype)
            spacing = size - torch.nextafter(size, -torch.ones_like(size))
            gap = upper - lower
            merged = n > 1 and bool(((gap > 0) & (gap < spacing)).any())
        if merged:
            raise ValueError(
                f"{dtype} cannot tell {n:,} levels of {name!r} apart; use torch.float64, "
                "or measure the input from a nearer origin"
            )
