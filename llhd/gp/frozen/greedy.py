"""A short expansion for one cell: orthogonal matching pursuit, a block of centres at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._ops.stationary import profile_of, squared_distances
from llhd._ops.window_sum.cache import PANEL

#: The rounding error of a sum with weights of norm 1. For float32 it includes a margin.
ROUNDING = {torch.float64: 2.2e-16, torch.float32: 6e-7}


class Samples(NamedTuple):
    #: ``(s, D)`` in kernel coordinates, and the function's columns ``(s, r)`` there.
    z: Tensor
    values: Tensor
    #: ``(s, k)``: the factors that put each output's error in units of what is allowed.
    importance: Tensor
    #: ``(r, k)``, from the columns to the outputs, unless those are the same.
    basis: Tensor | None


class CellFit(NamedTuple):
    origin: Tensor
    constant: Tensor
    slopes: Tensor
    #: ``(m, D)`` from the origin, and ``(m, r)``.
    centres: Tensor
    weights: Tensor
    #: ``(k,)``: the mean square of the leave-one-out errors, in units of what is allowed.
    error: Tensor


def fit_cell(
    samples: Samples, family: str, most: int, dtype: torch.dtype, rng: np.random.Generator
) -> CellFit:
    """A linear function, and up to ``most`` centres drawn where the error is large.

    The ridge is the rounding that ``dtype`` would add, so the weights are safe in that precision.
    """
    z, values, importance, basis = samples
    count = len(z)
    origin = z.mean(0)
    local = z - origin
    size = importance.square().mean(0).sqrt().clamp(min=1e-300)
    weight = (importance / size).square().mean(1).sqrt().clamp(min=1e-30)
    ridge = ROUNDING[dtype] * float(weight.norm())

    linear = torch.cat([torch.ones_like(z[:, :1]), local], 1)
    scale = linear.abs().amax(0)
    # Drop an input that is constant.
    scale = scale.where(scale > 1e-12 * origin.abs().max(), torch.inf)
    whole_panels = -(-most // PANEL) * PANEL
    system = _GrowingQR(weight[:, None] * values, linear.shape[1] + whole_panels)
    system.add(weight * (linear / scale).T, 1e-12 * float(weight.norm()))
    unused = torch.ones_like(weight)
    chosen: list[Tensor] = []
    squares = system.left_out().square().sum(1)
    while len(chosen) * PANEL < most:
        exponential_keys = z.new_tensor(rng.standard_exponential(count))
        chosen.append((unused * (squares + 1e-300) / exponential_keys).topk(PANEL).indices)
        unused[chosen[-1]] = -1
        system.add(profile_of(family, squared_distances(local[chosen[-1]], local)) * weight, ridge)
        errors = system.left_out() / weight[:, None]
        by_output = ((errors if basis is None else errors @ basis) * importance).square()
        squares = by_output.sum(1)
        if by_output.mean(0).max() <= 1:
            break
    first, weights = system.solve().tensor_split([len(scale)])
    first = first / scale[:, None]
    return CellFit(
        origin, first[0], first[1:], local[torch.cat(chosen)], weights, by_output.mean(0)
    )


class _GrowingQR:
    """Ridge regression that takes more columns at any time, by Gram–Schmidt done twice."""

    def __init__(self, targets: Tensor, most: int) -> None:
        self.count = len(targets)
        self.residuals = torch.cat([targets, targets.new_zeros(most, targets.shape[1])])
        #: Each row is a direction in the samples and then in the rows of the ridge.
        self.q = targets.new_zeros(most, self.count + most)
        self.r = targets.new_zeros(most, most)
        self.projections: list[Tensor] = []
        self.leverage = targets.new_zeros(self.count)
        self.size = 0

    def add(self, columns: Tensor, ridge: float) -> None:
        """``columns`` are given as rows."""
        old = self.size
        self.size = new = old + len(columns)
        end = self.count + new
        block = self.q[old:new, :end]
        block[:, : self.count] = columns
        block[:, self.count + old :].fill_diagonal_(ridge)
        earlier = self.q[:old, :end]
        triangle = torch.eye(len(columns), dtype=block.dtype)
        # New columns are nearly dependent, so one pass of Gram–Schmidt would lose orthogonality.
        for _ in range(2):
            overlap = earlier @ block.T
            block.addmm_(overlap.T, earlier, alpha=-1)
            self.r[:old, old:new] += overlap @ triangle
            directions, upper = torch.linalg.qr(block.T)
            triangle = upper @ triangle
            block.copy_(directions.T)
        self.r[old:new, old:new] = triangle
        self.projections.append(block @ self.residuals[:end])
        self.residuals[:end].addmm_(directions, self.projections[-1], alpha=-1)
        self.leverage += directions[: self.count].square().sum(1)

    def left_out(self) -> Tensor:
        return self.residuals[: self.count] / (1 - self.leverage).clamp(min=1e-3)[:, None]

    def solve(self) -> Tensor:
        upper = self.r[: self.size, : self.size]
        return torch.linalg.solve_triangular(upper, torch.cat(self.projections), upper=True)
