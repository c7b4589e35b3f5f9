"""The joint law of a few predictions, which batch optimisation needs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.gp import linalg
from llhd.gp.predictors.fitted import FittedGP

#: With too many runs for an exact std, a batch is conditioned on this many of the nearest.
NEAREST = 256
#: The smallest nugget. Below it, the posterior covariance would be mostly rounding.
ROUNDING = 1e-11


def nearest_to(batch: Tensor, runs: Tensor, count: int) -> Tensor:
    """The rows of the runs that lie closest to any point of the batch."""
    gaps = [torch.cdist(part, batch).amin(1) for part in runs.split(4096)]
    return torch.cat(gaps).topk(count, largest=False).indices


class Correlation:
    """The posterior correlation of one output. It keeps the factor of few runs for later calls."""

    def __init__(self, fitted: FittedGP, output: int) -> None:
        k = fitted.predictor.kernel_rows()[output]
        local_gp = fitted.local_gp
        self.covariance = local_gp.covariance[k : k + 1]
        usable = ~local_gp.y[k].isnan()
        self.runs = fitted.encoding(fitted.listed.points[fitted.listed.first[usable]]) - 0.5
        noise = (
            torch.ones_like(self.runs[:, 0])
            if local_gp.noise is None
            else local_gp.noise[k, usable]
        )
        self.nugget = (self.covariance.nugget * noise).clamp(min=ROUNDING)
        self.scaled = self.covariance.coordinates(self.runs)[0]

    @cached_property
    def lower(self) -> Tensor:
        with torch.inference_mode(False):  # a later call may need a gradient
            return self._factor(slice(None))

    def _factor(self, rows: Tensor | slice) -> Tensor:
        return linalg.cholesky(self.covariance.matrix(self.runs[rows])[0], self.nugget[rows])

    def __call__(self, unit: Tensor) -> Tensor:
        """``(b, q, q)`` for batches of encoded points ``(b, q, D)``."""
        x = unit - 0.5
        identity = torch.eye(unit.shape[1]).to(unit)
        if unit.shape[1] == 1:
            return identity.expand(len(x), 1, 1)
        if len(self.runs) > budget_for(x.device).exact_std_runs:
            known = torch.stack([self._known_from_nearest(batch) for batch in x])
        else:
            between = self.covariance.between(x.flatten(0, 1), self.runs)[0]
            known = linalg.whiten(self.lower, between).unflatten(0, x.shape[:2])
        # A small ridge keeps the matrix positive definite despite rounding.
        left = self.covariance.matrix(x)[0] - known @ known.mT + ROUNDING / 10 * identity
        scale = left.diagonal(dim1=1, dim2=2).rsqrt()
        return left * scale[:, None] * scale[..., None]

    def around(self, unit: Tensor, runs: int) -> Callable[[Tensor], Tensor]:
        """A function from encoded points to their posterior correlations ``(q, a)`` with ``unit``.

        The posterior is conditioned on the ``runs`` that lie nearest to ``unit``.
        """
        x = unit - 0.5
        rows: Tensor | slice = slice(None)
        if len(self.runs) > runs:
            rows = nearest_to(self.covariance.coordinates(x)[0], self.scaled, runs)
        lower = self._factor(rows)

        def conditioned(points: Tensor) -> tuple[Tensor, Tensor]:
            known = linalg.whiten(lower, self.covariance.between(points, self.runs[rows])[0])
            prior = 1 + self.covariance.features(points)[0].square().sum(1)
            return known, ((prior - known.square().sum(1)).clamp(min=0) + ROUNDING / 100).rsqrt()

        known, scale = conditioned(x)

        def correlations(others: Tensor) -> Tensor:
            own, own_scale = conditioned(others - 0.5)
            left = self.covariance.between(others - 0.5, x)[0].addmm_(own, known.T, alpha=-1)
            return left * own_scale[:, None] * scale

        return correlations

    def _known_from_nearest(self, x: Tensor) -> Tensor:
        rows = nearest_to(self.covariance.coordinates(x.detach())[0], self.scaled, NEAREST)
        return linalg.whiten(self._factor(rows), self.covariance.between(x, self.runs[rows])[0])
