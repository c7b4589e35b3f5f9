"""Many walls of the box as one surface, so that their cost does not grow with their number."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.lattices import random_generator
from llhd.pinn.geometry.parametrizations import OPEN
from llhd.pinn.geometry.sampling import SubdomainSampler, SurfacePiece
from llhd.pinn.geometry.shapes import Box
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.space import Space


class WallSampler(SubdomainSampler):
    """Both faces of each input in ``columns``. On one lattice, they get equally many points."""

    def __init__(self, geometry: Geometry, columns: Sequence[int]) -> None:
        self.geometry = geometry
        self.space = geometry.space
        self.columns = list(columns)
        ends = {
            self.space.names[k]: (float(geometry.low[k]), float(geometry.high[k])) for k in columns
        }
        self.subdomain = Subdomain(geometry, surface=Box(ends))
        self.pieces = [SurfacePiece(OPEN, share=1.0)]

    def on(self, space: Space) -> WallSampler:
        moved = copy.copy(self)
        moved.space = space
        return moved

    def counts(self, n: int) -> list[int]:
        return [max(n, 4 * len(self.columns))]

    def draw(self, counts: Sequence[int], shift: Tensor | float = 0.0) -> Tensor:
        """One more coordinate of the lattice chooses the face. The shift seeds its generator."""
        (count,) = counts
        d = self.space.d
        rng = np.random.default_rng(int(torch.as_tensor(shift, device=CPU).sum() * 2**40))
        levels = np.arange(count)[:, None] * random_generator(count, d + 1, rng) % count
        unit = torch.from_numpy((levels / count + rng.random(d + 1)) % 1)
        faces = (2 * len(self.columns) * unit[:, d]).long()
        rows = torch.arange(count, device=CPU)
        columns = faces.new_tensor(self.columns)[faces // 2]
        x = self.space.from_unit(unit[:, :d])
        x[rows, columns] = self.geometry.high[columns].where(
            faces % 2 == 1, self.geometry.low[columns]
        )
        normals = torch.zeros_like(x)
        normals[rows, columns] = 2.0 * (faces % 2).double() - 1
        return torch.cat([x, normals], 1)
