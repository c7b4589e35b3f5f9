"""The global layer: kernel expansions over the whole box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from llhd._device.budget import chunk_size
from llhd._device.state import State, with_fields
from llhd._ops.window_sum.cache import PredictionCache, padded
from llhd._ops.window_sum.operation import evaluate
from llhd.gp.kernels.covariance import Covariance


@with_fields
class Expansion(State):
    """The k outputs of one kernel: constant + k(x, centres)·weights·basis, on centred points.

    ``weights`` are ``(M, r)`` and ``basis`` is ``(r, k)``, or None if the weights are the outputs'.
    """

    centres: Tensor
    weights: Tensor
    constant: Tensor
    basis: Tensor | None = None
    #: The additive term's Chebyshev coefficients, so that kernel rows can leave it out.
    series: Tensor | None = None


class GlobalGP(State):
    """The means of K outputs, from an expansion for each row of ``covariance``.

    Where outputs share kernels, ``group`` ``(K,)`` names each one's row.
    """

    def __init__(
        self, covariance: Covariance, expansions: Sequence[Expansion], group: Tensor | None = None
    ) -> None:
        self.covariance = covariance
        series = [
            covariance[g : g + 1].features(part.centres)[0].T @ part.weights
            for g, part in enumerate(expansions)
        ]
        whole = [replace(part, series=own) for part, own in zip(expansions, series, strict=True)]
        self.expansions = cast(Sequence[Expansion], torch.nn.ModuleList(whole))
        self.group = group
        centres, weights, constant = self.stacked()
        points = torch.cat([covariance[g : g + 1].coordinates(x) for g, x in enumerate(centres)])
        spare = 0, padded(weights.shape[1]) - weights.shape[1]
        weights = pad(weights, spare)[:, None].contiguous()
        points = pad(points.mT, spare)[:, None].contiguous()
        self.cache = PredictionCache(
            points, covariance.codes.new_zeros(1), weights, *[constant[:, None]] * 3
        )
        self.series = torch.stack([own[:, :1] for own in series])

    def stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each kernel's centres, and its first output's weights and constant, padded with 0."""
        centres = pad_sequence([part.centres for part in self.expansions], batch_first=True)
        weights = pad_sequence([part.weights[:, 0] for part in self.expansions], batch_first=True)
        return centres, weights, torch.stack([part.constant[0] for part in self.expansions])

    def forward(self, unit: Tensor) -> Tensor:
        x = unit - 0.5
        if self.group is None:
            return self._one_output_each(x)
        means = torch.cat([self._of_kernel(g, x) for g in range(len(self.expansions))])
        return means[self.group.argsort(stable=True).argsort()]

    def _one_output_each(self, x: Tensor) -> Tensor:
        covariance = self.covariance
        window = covariance.codes.new_zeros(len(x))
        mean = evaluate(covariance, self.cache, covariance.coordinates(x), window, None)[0]
        if covariance.width:
            parts = x.split(chunk_size(x.device, len(covariance) * covariance.width, 2**18))
            additive = torch.cat([covariance.features(part) @ self.series for part in parts], 1)
            mean = mean + additive[..., 0]
        return mean + self.cache.constant

    def _of_kernel(self, g: int, x: Tensor) -> Tensor:
        """The means of all outputs that share kernel g, by matrix products."""
        covariance = self.covariance[g : g + 1]
        part = self.expansions[g]
        points = self.cache.points[g, :, :, : len(part.centres)].mT
        step = max(64, chunk_size(x.device, len(part.centres), 2**17))
        blocks = covariance.coordinates(x).split(step, 1)
        sums = torch.cat([covariance.correlation(z, points)[0] @ part.weights for z in blocks])
        assert part.series is not None
        sums = torch.addmm(sums, covariance.features(x)[0], part.series).T
        return (sums if part.basis is None else part.basis.T @ sums) + part.constant[:, None]
