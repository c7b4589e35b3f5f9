"""The joint law of a few predictions, which batch optimisation needs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from llhd.gp import factors
from llhd.gp.exact_fit import EXACT_STD

if TYPE_CHECKING:
    from llhd.gp.emulator import Emulator

#: Beyond an exact std, the runs around a batch that its correlations are given.
NEAREST = 256
#: Below this nugget the covariance that is left would be rounding.
MIN_NUGGET = 1e-11


class Correlation:
    """The posterior correlation of one output. It keeps the factor of few runs for later calls."""

    def __init__(self, model: Emulator, output: int) -> None:
        k, layer = model._kernel_numbers()[output], model.layer
        self.covariance = layer.covariance[k : k + 1]
        usable = ~layer.y[k].isnan()
        self.runs = model.encoding(model._points[model._first[usable]]) - 0.5
        noise = torch.ones_like(self.runs[:, 0]) if layer.noise is None else layer.noise[k, usable]
        self.nugget = (self.covariance.nugget * noise).clamp(min=MIN_NUGGET)
        self.lower = self._factor(slice(None)) if len(self.runs) <= EXACT_STD else None

    def _factor(self, rows: Tensor | slice) -> Tensor:
        return factors.cholesky(self.covariance.matrix(self.runs[rows])[0], self.nugget[rows])

    def __call__(self, unit: Tensor) -> Tensor:
        """``(b, q, q)`` for batches of encoded points ``(b, q, D)``."""
        x, identity = unit - 0.5, torch.eye(unit.shape[1]).to(unit)
        if unit.shape[1] == 1:
            return identity.expand(len(x), 1, 1)
        if self.lower is None:
            known = torch.stack([self._known_from_nearest(batch) for batch in x])
        else:
            between = self.covariance.between(x.flatten(0, 1), self.runs)[0]
            known = factors.whiten(self.lower, between).unflatten(0, x.shape[:2])
        # The floor outweighs rounding, so that the matrix stays positive definite.
        left = self.covariance.matrix(x)[0] - known @ known.mT + MIN_NUGGET / 10 * identity
        scale = left.diagonal(dim1=1, dim2=2).rsqrt()
        return left * scale[:, None] * scale[..., None]

    def _known_from_nearest(self, x: Tensor) -> Tensor:
        runs, batch = (self.covariance.coordinates(part)[0] for part in (self.runs, x.detach()))
        rows = torch.cdist(runs, batch).amin(1).topk(NEAREST, largest=False).indices
        return factors.whiten(self._factor(rows), self.covariance.between(x, self.runs[rows])[0])
