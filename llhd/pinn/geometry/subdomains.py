"""Which points belong to a part of the domain or of its boundary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.shapes import Shape


@dataclass(frozen=True)
class Subdomain:
    """With nothing but a geometry, it selects the whole domain.

    ``sign`` is 0 for a point that is not selected. On a surface it is ±1, and turns the normal
    outwards. ``nudge`` is the step from each point across that surface.
    """

    geometry: Geometry
    #: The inputs that are held on a face or an edge of the box.
    face: Mapping[int, float] = field(default_factory=dict)
    #: The boundary that lies on this shape's surface, and whether to leave out the box's faces.
    surface: Shape | None = None
    inner: bool = False
    #: The inside of this region, or with ``interface`` its border with the other regions.
    region: int | None = None
    interface: bool = False
    #: The user's predicate.
    part: Callable[..., Any] | None = None
    #: If given, only the parts of a surface whose normal has a component along one of these inputs.
    across: frozenset[int] | None = None

    @property
    def oriented(self) -> bool:
        """Whether each point has a normal of its own."""
        return self.surface is not None or self.interface

    def sign(self, x: Tensor, nudge: Tensor) -> Tensor:
        geometry = self.geometry
        if self.interface:
            behind, ahead = (side.eq(self.region or 0) for side in self.sides(x, nudge))
            sign = (
                (behind.int() - ahead.int()) * geometry.holds(x - nudge) * geometry.holds(x + nudge)
            )
        elif self.surface is not None:
            sign = geometry.holds(x - nudge).int() - geometry.holds(x + nudge).int()
            sign = sign * crosses(geometry, self.surface, x, nudge)
            if self.inner:
                sign = sign * ~self._on_a_face(x, nudge.abs())
        elif len(self.face) > 1:
            sign = (~geometry.in_a_hole(x)).int()
        else:
            sign = geometry.holds(x - nudge).int()
            if self.region is not None:
                sign = sign * (geometry.region(x) == self.region)
        if self.across is not None:
            steps = nudge.abs() / geometry.width
            sign = sign * (steps[:, list(self.across)].sum(1) > 1e-6 * steps.sum(1))
        return sign if self.part is None else sign * self._chosen(x, sign != 0)

    def _on_a_face(self, x: Tensor, reach: Tensor) -> Tensor:
        """Whether the surface lies in a face of the box there, and does not just touch it."""
        near = (x - reach < self.geometry.low) | (x + reach > self.geometry.high)
        parallel = reach > 1e6 * (reach.sum(1, keepdim=True) - reach)
        return (near & parallel).any(1)

    def sides(self, x: Tensor, nudge: Tensor) -> list[Tensor]:
        """The regions behind and ahead of each point."""
        return [self.geometry.region(moved, strict=True) for moved in (x - nudge, x + nudge)]

    def _chosen(self, x: Tensor, asked: Tensor) -> Tensor:
        assert self.part is not None
        chosen = torch.zeros_like(asked)
        names = ", ".join(self.geometry.space.names)
        try:
            answer = torch.as_tensor(self.part(*x[asked].unbind(1)), device=x.device)
        except TypeError as error:
            raise TypeError(f"part must be a function of ({names}): {error}") from error
        if answer.dtype != torch.bool or answer.shape != (int(asked.sum()),):
            raise ValueError(
                f"part must give True or False for each point, as lambda {names}: x > 0"
            )
        chosen[asked] = answer
        return chosen


def crosses(geometry: Geometry, shape: Shape, x: Tensor, nudge: Tensor) -> Tensor:
    """Whether the shape's surface lies between ``x − nudge`` and ``x + nudge``."""
    behind, ahead = (geometry.distance(shape, torch.cat([x - nudge, x + nudge])) < 0).view(2, -1)
    return behind != ahead
