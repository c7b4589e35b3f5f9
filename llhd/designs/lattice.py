"""Lattice Latin hypercube designs (LLHD)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import torch

from llhd._common.checks import Device, as_count, as_device, as_rng, as_size, choose
from llhd._common.containers import index_of
from llhd.criteria import CRITERIA, LATTICE_CRITERIA, lattice_score, score
from llhd.criteria.lattice import as_weights
from llhd.designs.base import Design
from llhd.designs.degeneracy import warn_of_twins
from llhd.search.descent import find_generator, lift_generator
from llhd.space import Distribution, Space


@dataclass(frozen=True)
class RowOrder:
    """Which lattice index each row holds, so that rows keep their numbers as a design grows."""

    #: The rows of the first stage come slice by slice.
    slices: int = 1
    #: The sizes the design had before each extension, ascending.
    stages: tuple[int, ...] = ()

    def index(self, rows: torch.Tensor, n: int) -> torch.Tensor:
        sizes = (*self.stages, n)
        index = rows
        if self.slices > 1:
            length = sizes[0] // self.slices
            index = rows % length * self.slices + rows // length
        for old, new in zip(sizes, sizes[1:], strict=False):
            factor, later = new // old, rows - old
            index = torch.where(later < 0, index * factor, later + later // (factor - 1) + 1)
        return index


@dataclass(frozen=True)
class LatticeDesign(Design):
    """The n points frac((i·generator + shift + ½) / n), mapped to ``space``.

    Build one yourself for a known lattice. To search for a good one, use ``lattice_design``.

    Args:
        n: the number of points.
        generator: a whole number for each input, coprime to n.
        shift: a number for each input, by default 0. With whole numbers the points lie at the
            centres of their cells. Slices and extensions have fractions.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        order: which lattice index each row holds. Only slicing and ``extend`` set it.

    Raises:
        ValueError: if an entry of the generator shares a factor with n.

    >>> import llhd
    >>> llhd.LatticeDesign(5, generator=(1, 2)).points(0, 2).tolist()
    [[0.1, 0.1], [0.3, 0.5]]
    """

    n: int
    generator: tuple[int, ...]
    shift: Any = None
    space: Any = None
    order: RowOrder = field(default=RowOrder(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_size(self.n))
        self._normalise(self.n, "n")
        sizes = (*self.order.stages, self.n)
        steps = zip(sizes, sizes[1:], strict=False)
        if sizes[0] % self.order.slices or any(b % a or a == b for a, b in steps):
            raise ValueError(f"slices and earlier sizes must divide n = {self.n}: {self.order}")

    def __len__(self) -> int:
        return self.n

    def offsets(self) -> list[Fraction]:
        """Give shift + ½ exactly, so that slices and extensions agree to the last bit.

        Returns:
            A fraction for each input.

        >>> import llhd
        >>> llhd.LatticeDesign(5, [1, 2], [0, 1], 2).offsets()
        [Fraction(1, 2), Fraction(3, 2)]
        """
        simple = ((Fraction(s).limit_denominator(2**20), s) for s in self.shift)
        return [(f if float(f) == s else Fraction(s)) + Fraction(1, 2) for f, s in simple]

    def unit_rows(self, rows: torch.Tensor) -> torch.Tensor:
        offsets = self.offsets()
        levels = self.order.index(rows, self.n)[:, None] * rows.new_tensor(self.generator)
        levels = levels.add_(rows.new_tensor([f // 1 for f in offsets])).remainder_(self.n).double()
        top = levels.new_tensor([float((f % 1).numerator) for f in offsets])
        bottom = levels.new_tensor([float((f % 1).denominator) for f in offsets])
        return levels.mul_(bottom).add_(top).div_(bottom * self.n)

    def score(self, criterion: str = "wd", *, weights: Any = None, device: Device = None) -> float:
        """Rate the design in the unit cube, by the lattice's shortcut where there is one.

        Args:
            criterion: a name that ``llhd.score`` takes, or ``wf2``.
            weights: under ``wd``, each input's importance.
            device: where it is computed.

        Returns:
            The criterion's value. Lower is better.

        >>> import llhd
        >>> round(llhd.LatticeDesign(5, generator=(1, 2)).score("ws"), 3)
        2.236
        """
        criterion = choose(criterion, (*CRITERIA, "wf2"), "criterion")
        gamma = weights_for(self.space, weights, criterion)
        if criterion not in LATTICE_CRITERIA:
            return score(self.points(unit=True, device=device), criterion)
        gamma_or_none = gamma if criterion == "wd" else None
        return lattice_score(self.n, self.generator, criterion, gamma_or_none, as_device(device))

    def extend(
        self,
        factor: int,
        *,
        criterion: str = "wd",
        weights: Any = None,
        seed: Any = 0,
        device: Device = None,
    ) -> LatticeDesign:
        """Grow the design, and keep its points as the first rows.

        Args:
            factor: the multiple of n that is wanted. An odd one keeps the points at the centres of
                their cells. An even one puts them on the cells' lower edges, so one point per input
                takes its lower bound.
            criterion: as in ``lattice_design``.
            weights: as in ``lattice_design``.
            seed: fixes the new points.
            device: where the search runs. The default is the CPU.

        Returns:
            A lattice design of factor·n points.

        Raises:
            ValueError: for an even factor, if a distribution has no lower bound.

        >>> import llhd
        >>> len(llhd.lattice_design(20, 2, seed=0).extend(3))
        60
        """
        factor = as_count(factor, "factor")
        if factor == 1:
            return self
        n = as_size(factor * self.n, "factor·n")
        criterion = choose(criterion, LATTICE_CRITERIA, "criterion")
        offsets = [f * factor for f in self.offsets()]
        for name, axis, offset in zip(self.space.names, self.space.axes, offsets, strict=True):
            unbounded = isinstance(axis, Distribution) and axis.law.support()[0] == -torch.inf
            if unbounded and offset % 1 == 0:
                raise ValueError(f"factor {factor} puts a point at {name} = −∞; use an odd factor")
        gamma = weights_for(self.space, weights, criterion)
        generator = lift_generator(
            self.n, self.generator, factor, criterion, gamma, as_rng(seed), as_device(device)
        )
        warn_of_twins(n, generator)
        shift = [f - Fraction(1, 2) for f in offsets]
        order = RowOrder(self.order.slices, (*self.order.stages, self.n))
        return LatticeDesign(n, generator, shift, self.space, order=order)


def lattice_design(
    n: int,
    space: Any,
    *,
    criterion: str = "wd",
    effort: int | None = None,
    weights: Any = None,
    seed: Any = None,
    device: Device = None,
) -> LatticeDesign:
    """Search for a lattice Latin hypercube design whose points are spread evenly.

    It suits means, PINNs and plans that must grow. To emulate, use ``auto_design``.

    Args:
        n: the number of points, up to 3·10⁹.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        criterion: ``wd``, ``wp``, ``wa``, ``ws``, ``alias``, ``ws2`` or ``wf2``. The last two cost
            O(log n) and suit n beyond ten million.
        seed: fixes the result. Without it, each call differs.
        effort: the number of descents to a local optimum. The default falls from 512 for small
            designs to 1 for large ones.
        weights: under ``wd``, the importance of each input, as a list or a dict by name. Each lies
            between 0 and 16. The default is 1, and an input with weight 0.1 counts a tenth in each
            interaction.
        device: where the search runs. The default is the CPU.

    Returns:
        A ``LatticeDesign``, which makes its points on demand.

    Warns:
        UserWarning: if n has too few distinct columns for the inputs. It names sizes that have
            enough.

    >>> import llhd
    >>> llhd.lattice_design(100, 4, seed=0).score("wd") < 0.031
    True
    """
    design = quiet_lattice(
        n, space, criterion=criterion, effort=effort, weights=weights, seed=seed, device=device
    )
    warn_of_twins(design.n, design.generator)
    return design


def quiet_lattice(n: int, space: Any, **options: Any) -> LatticeDesign:
    """``lattice_design`` for callers that warn of twin columns in their own terms."""
    return LatticeDesign(*optimise(n, space, **options))


def optimise(
    n: int,
    space: Any,
    *,
    slices: int = 1,
    criterion: str = "wd",
    effort: int | None = None,
    weights: Any = None,
    seed: Any = None,
    device: Device = None,
) -> tuple[int, tuple[int, ...], list[int], Space]:
    """Check the arguments of a search, run it, and draw a shift."""
    n, space, rng = as_size(n), Space.of(space), as_rng(seed)
    criterion = choose(criterion, LATTICE_CRITERIA, "criterion")
    if n % slices:
        raise ValueError(f"slices = {slices} must divide n = {n}; n = {n + -n % slices} would do")
    effort = None if effort is None else as_count(effort, "effort")
    gamma = weights_for(space, weights, criterion)
    generator = find_generator(n, gamma, criterion, effort, rng, as_device(device), slices)
    return n, generator, rng.integers(n, size=space.d).tolist(), space


def weights_for(space: Space, weights: Any, criterion: str) -> tuple[float, ...]:
    if index_of(weights) is not None and any(isinstance(name, str) for name in weights.index):
        weights = weights.to_dict()
    if isinstance(weights, Mapping):
        for name in weights.keys() - set(space.names):
            raise ValueError(f"unknown input {name!r}; choose from {', '.join(space.names)}")
        weights = [weights.get(name, 1.0) for name in space.names]
    return as_weights(weights, space.d, criterion)
