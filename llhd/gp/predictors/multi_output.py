"""The means of many outputs, from a few kernels and a few basis functions for each."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from llhd._memory import chunk_size
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.state import State


class Bundle(State):
    """The k outputs of one kernel: level + k(x, centres)·weights·basis.

    ``weights`` are ``(M, r)`` and ``basis`` is ``(r, k)``, or None if the weights are the outputs'.
    """

    KEYS = ("centres", "weights", "level", "basis")

    def __init__(
        self,
        covariance: Covariance,
        centres: Tensor,
        weights: Tensor,
        level: Tensor,
        basis: Tensor | None,
    ) -> None:
        super().__init__()
        self.covariance, self.centres, self.weights = covariance, centres, weights.contiguous()
        self.level, self.basis = level, None if basis is None else basis.contiguous()
        self.points = covariance.coordinates(centres)
        self.series = covariance.features(centres)[0].T @ self.weights

    def forward(self, x: Tensor) -> Tensor:
        """``(k, q)`` at centred points."""
        covariance, step = self.covariance, chunk_size(x.device, len(self.centres), 2**17)
        parts = covariance.coordinates(x).split(max(step, 64), 1)
        sums = torch.cat([covariance.correlation(z, self.points)[0] @ self.weights for z in parts])
        sums = torch.addmm(sums, covariance.features(x)[0], self.series).T
        return (sums if self.basis is None else self.basis.T @ sums) + self.level[:, None]


class Bundles(State):
    """Output k is in ``bundles[group[k]]``, whose kernel is that row of ``covariance``."""

    def __init__(self, covariance: Covariance, bundles: Sequence[Bundle], group: Tensor) -> None:
        super().__init__()
        self.covariance, self.bundles, self.group = covariance, torch.nn.ModuleList(bundles), group
        self.place = group.argsort(stable=True).argsort()

    def forward(self, unit: Tensor) -> Tensor:
        return torch.cat([bundle(unit - 0.5) for bundle in self.bundles])[self.place]
