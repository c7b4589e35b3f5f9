"""Lattice designs that split into smaller Latin hypercube designs."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from llhd._checks import Device, as_count
from llhd.designs.degeneracy import warn_of_twins
from llhd.designs.lattice import LatticeDesign, RowOrder, optimise


@dataclass(frozen=True)
class SlicedDesign(LatticeDesign):
    """A lattice design whose rows come slice by slice. Made by ``sliced_design``."""

    @property
    def slices(self) -> tuple[LatticeDesign, ...]:
        """Slice j holds the lattice points whose index is j modulo the number of slices."""
        s = self.order.slices
        pairs = list(zip(self.offsets(), self.generator, strict=True))
        shifts = ([(f + j * v) / s - Fraction(1, 2) for f, v in pairs] for j in range(s))
        return tuple(LatticeDesign(self.n // s, self.generator, t, self.space) for t in shifts)


def sliced_design(
    n: int,
    space: Any,
    *,
    slices: int,
    criterion: str = "wd",
    effort: int | None = None,
    weights: Any = None,
    seed: Any = None,
    device: Device = None,
) -> SlicedDesign:
    """An n-point design that splits into ``slices`` Latin designs of n/slices points.

    All slices score alike, so the search minimises the product of the criterion of the whole
    and that of one slice. The other arguments are those of ``lattice_design``.

    >>> [part.n for part in sliced_design(60, 3, slices=3, seed=0).slices]
    [20, 20, 20]
    """
    slices = as_count(slices, "slices")
    search: dict[str, Any] = {"criterion": criterion, "effort": effort, "weights": weights}
    found = optimise(n, space, slices=slices, seed=seed, device=device, **search)
    design = SlicedDesign(*found, order=RowOrder(slices))
    if design.n > slices > 1:
        warn_of_twins(design.n // slices, design.generator, parts=slices, each="in each slice, ")
    else:
        warn_of_twins(design.n, design.generator)
    return design
