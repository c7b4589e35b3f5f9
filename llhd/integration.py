"""Means of functions by randomly shifted lattice rules."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._checks import Device, as_count, as_device, as_rng
from llhd._containers import as_tensor
from llhd._memory import chunk_size
from llhd.designs.degeneracy import warn_of_twins
from llhd.designs.lattice import LatticeDesign, quiet_lattice
from llhd.space import Space


class Estimate(NamedTuple):
    """Tensors of shape ``()`` for one output and ``(k,)`` for k outputs."""

    mean: Tensor
    stderr: Tensor | None


def tent(unit: Tensor) -> Tensor:
    """Fold [0, 1] onto itself. It keeps the uniform law and makes any function periodic."""
    return 1 - (2 * unit - 1).abs()


def integrate(
    f: Callable[[Tensor], Any],
    space: Any,
    n: int = 4096,
    *,
    shifts: int = 16,
    fold: bool = True,
    criterion: str = "wd",
    seed: Any = None,
    device: Device = None,
) -> Estimate:
    """The mean of ``f`` over ``space`` (its integral divided by the volume), with its error.

    ``f`` maps points ``(b, d)`` to values ``(b,)`` or ``(b, k)``, and sees at most n points in
    all: ``shifts`` random shifts of one lattice of ⌊n/shifts⌋ points. The standard error has
    shifts − 1 degrees of freedom, so by default mean ± 2.13·stderr is a 95% interval.
    ``shifts=1`` spends all calls on one lattice, which is the most accurate, and gives
    ``stderr=None``. Leave ``fold`` on unless ``f`` is periodic.

    >>> round(float(integrate(lambda x: x.sum(1), 3, seed=0).mean), 3)
    1.5
    """
    space, n, shifts = Space.of(space), as_count(n, "n"), as_count(shifts, "shifts")
    if not callable(f):
        raise TypeError(f"f must be a function of the points, not {f!r}")
    if n < shifts:
        raise ValueError(f"n = {n} is fewer than shifts = {shifts}; raise n or lower shifts")
    where = as_device(device)
    offsets = torch.from_numpy(as_rng(seed).random((shifts, space.d))).to(where)
    lattice = _rule(n // shifts, space.d, criterion, where)
    warn_of_twins(lattice.n, lattice.generator, parts=shifts, name="n", each="in each shift, ")
    total: Any = 0
    for points in lattice.chunks(chunk_size(where, shifts * space.d, 2**20), device=where):
        unit = (points + offsets[:, None]).flatten(0, 1) % 1
        # Keep off the faces, where an unbounded distribution is infinite.
        x = space.from_unit((tent(unit) if fold else unit).clamp(2.0**-53, 1 - 2.0**-53))
        values = as_tensor(f(x), "the values of f", where)
        if values.ndim == 0 or len(values) != len(x):
            raise ValueError(
                f"f gave shape {tuple(values.shape)} for {len(x)} points; "
                "return one value, or one row, per point"
            )
        if not torch.isfinite(values).all():
            row = int((~torch.isfinite(values)).nonzero()[0, 0])
            raise ValueError(f"f is not finite at {x[row].tolist()}; narrow the space or mend f")
        total = total + values.unflatten(0, (shifts, -1)).sum(1)
    means = total / lattice.n
    return Estimate(means.mean(0), means.std(0) / shifts**0.5 if shifts > 1 else None)


@lru_cache(maxsize=64)
def _rule(n: int, d: int, criterion: str, device: torch.device) -> LatticeDesign:
    """The random shifts carry the seed, so one lattice serves every call."""
    return quiet_lattice(n, d, criterion=criterion, seed=0, device=device)
