"""Mixtures of Student's t that propose moves. There are two, one for each half of the particles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from llhd._device.random import Random

#: A component with fewer points than this per coordinate is shrunk to the pooled covariance.
STARVED = 3


@dataclass(frozen=True)
class Mixture:
    """Tensors start with ``(2, K)``, and points are ``(2, n, d)``."""

    log_weights: Tensor
    means: Tensor
    #: Cholesky factors of the components' shapes, and their transposed inverses.
    factors: Tensor
    whitening: Tensor
    #: Each component's log weight and normalising constant.
    offsets: Tensor

    @property
    def components(self) -> int:
        return self.means.shape[1]

    @property
    def freedom(self) -> int:
        return freedom_for(self.means.shape[2])

    def distances(self, x: Tensor) -> Tensor:
        """The squared Mahalanobis distances ``(2, K, n)``."""
        whitened = (x[:, None] - self.means[:, :, None]) @ self.whitening
        return whitened.square_() @ x.new_ones(x.shape[2])

    def log_parts(self, distances: Tensor) -> Tensor:
        """Each component's part of the density ``(2, K, n)``."""
        power = (self.freedom + self.means.shape[2]) / 2
        return self.offsets[:, :, None] - power * (distances / self.freedom + 1).log_()

    def log_density(self, x: Tensor) -> Tensor:
        parts = self.log_parts(self.distances(x))
        return parts[:, 0] if self.components == 1 else parts.logsumexp(1)

    def shares(self, x: Tensor) -> Tensor:
        return self.log_parts(self.distances(x)).softmax(1)

    def propose(self, x: Tensor, reach: Tensor | None, random: Random) -> Tensor:
        """Preconditioned Crank–Nicolson proposals, which leave the mixture invariant.

        ``reach`` ``(2, n)`` is each step's length. At 1, or with None, a proposal is an independent
        draw.
        """
        _, n, d = x.shape
        odds = self.log_weights.exp()[:, :, None]
        if reach is not None:
            distances = self.distances(x)
            odds = self.log_parts(distances).softmax(1).where(reach[:, None] < 1, odds)
        chosen = torch.zeros_like(x[:, :, 0]).long()
        if self.components > 1:
            chosen = (odds.cumsum(1)[:, :-1] < random.uniform(2, 1, n)).sum(1)
        variance = self.freedom / random.chi_square(self.freedom, 2, n)
        half = torch.arange(2, device=x.device)[:, None]
        centre = self.means[half, chosen]
        if reach is not None:
            own = self.freedom + distances.gather(1, chosen[:, None])[:, 0]
            local = reach**2 * own / random.chi_square(self.freedom + d, 2, n)
            variance = local.where(reach < 1, variance)
            centre = centre + (1 - reach**2).sqrt()[:, :, None] * (x - centre)
        noise = random.normal(*x.shape) * variance.sqrt()[:, :, None]
        steps = noise[:, None] @ self.factors.mT
        return centre + steps.gather(1, chosen[:, None, :, None].expand(-1, 1, -1, d))[:, 0]


def freedom_for(d: int) -> int:
    """The degrees of freedom: heavy tails that cost a similar acceptance rate in any dimension."""
    return 6 + 3 * d


def fitted(x: Tensor, shares: Tensor, rounds: int) -> Mixture:
    """Fit by EM, starting from the responsibilities ``shares``."""
    mixture = _maximised(x, shares)
    for _ in range(rounds if mixture.components > 1 else 0):
        mixture = _maximised(x, mixture.shares(x))
    return mixture


def _maximised(x: Tensor, shares: Tensor) -> Mixture:
    _, n, d = x.shape
    counts = shares.sum(2) + 1e-9
    means = shares @ x / counts[:, :, None]
    centred = x[:, None] - means[:, :, None]
    scatter = (centred * shares[..., None]).mT @ centred
    pooled = scatter.sum(1, keepdim=True) / n
    borrowed = (1 - counts / (STARVED * (d + 1))).clamp(min=1e-8)[..., None, None]
    covariance = (scatter / counts[..., None, None]).lerp(pooled, borrowed)
    # Inflate the covariance of a small component, whose estimate is too thin in some direction.
    covariance = covariance * (1 + (d + 2) / (counts + 1))[..., None, None]
    covariance.diagonal(dim1=2, dim2=3).mul_(1 + 1e-13).add_(1e-30)
    factors, failed = torch.linalg.cholesky_ex(covariance)
    plain = covariance.diagonal(dim1=2, dim2=3).sqrt().diag_embed()
    factors = factors.where((failed == 0)[..., None, None], plain)
    identity = torch.eye(d, dtype=x.dtype, device=x.device)
    whitening = torch.linalg.solve_triangular(factors, identity, upper=False).mT
    log_weights = (counts / counts.sum(1, keepdim=True)).log()
    offsets = log_weights - factors.diagonal(dim1=2, dim2=3).log().sum(2)
    return Mixture(log_weights, means, factors, whitening, offsets)


def split_shares(x: Tensor, mixture: Mixture, random: Random) -> Tensor:
    """Responsibilities for twice the components: each is split along a far point's direction.

    Distances are in units of each coordinate's spread, so a ridge is split along its length.
    """
    shares = mixture.shares(x)
    centred = (x[:, None] - mixture.means[:, :, None]) / (x.std(1) + 1e-300)[:, None, None]
    odds = (shares * centred.square().sum(3)).cumsum(2)
    level = odds[..., -1:] * random.uniform(*odds[..., -1:].shape)
    far = torch.searchsorted(odds, level).clamp(max=x.shape[1] - 1)
    direction = centred.gather(2, far[..., None].expand(-1, -1, -1, x.shape[2]))
    side = (centred @ direction.mT)[..., 0] > 0
    return torch.cat([shares * side, shares * ~side], 1)


def most_components(n: int, d: int) -> int:
    """The most components that n points in each half can support."""
    return min(64, 2 ** max(0, math.floor(math.log2(n / (8 * (d + 1))))))
