"""Lattice designs that split into smaller Latin hypercube designs."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from llhd._common.checks import Device, as_count
from llhd.designs.degeneracy import warn_of_twins
from llhd.designs.lattice import LatticeDesign, RowOrder, optimise


@dataclass(frozen=True)
class SlicedDesign(LatticeDesign):
    """A lattice design whose rows come slice by slice, as ``sliced_design`` makes it.

    Args:
        n: as in ``LatticeDesign``.
        generator: as in ``LatticeDesign``.
        shift: as in ``LatticeDesign``.
        space: as in ``LatticeDesign``.
        order: holds the number of slices.

    >>> import llhd
    >>> [len(part) for part in llhd.sliced_design(33, 2, slices=3, seed=0).slices]
    [11, 11, 11]
    """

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
    """Search for a design that splits into equal Latin designs, such as one for each machine.

    All slices score alike, so the search minimises the product of the criterion of the whole and
    that of one slice. If you do not know the final size yet, use ``LatticeDesign.extend``.

    Args:
        n: the number of points in all.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        slices: how many. It must divide n.
        seed: fixes the result. Without it, each call differs.
        criterion: as in ``lattice_design``.
        effort: as in ``lattice_design``.
        weights: as in ``lattice_design``.
        device: where the search runs. The default is the CPU.

    Returns:
        A ``SlicedDesign``.

    Raises:
        ValueError: if ``slices`` does not divide n.

    >>> import llhd
    >>> [part.n for part in llhd.sliced_design(60, 3, slices=3, seed=0).slices]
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
