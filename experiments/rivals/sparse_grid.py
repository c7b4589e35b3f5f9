"""SG: exact kriging on a sparse grid (Plumlee, 2014).

The kernel is a product over inputs and the one-input designs are nested. The Cholesky factor of
the whole grid's matrix is then the Kronecker product of the one-input factors, cut down to the
grid, so a solve is one small triangular product along each input.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from llhd._ops.stationary import profile_of, stretch

from .task import Predictor, Prepared, Task


def grid_size(d: int, level: int) -> int:
    return sum(2**k * math.comb(d, k) * math.comb(level, k) for k in range(d + 1))


def nodes(level: int) -> list[float]:
    """The centre, then a symmetric pair per level: wide ones first, then ever finer halvings."""
    lower = [1 / 8, 1 / 4, 0, 3 / 8, 3 / 16, 1 / 16, 7 / 16, 5 / 16]
    parts = 32
    while len(lower) < level:
        odd = range(1, parts // 2, 2)
        # Bit-reversed order spreads each round over the interval.
        lower += [k / parts for k in sorted(odd, key=lambda k: f"{k:020b}"[::-1])]
        parts *= 2
    return [0.5, *(x for low in lower[:level] for x in (low, 1 - low))]


class SparseGrid:
    """All points whose levels sum to at most ``level``. Parameters are ``(2, d)``: each input's
    log length scale and log nugget."""

    def __init__(self, d: int, level: int, family: str, device: str) -> None:
        self.family = family
        self.nodes = torch.tensor(nodes(level), dtype=torch.float64, device=device)
        own = torch.arange(len(self.nodes), device=device)
        index = own.new_zeros(1, 0)
        for _ in range(d):
            row, node = (((index + 1) // 2).sum(1)[:, None] + (own + 1) // 2 <= level).nonzero().T
            index = torch.cat([index[row], node[:, None]], 1)
        self.index, self.points = index, self.nodes[index]
        #: Per input, the line of the grid that each point lies on.
        self.lines = [
            index.index_fill(1, own[:1] + k, 0).unique(dim=0, return_inverse=True)[1]
            for k in range(d)
        ]

    def kernel(self, x: Tensor, log_scale: Tensor) -> Tensor:
        gaps = (x[:, None] - self.nodes) * stretch(self.family, log_scale.exp())
        return profile_of(self.family, gaps.square())

    def _inverse_factors(self, parameters: Tensor) -> list[Tensor]:
        eye = torch.eye(len(self.nodes), dtype=torch.float64, device=self.nodes.device)
        matrices = (
            self.kernel(self.nodes, scale) + noise.exp() * eye for scale, noise in parameters.T
        )
        lowers = map(torch.linalg.cholesky, matrices)
        return [torch.linalg.solve_triangular(lower, eye, upper=False) for lower in lowers]

    def _whiten(self, inverses: list[Tensor], values: Tensor) -> Tensor:
        for inverse, line, node in zip(inverses, self.lines, self.index.T, strict=True):
            padded = values.new_zeros(int(line.max()) + 1, len(inverse)).index_put(
                (line, node), values
            )
            values = (padded @ inverse.T)[line, node]
        return values

    def _solve(self, parameters: Tensor, y: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        inverses = self._inverse_factors(parameters)
        values, ones = self._whiten(inverses, y), self._whiten(inverses, torch.ones_like(y))
        mean = values @ ones / (ones @ ones)
        return inverses, mean, values - mean * ones

    def negative_log_likelihood(self, parameters: Tensor, y: Tensor) -> Tensor:
        """Per run, with the mean and the variance profiled out."""
        inverses, _, white = self._solve(parameters, y)
        logs = [
            v.diagonal().log()[node].mean() for v, node in zip(inverses, self.index.T, strict=True)
        ]
        return white.square().mean().log() / 2 - torch.stack(logs).sum()

    def fit(self, y: Tensor) -> Tensor:
        d = self.index.shape[1]

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            parameters = y.new_tensor(x).view(2, d).requires_grad_()
            value = self.negative_log_likelihood(parameters, y)
            return value.item(), torch.autograd.grad(value, parameters)[0].flatten().cpu().numpy()

        bounds = [(-6.0, 4.0)] * d + [(math.log(1e-13), 2.0)] * d
        starts = [np.repeat(np.log(pair), d) for pair in ((0.1, 1e-3), (0.4, 1e-8))]
        options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": {"maxfun": 80}}
        found = [optimize.minimize(objective, start, **options) for start in starts]
        return y.new_tensor(min(found, key=lambda result: result.fun).x).view(2, d)

    def predictor(self, parameters: Tensor, y: Tensor) -> Predictor:
        inverses, mean, white = self._solve(parameters, y)

        def predict(x: Tensor) -> Tensor:
            basis = x.new_ones(len(x), len(y))
            for k, inverse in enumerate(inverses):
                basis *= (self.kernel(x[:, k], parameters[0, k]) @ inverse.T)[:, self.index[:, k]]
            return mean + basis @ white

        return lambda x: torch.cat([predict(part) for part in x.split(32)])


def sparse_grid(task: Task) -> Prepared:
    level = min(range(1, 200), key=lambda level: abs(grid_size(task.d, level) - task.runs))
    grid = SparseGrid(task.d, level, task.family, task.device)
    y = task.simulate(grid.points)
    return Prepared(len(y), lambda: grid.predictor(grid.fit(y), y))
