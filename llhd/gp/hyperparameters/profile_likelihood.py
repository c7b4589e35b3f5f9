"""The likelihood of one output's hyperparameters, with its gradient and curvature.

The curvature is the average information ½·(∂K·α)ᵀK⁻¹(∂K·α) of Gilmour, Thompson and Cullis, which
costs O(n²) per parameter beside the gradient. Unlike a quasi-Newton estimate it is accurate for an
input whose effect is still tiny, so that input's length scale does not stall.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._ops import stationary
from llhd._ops.families import FAMILIES
from llhd.gp import linalg
from llhd.gp.data.transforms import box_cox
from llhd.gp.kernels.covariance import Covariance, chebyshev, nonzero, warp, warp_derivative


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
    spread = data.x.std(1, correction=0).mean(0).cpu().numpy()
    usual = np.sqrt(np.mean((rate * spread) ** 2)) / np.where(spread > 1e-9, spread, np.inf)
    return np.hypot(rate, usual) / math.sqrt(2)


class Likelihood:
    """The profile likelihood of one family on ``data``, with weak priors."""

    def __init__(self, family: str, data: Data, start: Hyperparameters) -> None:
        self.family = family
        self.data = data
        self.basis = chebyshev(data.x[..., : len(start.decay)], max(1, data.degree))
        # The priors favour no warp and no transform. They matter only where the runs are few.
        self.prior_mean = start.filled(0, 0, 0, 1, 0, 1, 0)
        self.blend_width = np.repeat(blend_widths(start, data), start.blends.shape[1])
        self.prior_precision = start.filled(0, 1, 0, 0.25, 0, 1, self.blend_width**-2)

    def __call__(self, hyper: Hyperparameters) -> Evaluation:
        return Evaluation(self, hyper)


def evaluated(candidate: Candidate, data: Data) -> Evaluation:
    return Likelihood(candidate.family, data, candidate.hyper)(candidate.hyper)


class Values(NamedTuple):
    """The sites' centred means and the repeats' scatter, with their derivatives by the power."""

    means: Tensor
    means_by_power: Tensor
    scatter: Tensor
    scatter_by_power: Tensor


def _values(data: Data, power: np.ndarray) -> Values:
    y, point = data.repeats or (data.y, None)
    both = y[..., None]
    if len(power):
        p = float(power[0])
        values = box_cox(y, float(power[0]))
        derivative = (y * torch.exp(p * y) - values) / p if abs(p) > 1e-6 else y**2 / 2
        both = torch.stack([values, derivative], -1)
    scatter = both.new_zeros(0, both.shape[-1])
    if data.pure_error is not None:
        scatter = both.new_full((1, 1), math.sqrt(data.pure_error[0]))
    if point is not None:
        sums = both.new_zeros(data.y.shape[1], both.shape[1])
        means = sums.index_put((point,), both, accumulate=True) * data.noise.T
        scatter = both - means[point]
        both = means[None]
    centred = both[..., 0] - both[..., 0].mean(1, keepdim=True)
    return Values(centred, both[..., 1:], scatter[:, 0], scatter[:, 1:])


class Evaluation:
    """The ``value`` ½·(n·log σ² + log det K) at one point, and on request its derivatives."""

    def __init__(self, likelihood: Likelihood, hyper: Hyperparameters) -> None:
        self.likelihood = likelihood
        self.hyper = hyper
        self.data = likelihood.data
        self.nugget = math.exp(hyper.log_nugget[0])
        n = self.data.y.shape[1]
        self.lower = linalg.cholesky(self._matrix(), self.nugget * self.data.noise)
        self.values = _values(self.data, hyper.power)

        means = self.values.means
        scatter = self.values.scatter
        both = _by_block(linalg.whiten, self.lower, torch.stack([torch.ones_like(means), means], 1))
        self.fixed = _direction(both[:, :1])
        if self.data.regressor is not None:
            regressor = _without(linalg.whiten(self.lower, self.data.regressor[None]), self.fixed)
            #: The whitened regressor's squared norm, which is the information on its coefficient.
            self.leverage = regressor.square().sum().clamp(min=1e-300)
            self.coefficient = float((regressor * both[:, 1:]).sum() / self.leverage)
            self.fixed = torch.cat([self.fixed, _direction(regressor)], 1)
        self.white = _without(both[:, 1:], self.fixed)
        #: The degrees of freedom of the repeats' scatter, which depends on the nugget alone.
        self.extra: float = len(scatter) - n if scatter.any() else 0
        if self.data.pure_error is not None:
            self.extra = self.data.pure_error[1]
        self.pure_error = scatter.square().sum() / self.nugget
        squares = self.white.square().sum((1, 2)) + self.pure_error
        self.variance = (squares + self.data.floor * squares.mean()) / (n + self.extra) + 1e-300

        half_log_det = self.lower.diagonal(dim1=1, dim2=2).log().sum()
        log_variance = self.data.share * self.variance.log().sum()
        self.value = float((n + self.extra) * log_variance / 2 + half_log_det)
        self.offset = hyper.flat() - likelihood.prior_mean
        prior = likelihood.prior_precision @ self.offset**2
        self.value += (self.extra * math.log(self.nugget) + prior) / 2

    def _matrix(self) -> Tensor:
        x = self.data.x
        hyper = self.hyper
        basis = self.likelihood.basis
        tensor = x.new_tensor
        warped = len(hyper.bend)
        self.rate = tensor(hyper.log_rate).exp()
        self.bend = nonzero(tensor(hyper.bend))
        self.blends = tensor(hyper.blends)
        w = torch.cat([warp(x[..., :warped], self.bend), x[..., warped:]], -1)
        self.w = w - w.mean(1, keepdim=True)
        z = torch.cat([self.w * self.rate, self.w @ self.blends], -1)
        square = stationary.squared_distances(z, z)
        matrix, self.derivative = FAMILIES[self.likelihood.family].profile_and_derivative_(square)
        self.derivative.diagonal(dim1=1, dim2=2).zero_()

        self.orders = torch.arange(basis.shape[-1], dtype=x.dtype, device=x.device)
        logs = tensor(hyper.log_amplitude)[:, None] - tensor(hyper.decay)[:, None] * self.orders
        self.features = basis * logs.exp().sqrt()
        if self.features.numel():
            matrix.baddbmm_(self.features.flatten(2), self.features.flatten(2).mT)
        return matrix

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature."""
        alpha, precision = self._weights()
        prior = self.likelihood.prior_precision
        pairs = self._distance_pairs()
        gradient = self._gradient(alpha, precision, pairs).cpu().numpy()
        curvature = self._curvature(alpha, precision, pairs).cpu().numpy()
        return gradient + prior * self.offset, curvature + np.diag(prior)

    def by_run(self) -> Tensor:
        """What each site adds to the ``value``, given those before it."""
        squares = self.white[:, 0].square() / self.variance[:, None]
        costs = (squares + self.variance.log()[:, None]).mean(0) / 2
        costs = costs + self.lower.diagonal(dim1=1, dim2=2).log().mean(0)
        for power in self.hyper.power:  # the transform's Jacobian
            costs = costs - (power - 1) * self.data.y.mean(0)
        return costs

    def by_metric(self) -> Tensor:
        """The gradient ``(D, D)`` by the matrix M of the squared distance Δwᵀ·M·Δw."""
        by_matrix = self._by_matrix(*self._weights()).mul_(self.derivative)
        return (self.w.mT @ _laplacian(by_matrix, self.w)).sum(0)

    def _weights(self) -> tuple[Tensor, Tensor]:
        """α = K⁻¹(y − μ), and each block's 1/σ²."""
        inverse = 1 / self.variance
        precision = self.data.share * (inverse + self.data.floor * inverse.mean())[:, None, None]
        return _by_block(linalg.solve_transposed, self.lower, self.white).mT, precision

    def _distance_pairs(self) -> tuple[Tensor, Tensor]:
        """Columns a and b with ∂‖Δz‖² = 2·Δa·Δb, for each rate, bend and entry of a direction."""
        w = self.w
        warped = len(self.bend)
        by_rate = w * self.rate**2
        along = w @ self.blends
        by_bend = (by_rate + along @ self.blends.T)[..., :warped]
        bending = warp_derivative(self.data.x[..., :warped], self.bend)
        a = torch.cat([by_rate, by_bend, along.repeat(1, 1, w.shape[-1])], -1)
        b = torch.cat([w, bending, w.repeat_interleave(along.shape[-1], -1)], -1)
        return a, b

    def _with_directions_last(self, by_distance: Tensor, *others: Tensor) -> Tensor:
        first = len(self.rate) + len(self.bend)
        return torch.cat([by_distance[..., :first], *others, by_distance[..., first:]], -1)

    def _by_matrix(self, alpha: Tensor, precision: Tensor) -> Tensor:
        """K⁻¹ − ααᵀ/σ²."""
        left, right = (
            part.reshape(len(self.lower), -1, alpha.shape[1]) for part in (alpha * precision, alpha)
        )
        return torch.cholesky_inverse(self.lower).mT.baddbmm_(left.mT, right, alpha=-1)

    def _gradient(self, alpha: Tensor, precision: Tensor, pairs: tuple[Tensor, Tensor]) -> Tensor:
        """The gradient ½·tr((K⁻¹ − ααᵀ/σ²)·∂K) by each hyperparameter."""
        by_matrix = self._by_matrix(alpha, precision)
        by_nugget = self.nugget * (by_matrix.diagonal(dim1=1, dim2=2) * self.data.noise).sum() / 2
        by_nugget += (self.extra - precision.sum() * self.pure_error) / 2
        flat = self.features.flatten(2)
        by_feature = (by_matrix @ flat * flat).sum((0, 1)).view(self.features.shape[2:]) / 2
        by_distance = 2 * (_laplacian(by_matrix.mul_(self.derivative), pairs[0]) * pairs[1]).sum(
            (0, 1)
        )
        values = self.values
        by_power = (precision * alpha * values.means_by_power).sum((0, 1))
        by_power += precision.sum() * (values.scatter @ values.scatter_by_power) / self.nugget
        by_series = by_feature.sum(1), -by_feature @ self.orders
        return self._with_directions_last(by_distance, *by_series, by_nugget[None], by_power)

    def _curvature(self, alpha: Tensor, precision: Tensor, pairs: tuple[Tensor, Tensor]) -> Tensor:
        """The average information, with the profiled mean and variance projected out."""
        values = self.values
        features = self.features
        terms = features * (features * alpha[..., None]).sum(1, keepdim=True)
        parts = self._with_directions_last(  # ∂K·α for each parameter
            _distance_changes(self.derivative, alpha, *pairs),
            terms.sum(-1),
            -terms @ self.orders,
            self.nugget * self.data.noise[..., None] * alpha,
            -2 * values.means_by_power,
        )
        changes = _without(_by_block(linalg.whiten, self.lower, parts.mT), self.fixed)
        white = self.white
        if self.extra:  # append the repeats' scatter as data whose variance is the nugget
            more = torch.cat([values.scatter[None], -2 * values.scatter_by_power.T])
            after = self.blends.numel()
            before = changes.shape[1] - len(more) - after
            more = pad(more, (0, 0, before, after)) / math.sqrt(self.nugget)
            changes = torch.cat([changes, more[None]], -1)
            white = torch.cat([white, values.scatter.view(1, 1, -1) / math.sqrt(self.nugget)], -1)
        changes = _without(changes, _direction(white))
        return (precision * changes @ changes.mT).sum(0) / 2


