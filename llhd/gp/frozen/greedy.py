"""Short expansions for a batch of cells: orthogonal matching pursuit, by blocks of centres."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.random import Random
from llhd._ops.stationary import profile_of, squared_distances
from llhd._ops.window_sum.cache import PANEL, padded

#: The rounding error of a sum with weights of norm 1. For float32 it includes a margin.
ROUNDING = {torch.float64: 2.2e-16, torch.float32: 6e-7}


class Samples(NamedTuple):
    #: For B cells: ``(B, s, D)`` in kernel coordinates, and the function's columns ``(B, s, r)``.
    z: Tensor
    values: Tensor
    #: ``(B, s, k)``: the factors that put each output's error in units of what is allowed.
    importance: Tensor
    #: ``(r, k)``, from the columns to the outputs, unless those are the same.
    basis: Tensor | None

    def of(self, cells: list[int]) -> Samples:
        return Samples(self.z[cells], self.values[cells], self.importance[cells], self.basis)


class CellFit(NamedTuple):
    origin: Tensor
    constant: Tensor
    slopes: Tensor
    #: ``(m, D)`` from the origin, and ``(m, r)``.
    centres: Tensor
    weights: Tensor
    #: ``(m / PANEL, k)``: the mean square of the leave-one-out errors after each block of centres,
    #: in units of what is allowed.
    errors: np.ndarray

    @property
    def worst(self) -> float:
        return float(self.errors[-1].max())


def fit_cells(
    samples: Samples, family: str, most: int, dtype: torch.dtype, random: Random
) -> list[CellFit]:
    """For each cell a linear function, and up to ``most`` centres drawn where the error is large.

    The ridge is the rounding that ``dtype`` would add, so the weights are safe in that precision.
    A cell leaves the batch once it meets its target. The host looks once for each block.
    """
    z, values, importance, basis = samples
    origin = z.mean(1)
    local = z - origin[:, None]
    size = importance.square().mean(1, keepdim=True).sqrt().clamp(min=1e-300)
    weight = (importance / size).square().mean(2, keepdim=True).sqrt().clamp(min=1e-30)

    linear = torch.cat([torch.ones_like(z[..., :1]), local], 2)
    scale = linear.abs().amax(1)
    # Drop an input that is constant.
    scale = scale.where(scale > 1e-12 * origin.abs().amax(1, keepdim=True), torch.inf)
    system = _GrowingQR(weight * values, linear.shape[2] + padded(most))
    system.add((weight * linear / scale[:, None]).mT, 1e-12 * weight.norm(dim=1))
    unused = torch.ones_like(weight[..., 0])
    centres = local[:, :0]
    squares = system.left_out().square().sum(2)
    active = list(range(len(z)))
    history = np.zeros((len(z), padded(most) // PANEL, importance.shape[2]))
    fits = {}
    for block in range(history.shape[1]):
        chosen = (unused * (squares + 1e-300) / random.exponential(*unused.shape)).topk(PANEL)[1]
        unused.scatter_(1, chosen, -1.0)
        new = local.take_along_dim(chosen[..., None], 1)
        centres = torch.cat([centres, new], 1)
        columns = profile_of(family, squared_distances(new, local)) * weight.mT
        system.add(columns, ROUNDING[dtype] * weight.norm(dim=1))
        errors = system.left_out() / weight
        by_output = ((errors if basis is None else errors @ basis) * importance).square()
        squares = by_output.sum(2)
        history[active, block] = by_output.mean(1).cpu().numpy()
        goes_on = (history[active, block].max(1) > 1) & (block + 1 < history.shape[1])
        if goes_on.all():
            continue
        done, rest = np.flatnonzero(~goes_on).tolist(), np.flatnonzero(goes_on).tolist()
        for place, solution in zip(done, system.solve(done), strict=True):
            cell = active[place]
            first, weights = solution.tensor_split([scale.shape[1]])
            first = first / scale[cell, :, None]
            found = first[0], first[1:], centres[place].clone(), weights
            fits[cell] = CellFit(origin[cell], *found, history[cell, : block + 1])
        if not rest:
            break
        active = [active[place] for place in rest]
        system.keep(rest)
        by_cell = local, weight, importance, unused, centres, squares
        local, weight, importance, unused, centres, squares = (own[rest] for own in by_cell)
    return [fits[cell] for cell in range(len(z))]


class _GrowingQR:
    """A batch of ridge regressions that take more columns at any time, by Gram–Schmidt twice."""

    def __init__(self, targets: Tensor, most: int) -> None:
        batch, self.count, outputs = targets.shape
        self.residuals = torch.cat([targets, targets.new_zeros(batch, most, outputs)], 1)
        #: Each row is a direction in the samples and then in the rows of the ridge.
        self.q = targets.new_zeros(batch, most, self.count + most)
        self.r = targets.new_zeros(batch, most, most)
        self.projections = targets.new_zeros(batch, most, outputs)
        self.leverage = targets.new_zeros(batch, self.count)
        self.size = 0

    def add(self, columns: Tensor, ridge: Tensor) -> None:
        """``columns`` ``(B, ·, s)`` are given as rows, and ``ridge`` is ``(B, 1)``."""
        old = self.size
        self.size = new = old + columns.shape[1]
        end = self.count + new
        block = torch.nn.functional.pad(columns, (0, new))
        block[..., self.count + old :].diagonal(dim1=1, dim2=2).copy_(ridge)
        earlier = self.q[:, :old, :end]
        triangle = None
        # New columns are nearly dependent, so one pass of Gram–Schmidt would lose orthogonality.
        for _ in range(2):
            overlap = earlier @ block.mT
            self.r[:, :old, old:new] += overlap if triangle is None else overlap @ triangle
            directions, upper = torch.linalg.qr(block.baddbmm_(overlap.mT, earlier, alpha=-1).mT)
            triangle = upper if triangle is None else upper @ triangle
            block = directions.mT
        assert triangle is not None
        self.q[:, old:new, :end] = block
        self.r[:, old:new, old:new] = triangle
        self.projections[:, old:new] = projection = block @ self.residuals[:, :end]
        self.residuals[:, :end] -= block.mT @ projection
        self.leverage += block[..., : self.count].square().sum(1)

    def keep(self, members: list[int]) -> None:
        state = self.residuals, self.q, self.r, self.projections, self.leverage
        self.residuals, self.q, self.r, self.projections, self.leverage = (
            own[members] for own in state
        )

    def left_out(self) -> Tensor:
        return self.residuals[:, : self.count] / (1 - self.leverage).clamp(min=1e-3)[..., None]

    def solve(self, members: list[int]) -> Tensor:
        upper = self.r[members, : self.size, : self.size]
        return torch.linalg.solve_triangular(
            upper, self.projections[members, : self.size], upper=True
        )
