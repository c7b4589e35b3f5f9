"""One output's hyperparameters, the data that they are fitted to, and their priors.

All of it lies on the host. ``evaluation`` takes many of them to the device as one batch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd.gp.kernels.covariance import Covariance, chebyshev


class Hyperparameters(NamedTuple):
    """Each part is a vector. The first four have an entry per input, or none if unused."""

    log_rate: np.ndarray
    bend: np.ndarray
    #: The variance of Chebyshev term j of an input is exp(log_amplitude − decay·(j − 1)).
    log_amplitude: np.ndarray
    decay: np.ndarray
    log_nugget: np.ndarray
    power: np.ndarray
    #: A row-major ``(D, r)`` matrix. Each column is one more coordinate, a linear combination of
    #: the inputs.
    directions: np.ndarray = np.zeros(0)

    @property
    def blends(self) -> np.ndarray:
        return self.directions.reshape(len(self.log_rate), -1)

    @property
    def total_rate(self) -> np.ndarray:
        """Each input's inverse length scale, over its own coordinate and the directions too."""
        return np.sqrt(np.exp(2 * self.log_rate) + (self.blends**2).sum(1))

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def like(self, flat: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*np.split(flat, np.cumsum([len(part) for part in self[:-1]])))

    def filled(self, *values: float | np.ndarray) -> np.ndarray:
        """One value per part, spread over its entries."""
        pairs = zip(values, self, strict=True)
        return np.concatenate([np.broadcast_to(value, len(part)) for value, part in pairs])


class Data(NamedTuple):
    """B blocks of n runs. Each block has its own mean and variance.

    Outputs at the same runs are blocks that share one ``x`` and ``noise``. They are strongly
    correlated, so their likelihoods are averaged and not added.
    """

    #: ``(B, n, D)``, centred.
    x: Tensor
    #: ``(B, n)``: standardised values or, where a power is searched for, log(y / size).
    y: Tensor
    #: Each run's multiple of the nugget.
    noise: Tensor
    #: The degree of the additive term.
    degree: int = 0
    #: For one block with repeated runs: each single run's value, and the number of its point.
    repeats: tuple[Tensor, Tensor] | None = None
    #: A block's variance counts as its own plus this share of the mean variance.
    floor: float = 0.0
    #: In place of ``repeats``: their sum of squares about the sites' means, and its degrees of
    #: freedom.
    pure_error: tuple[float, float] | None = None
    #: ``(n,)``: a regressor for the mean, beside its constant.
    regressor: Tensor | None = None

    @property
    def runs(self) -> int:
        return self.noise.numel()

    @property
    def share(self) -> float:
        """The weight of each block in the likelihood."""
        return len(self.x) / len(self.y)


class Candidate(NamedTuple):
    family: str
    hyper: Hyperparameters
    #: The negative log posterior, less a constant.
    value: float
    #: The effective number of hyperparameters, Σ λ/(1 + λ) over the eigenvalues of the information.
    effective_parameters: float = 0.0
    #: The Occam factor ½·Σ log(1 + λ) of Laplace's approximation, to add to the value.
    occam: float = 0.0


def covariance_of(candidates: list[Candidate], degree: int, like: Tensor) -> Covariance:
    """The covariance of several outputs, whose searches had the same parts."""
    hypers = [candidate.hyper for candidate in candidates]
    part = lambda name: like.new_tensor(np.stack([getattr(hyper, name) for hyper in hypers]))
    rate = part("total_rate")
    bend = part("bend")
    orders = torch.arange(degree, device=like.device)
    amplitude = torch.exp(
        (part("log_amplitude")[..., None] - part("decay")[..., None] * orders) / 2
    )
    bends = pad(bend, (0, rate.shape[1] - bend.shape[1])) if bend.numel() else None
    families = [candidate.family for candidate in candidates]
    mixing = None
    if any(len(hyper.directions) for hyper in hypers):
        mixing = torch.stack([_mixing(hyper) for hyper in hypers]).to(like)
    nugget = part("log_nugget").exp()[:, 0]
    return Covariance(families, rate, nugget, bends, amplitude, mixing=mixing)


def _mixing(hyper: Hyperparameters) -> Tensor:
    """A ``(D, D)`` matrix that gives the same distances as the inputs and directions together."""
    wide = np.hstack([np.diag(np.exp(hyper.log_rate)), hyper.blends]) / hyper.total_rate[:, None]
    return torch.linalg.qr(torch.from_numpy(wide).T).R.T


def blend_widths(hyper: Hyperparameters, data: Data) -> np.ndarray:
    """The prior std of each input's entry in a direction: the RMS of its own and the typical rate.

    With its own rate alone, a few runs could fit directions at almost no cost in evidence.
    """
    rate = hyper.total_rate
    spread = data.x.std(1, correction=0).mean(0).numpy()
    usual = np.sqrt(np.mean((rate * spread) ** 2)) / np.where(spread > 1e-9, spread, np.inf)
    return np.hypot(rate, usual) / math.sqrt(2)


class Likelihood:
    """The profile likelihood of one family on ``data``, with weak priors."""

    def __init__(self, family: str, data: Data, start: Hyperparameters) -> None:
        self.family = family
        self.data = data
        self.basis = chebyshev(data.x[..., : len(start.decay)], max(1, data.degree)).numpy()
        # The priors favour no warp and no transform. They matter only where the runs are few.
        self.prior_mean = start.filled(0, 0, 0, 1, 0, 1, 0)
        self.blend_width = np.repeat(blend_widths(start, data), start.blends.shape[1])
        self.prior_precision = start.filled(0, 1, 0, 0.25, 0, 1, self.blend_width**-2)
        #: The degrees of freedom of the repeats' scatter, which depends on the nugget alone.
        self.freedom = 0.0
        if data.pure_error is not None:
            self.freedom = data.pure_error[1]
        elif data.repeats is not None:
            values, sites = data.repeats
            if (values != torch.empty_like(data.y[0]).index_put((sites,), values)[sites]).any():
                self.freedom = len(values) - data.y.shape[1]