def _by_block(apply: Callable[[Tensor, Tensor], Tensor], matrices: Tensor, rows: Tensor) -> Tensor:
    """Apply a function of a matrix to rows ``(B, p, n)``, without copying a matrix that blocks
    share.
    """
    return apply(matrices, rows.reshape(len(matrices), -1, rows.shape[-1])).reshape(rows.shape)


def _direction(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-300)


def _without(rows: Tensor, directions: Tensor) -> Tensor:
    """Rows ``(B, p, n)`` less their parts along orthonormal ones ``(B, k, n)``."""
    return rows - rows @ directions.mT @ directions


def _laplacian(weights: Tensor, columns: Tensor) -> Tensor:
    """Σⱼ weightsᵢⱼ·(columnᵢ − columnⱼ)."""
    return weights.sum(2, keepdim=True) * columns - weights @ columns


def _distance_changes(derivative: Tensor, alpha: Tensor, z: Tensor, move: Tensor) -> Tensor:
    """Σⱼ derivativeᵢⱼ·2(zᵢ − zⱼ)(moveᵢ − moveⱼ)·αⱼ for each column, by one matrix product."""
    columns = torch.cat([torch.ones_like(z[..., :1]), z, move, z * move], -1) * alpha
    sums = _by_block(lambda matrix, rows: rows @ matrix.mT, derivative, columns.mT).mT
    plain, of_z, of_move, of_both = sums.split([1, *[z.shape[-1]] * 3], -1)
    return 2 * (z * move * plain - z * of_move - move * of_z + of_both)
