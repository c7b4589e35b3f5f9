"""The coordinates in which proposals are made: each parameter's normal score or its quantile.

A bounded parameter that the data hardly constrain is Gaussian in its score. A straight ridge
between two bounded parameters is straight in their quantiles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from llhd._statistics.priors import REACH


class Chart(NamedTuple):
    #: ``(d,)``: which coordinates are quantiles, and not scores.
    by_quantile: Tensor

    def coordinates(self, scores: Tensor) -> Tensor:
        return ndtr(scores).where(self.by_quantile, scores)

    def scores(self, x: Tensor) -> Tensor:
        """The normal scores of coordinates. They are not finite outside the prior's support."""
        return ndtri(x).where(self.by_quantile, x)

    def log_prior(self, scores: Tensor) -> Tensor:
        """Its density in these coordinates, up to a constant."""
        density = -0.5 * (scores.square() @ (~self.by_quantile).to(scores))
        return density.where(scores.abs().amax(-1) < REACH, -torch.inf)


def best_chart(scores: Tensor, bounded: list[bool]) -> Chart:
    """The chart in which a Gaussian fits the ``scores`` ``(n, d)`` best, by a greedy search."""
    d = len(bounded)
    chosen = np.array(bounded)
    if chosen.any():
        covariance = torch.cat([scores, ndtr(scores)], 1).T.cov().cpu().numpy()
        log_slopes = -0.5 * (scores.square().mean(0).cpu().numpy() + np.log(2 * np.pi))

        def fit(by_quantile: np.ndarray) -> float:
            rows = np.arange(d) + d * by_quantile
            return log_slopes @ by_quantile - np.linalg.slogdet(covariance[rows][:, rows])[1] / 2

        best = fit(chosen)
        for k in np.flatnonzero(bounded):
            other = chosen & (np.arange(d) != k)
            if (found := fit(other)) > best:
                chosen = other
                best = found
    return Chart(torch.from_numpy(chosen).to(scores.device))
