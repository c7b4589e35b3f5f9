"""Lattice points in a shape or on its surface, for a training loop of one's own."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import Device, as_count, as_device, require_floating
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.problem.problem import outline
from llhd.space import Space


class ShapeSampler:
    """What ``llhd.LatticeSampler`` is for a box. The points are found on the host, by rejection.

    Args:
        n: the points of a step.
        space: the box that holds the shape, as a dict from name to range.
        shape: the domain. It is cut off at the box.
        surface: give points on the shape's own surface, evenly by area, with their normals.
        seed: fixes every step's points.
        dtype: of the points.
        device: where they go.

    >>> from llhd.pinn import Ball, ShapeSampler
    >>> box, disc = {"x": (-2, 2), "y": (-2, 2)}, Ball({"x": 0, "y": 0}, 1)
    >>> points, normals = ShapeSampler(50, box, disc, surface=True)(0)
    >>> points.shape, bool((points - normals).abs().max() < 1e-9)
    (torch.Size([50, 2]), True)
    """

    def __init__(
        self,
        n: int,
        space: Any,
        shape: Shape,
        *,
        surface: bool = False,
        seed: int = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        n = as_count(n, "n")
        require_floating(dtype)
        self.seed, self.surface = as_count(seed, "seed", 0), surface
        self.dtype, self.device = dtype, as_device(device)
        geometry = outline(Space.of(space), shape, {}, fields=("u",), periodic=()).geometry
        self._sampler = SubdomainSampler(Subdomain(geometry, surface=shape if surface else None))
        if not self._sampler:
            raise ValueError("the shape has no surface within the box; widen the space")
        shares = np.cumsum([0, *(piece.measure for piece in self._sampler.pieces)])
        self._counts = np.diff(np.round(n * shares / shares[-1])).astype(int).tolist()

    def __call__(self, step: int) -> Any:
        """Make one step's points.

        Args:
            step: its number.

        Returns:
            Points ``(n, d)``. On a surface, the pair of those and their outward normals.

        >>> from llhd.pinn import Ball, ShapeSampler
        >>> ShapeSampler(50, {"x": (-2, 2), "t": (0, 1)}, Ball({"x": 0}, 1))(3).shape
        torch.Size([50, 2])
        """
        d = self._sampler.space.d
        shift = np.random.default_rng([self.seed, as_count(step, "step", 0)]).random(d)
        rows: Tensor = self._sampler.draw(self._counts, torch.from_numpy(shift))
        rows = rows.to(self.device, self.dtype)
        return (rows[:, :d], rows[:, d:]) if self.surface else rows
