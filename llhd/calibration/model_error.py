"""The surrogate's error as a part of the measurements' covariance.

That covariance is N + s²·D·F·Fᵀ·D + (ρ + u)·D². N has the noise variances, and D the surrogate's
stds at these parameters. Their correlation is F·Fᵀ + ρ·I, so Woodbury's identity makes the cost
linear in the data. The factors s and u are sampled too, since a stated error is an estimate.

The full log determinant would reward parameters near the runs, where D is small, and pull the
posterior there. So it is reduced in all but p directions, for p parameters: see ``_discount``.
"""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.calibration.problem.statement import Statement

#: The most columns of F, and the most measurements that it is computed from.
RANK = 32
ANCHORS = 1024
#: The median of u, which covers what F has missed, and the std of its logarithm.
UNSEEN = 0.005
UNSEEN_SPREAD = 3.0
#: A column of F is dropped while it adds under this share to the variance.
NEGLIGIBLE = 0.01
#: The number of further coordinates, the normal scores of s and u, after the parameters'.
LATENT = 2


class ModelError:
    def __init__(self, statement: Statement, usual_noise: Tensor | None) -> None:
        """With an inferred noise, the determinant is discounted at ``usual_noise`` ``(1, M)``, if
        given.

        A discount at the sampled noise would grow as that noise shrinks, and drive it to zero.
        """
        self.factor, self.independent = _low_rank(statement)
        self.spread = statement.surrogate.error_spread
        self.unsure = 1 - statement.surrogate.noise_share
        self.parameters = len(statement.parameters)
        self.usual_noise = usual_noise
        self.discounts = usual_noise is not None or not statement.noise.names

    def squares_and_volume(
        self, residuals: Tensor, noise: Tensor, error: Tensor, latent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """rᵀC⁻¹r and the discounted log det C. The first three arguments are ``(n, M)``."""
        size = (self.spread * latent[:, :1]).exp()
        unseen = UNSEEN * (UNSEEN_SPREAD * latent[:, 1:]).exp()
        of_error = error.square()
        white = of_error * (self.independent + self.unsure * unseen / (1 + unseen))
        variance = noise.square() + white
        weighted = residuals / variance
        squares = (weighted * residuals).sum(1)
        volume = variance.log().sum(1)
        weights = (of_error.mul_(size**2) / variance).nan_to_num_(0.0)
        factor = self.factor[:, (weights @ self.factor.square()).amax(0) > NEGLIGIBLE]
        if not factor.shape[1]:
            return squares, volume
        lower = _capacitance(factor, weights)
        along = (size * ((weighted * error) @ factor))[:, :, None]
        explained = torch.linalg.solve_triangular(lower, along, upper=False).square().sum((1, 2))
        volume += _log_determinant(lower)
        if self.discounts and factor.shape[1] > self.parameters:
            if self.usual_noise is not None:
                lower = _capacitance(factor, of_error / (self.usual_noise.square() + white))
            volume -= self._discount(lower)
        return squares - explained, volume

    def _discount(self, lower: Tensor) -> Tensor:
        """What is subtracted from log det C: (1 − p/γ)·Σ[log(1 + x) − x/(1 + x)], if γ > p.

        The x are the eigenvalues of the error's covariance over the noise's, and γ = Σ x/(1 + x).
        """
        identity = lower.new_ones(lower.shape[1]).diag()
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        directions = len(identity) - inverse.square().sum((1, 2))
        share = (1 - self.parameters / directions).clamp(min=0)
        return share * (_log_determinant(lower) - directions)


def _capacitance(factor: Tensor, weights: Tensor) -> Tensor:
    """The Cholesky factors of I + Fᵀ·diag(weights)·F."""
    rank = factor.shape[1]
    matrices = (weights @ (factor[:, :, None] * factor[:, None]).flatten(1)).view(-1, rank, rank)
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(1)
    return torch.linalg.cholesky_ex(matrices)[0]


def _log_determinant(lower: Tensor) -> Tensor:
    return 2 * lower.diagonal(dim1=1, dim2=2).log().sum(1)


def _low_rank(statement: Statement) -> tuple[Tensor, float]:
    """F and ρ. ρ is the first dropped eigenvalue, so no direction's variance is understated."""
    found = statement.measurements
    forward = statement.forward
    count = len(found.values)
    middle = statement.values(found.values.new_zeros(1, len(statement.priors)))
    points = forward.points(middle[:, : len(statement.parameters)])[0, forward.place[found.row]]
    anchors = torch.arange(0, count, -(-count // ANCHORS), device=points.device)
    columns = statement.surrogate.error_correlation(points, found.output, found.row, anchors)
    values, vectors = torch.linalg.eigh(columns[anchors])
    # Scale from the anchors to all measurements: only the correlated part of an eigenvalue grows.
    values = values[0] + (values.flip(0) - values[0]) * (count / len(anchors))
    vectors = vectors.flip(1)[:, :RANK]
    if len(anchors) < count:  # Nyström's extension
        vectors = torch.nn.functional.normalize(columns @ vectors, dim=0)
    left_out = float(values[RANK]) if len(values) > RANK else 0.0
    floor = max(0.0, left_out, min(float(values[-1]), statement.surrogate.noise_share))
    # A correlation estimated from few errors misses weak directions, so each gets a floor.
    ranks = torch.ones_like(vectors[0]).cumsum(0)
    missed = 2 * (values[0] - floor).clamp(min=0) / statement.surrogate.errors_seen / ranks.sqrt()
    return vectors * ((values[:RANK] - floor).clamp(min=0) + missed).sqrt(), floor
