"""Where a problem lives: its box, the shape within it, and its regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.pinn.geometry.lattices import unit_lattice
from llhd.pinn.geometry.shapes import Shape
from llhd.space import Space

#: The name of the part of the domain that lies in no region.
REST = "rest"
#: The step across a surface that tests its two sides, as a share of the box. Surfaces closer than
#: this coincide, which allows for float32's rounding.
NUDGE = 3e-7


def ends(box: Any) -> Tensor:
    """The lows and the highs ``(2, d)``, on the host."""
    pairs = [(axis.low, axis.high) for axis in box.axes]
    return torch.tensor(pairs, dtype=torch.float64, device=CPU).T


def lengths(box: Any) -> np.ndarray:
    return ends(box).diff(dim=0)[0].numpy()


class Geometry:
    """Points are ``(n, d)``. A point belongs to the first region that holds it."""

    def __init__(
        self,
        space: Space,
        periodic: Sequence[str],
        domain: Shape | None,
        regions: Mapping[str, Shape],
    ) -> None:
        self.space = space
        self.periodic = periodic
        self.domain = domain
        self.low, self.high = ends(space)
        self.width = self.high - self.low
        self.regions = list(regions.values())
        self.region_names = (*regions, REST)
        self.shapes = self.regions + ([domain] if domain else [])
        #: The inputs that some shape depends on.
        self.shaped = {k for shape in self.shapes for k in self.columns(shape)}
        if self.describe() is not None:  # the user's own function may still be unpickling
            _ = self._margins

    @cached_property
    def _margins(self) -> list[float]:
        return [self._margin(shape) for shape in self.shapes]

    @cached_property
    def has_rest(self) -> bool:
        """Whether the regions leave some of the domain over."""
        x = self.low + self.width * unit_lattice(75025, self.space.d)
        return bool((self.region(x[self.holds(x)]) == len(self.regions)).any())

    def columns(self, shape: Shape) -> list[int]:
        for name in set(shape.inputs) - set(self.space.names):
            known = ", ".join(self.space.names)
            raise ValueError(f"{shape} lies in the unknown input {name!r}; the problem has {known}")
        return [self.space.names.index(name) for name in shape.inputs]

    def distance(self, shape: Shape, x: Tensor) -> Tensor:
        return shape.distance(dict(zip(self.space.names, x.unbind(1), strict=True)))

    def gradients(self, shape: Shape, x: Tensor) -> Tensor:
        """The distance's gradient by central differences, which any function allows."""
        gradients = torch.zeros_like(x)
        for k in self.columns(shape):
            ahead, behind = x.clone(), x.clone()
            ahead[:, k] += 1e-6 * self.width[k]
            behind[:, k] -= 1e-6 * self.width[k]
            rise = self.distance(shape, ahead) - self.distance(shape, behind)
            gradients[:, k] = rise / (ahead - behind)[:, k]
        return gradients

    def steepest(self, shape: Shape) -> Tensor:
        """The largest absolute derivative ``(d,)`` of the shape's distance along each input."""
        x = self.low + self.width * unit_lattice(987, self.space.d)
        return self.gradients(shape, x).abs().amax(0)

    def _margin(self, shape: Shape) -> float:
        """The distance up to which a point is on the surface."""
        spans = self.steepest(shape) * self.width
        return 1e-6 * float(spans[spans > 0].min()) if spans.any() else 0.0

    def _wrapped(self, x: Tensor) -> Tensor:
        if not self.periodic:
            return x
        columns = list(x.unbind(1))
        for k in map(self.space.names.index, self.periodic):
            low, high = float(self.low[k]), float(self.high[k])
            inside = (columns[k] >= low) & (columns[k] <= high)
            columns[k] = columns[k].where(inside, low + (columns[k] - low) % (high - low))
        return torch.stack(columns, 1)

    def holds(self, x: Tensor) -> Tensor:
        """Whether points on the host lie strictly in the domain, and in the box."""
        x = self._wrapped(x)
        in_box = ((x >= self.low) & (x <= self.high)).all(1)
        return in_box if self.domain is None else in_box & (self.distance(self.domain, x) < 0)

    def in_a_hole(self, x: Tensor) -> Tensor:
        """Whether points lie outside the shape by more than rounding."""
        if self.domain is None:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return self.distance(self.domain, self._wrapped(x)) > self._margins[-1]

    def region(self, x: Tensor, *, strict: bool = False) -> Tensor:
        """Each point's place in ``region_names``. Unless ``strict``, a region owns its surface."""
        x = self._wrapped(x.detach())
        found = torch.full_like(x[:, 0], len(self.regions), dtype=torch.long)
        for number, shape in reversed(list(enumerate(self.regions))):
            margin = 0.0 if strict else self._margins[number]
            found = found.masked_fill(self.distance(shape, x) <= margin, number)
        return found

    def nudge(self, normals: Tensor) -> Tensor:
        """A small step along each normal, of the same length relative to the box in any units."""
        across = normals * self.width
        return NUDGE * self.width * across / across.norm(dim=1, keepdim=True)

    def describe(self) -> dict[str, Any] | None:
        """The domain and the regions as plain values, or None if one is the user's own function."""
        domain = self.domain and self.domain.describe()
        regions = [shape.describe() for shape in self.regions]
        if None in regions or (self.domain and domain is None):
            return None
        return {"domain": domain, "regions": list(zip(self.region_names, regions, strict=False))}
