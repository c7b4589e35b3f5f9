"""The hyperparameters of one output, by Newton steps on its likelihood.

The curvature is the average information ½·(∂K·α)ᵀK⁻¹(∂K·α) of Gilmour, Thompson and Cullis,
which costs O(n²) per parameter beside the gradient. Unlike a quasi-Newton estimate it is right
for an input whose effect is still a millionth of the others', so such an input does not stick.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd.gp import linalg
from llhd.gp.data.transforms import box_cox
from llhd.gp.hyperparameters import trust_region
from llhd.gp.hyperparameters.composite_likelihood import MAX_NUGGET, MIN_NUGGET
from llhd.gp.kernels import stationary
from llhd.gp.kernels.covariance import Covariance, chebyshev, nonzero, warp, warp_slope
from llhd.gp.kernels.families import FAMILIES

MAX_STEPS = 40
#: The search ends after two steps that each gain less log likelihood than this per run.
TOLERANCE = 1e-3


class Hyperparameters(NamedTuple):
    """Each part is a vector. The first four have an entry per input, or none if unused."""

    log_rate: np.ndarray
    bend: np.ndarray
    #: The variance of Chebyshev term j of an input is exp(log_amplitude − decay·(j − 1)).
    log_amplitude: np.ndarray
    decay: np.ndarray
    log_nugget: np.ndarray
    power: np.ndarray

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def like(self, flat: np.ndarray) -> Hyperparameters:
        return Hyperparameters(*np.split(flat, np.cumsum([len(part) for part in self[:-1]])))

    def filled(self, *values: float) -> np.ndarray:
        """One value per part, spread over its entries."""
        return np.repeat(values, [len(part) for part in self])


LOWEST = -16.0, -5.0, -40.0, 0.1, math.log(MIN_NUGGET), -1.0
HIGHEST = 9.0, 5.0, 1.0, 6.0, math.log(MAX_NUGGET), 2.0
#: How far one step may go at first.
REACH = 1.0, 0.7, 2.5, 0.4, 4.0, 0.4


class Data(NamedTuple):
    """B blocks of n runs. Each block has its own mean and variance.

    Blocks that are outputs at the same runs have one ``x`` and ``noise`` between them. They tell
    much the same, so together they count as one.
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

    @property
    def runs(self) -> int:
        return self.noise.numel()

    @property
    def share(self) -> float:
        """What each block counts for."""
        return len(self.x) / len(self.y)


class Candidate(NamedTuple):
    family: str
    hyper: Hyperparameters
    #: The negative log posterior, less a constant.
    value: float
    #: How many parameters the runs have determined.
    effective_parameters: float = 0.0


def covariance_of(candidates: list[Candidate], degree: int, like: Tensor) -> Covariance:
    """The covariance of several outputs, whose searches had the same parts."""
    hypers = [candidate.hyper for candidate in candidates]
    part = lambda name: like.new_tensor(np.stack([getattr(hyper, name) for hyper in hypers]))
    rate = part("log_rate").exp()
    bend = part("bend")
    orders = torch.arange(degree, device=like.device)
    amplitude = torch.exp(
        (part("log_amplitude")[..., None] - part("decay")[..., None] * orders) / 2
    )
    bends = pad(bend, (0, rate.shape[1] - bend.shape[1])) if bend.numel() else None
    families = [candidate.family for candidate in candidates]
    return Covariance(families, rate, part("log_nugget").exp()[:, 0], bends, amplitude)


class Likelihood:
    """The profile likelihood of one family on ``data``, with weak priors."""

    def __init__(self, family: str, data: Data, start: Hyperparameters) -> None:
        self.family = family
        self.data = data
        self.basis = chebyshev(data.x[..., : len(start.decay)], max(1, data.degree))
        # The priors matter only where the runs are few: little warp, and no transform.
        self.prior_mean = start.filled(0, 0, 0, 1, 0, 1)
        self.prior_precision = start.filled(0, 1, 0, 0.25, 0, 1)

    def __call__(self, hyper: Hyperparameters) -> Evaluation:
        return Evaluation(self, hyper)


class Values(NamedTuple):
    """The sites' centred values and the scatter of repeats about them, with slopes by the power."""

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
        slope = (y * torch.exp(p * y) - values) / p if abs(p) > 1e-6 else y**2 / 2
        both = torch.stack([values, slope], -1)
    scatter = both.new_zeros(0, both.shape[-1])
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
        self.ones = _direction(both[:, :1])
        self.white = _without(both[:, 1:], self.ones)
        #: Each repeat beyond a site's first is one more run, which sees the nugget alone.
        self.extra = len(scatter) - n if scatter.any() else 0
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
        z = torch.cat([warp(x[..., :warped], self.bend), x[..., warped:]], -1) * self.rate
        self.z = z - z.mean(1, keepdim=True)
        square = stationary.squared_distances(self.z, self.z)
        matrix, self.slope = FAMILIES[self.likelihood.family].profile_and_slope_(square)
        self.slope.diagonal(dim1=1, dim2=2).zero_()

        self.orders = torch.arange(basis.shape[-1], dtype=x.dtype, device=x.device)
        logs = tensor(hyper.log_amplitude)[:, None] - tensor(hyper.decay)[:, None] * self.orders
        self.features = basis * logs.exp().sqrt()
        if self.features.numel():
            matrix.baddbmm_(self.features.flatten(2), self.features.flatten(2).mT)
        return matrix

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature."""
        inverse = 1 / self.variance
        precision = self.data.share * (inverse + self.data.floor * inverse.mean())[:, None, None]
        alpha = _by_block(linalg.colour, self.lower, self.white).mT
        # How each point moves with each rate, and with each bend.
        warped = len(self.bend)
        by_bend = warp_slope(self.data.x[..., :warped], self.bend) * self.rate[:warped]
        moves = torch.cat([self.z, by_bend], -1)
        prior = self.likelihood.prior_precision
        return (
            self._gradient(alpha, precision, moves).cpu().numpy() + prior * self.offset,
            self._curvature(alpha, precision, moves).cpu().numpy() + np.diag(prior),
        )

    def _per_parameter(self, by_input: Tensor) -> Tensor:
        """A column for each rate and then for each bend."""
        return torch.cat([by_input, by_input[..., : len(self.bend)]], -1)

    def _gradient(self, alpha: Tensor, precision: Tensor, moves: Tensor) -> Tensor:
        """½·tr(pull·∂K), where pull = K⁻¹ − ααᵀ/σ²."""
        left, right = (
            part.reshape(len(self.lower), -1, alpha.shape[1]) for part in (alpha * precision, alpha)
        )
        pull = torch.cholesky_inverse(self.lower).mT.baddbmm_(left.mT, right, alpha=-1)
        by_nugget = self.nugget * (pull.diagonal(dim1=1, dim2=2) * self.data.noise).sum() / 2
        by_nugget += (self.extra - precision.sum() * self.pure_error) / 2
        flat = self.features.flatten(2)
        by_feature = (pull @ flat * flat).sum((0, 1)).view(self.features.shape[2:]) / 2
        pull.mul_(self.slope)
        by_z = 2 * (pull.sum(2, keepdim=True) * self.z - pull @ self.z)
        values = self.values
        by_power = (precision * alpha * values.means_by_power).sum((0, 1))
        by_power += precision.sum() * (values.scatter @ values.scatter_by_power) / self.nugget
        by_distance = (self._per_parameter(by_z) * moves).sum((0, 1))
        by_series = by_feature.sum(1), -by_feature @ self.orders
        return torch.cat([by_distance, *by_series, by_nugget[None], by_power])

    def _curvature(self, alpha: Tensor, precision: Tensor, moves: Tensor) -> Tensor:
        """The average information, less what the mean and the variance take up."""
        values = self.values
        features = self.features
        terms = features * (features * alpha[..., None]).sum(1, keepdim=True)
        parts = [  # ∂K·α for each parameter
            _distance_changes(self.slope, alpha, self._per_parameter(self.z), moves),
            terms.sum(-1),
            -terms @ self.orders,
            self.nugget * self.data.noise[..., None] * alpha,
            -2 * values.means_by_power,
        ]
        changes = _without(_by_block(linalg.whiten, self.lower, torch.cat(parts, -1).mT), self.ones)
        white = self.white
        if self.extra:  # the scatter of repeats is more data, which the nugget alone whitens
            more = torch.cat([values.scatter[None], -2 * values.scatter_by_power.T])
            more = pad(more, (0, 0, changes.shape[1] - len(more), 0)) / math.sqrt(self.nugget)
            changes = torch.cat([changes, more[None]], -1)
            white = torch.cat([white, values.scatter.view(1, 1, -1) / math.sqrt(self.nugget)], -1)
        changes = _without(changes, _direction(white))
        return (precision * changes @ changes.mT).sum(0) / 2


def _by_block(apply: Callable[[Tensor, Tensor], Tensor], matrices: Tensor, rows: Tensor) -> Tensor:
    """On rows ``(B, p, n)``. A matrix that all blocks share takes them at once, uncopied."""
    return apply(matrices, rows.reshape(len(matrices), -1, rows.shape[-1])).reshape(rows.shape)


def _direction(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-300)


def _without(rows: Tensor, direction: Tensor) -> Tensor:
    """Rows ``(B, p, n)`` less their parts along a unit vector ``(B, 1, n)``."""
    return rows - rows @ direction.mT * direction


def _distance_changes(slope: Tensor, alpha: Tensor, z: Tensor, move: Tensor) -> Tensor:
    """Σⱼ slopeᵢⱼ·2(zᵢ − zⱼ)(moveᵢ − moveⱼ)·αⱼ for each column, by one matrix product."""
    columns = torch.cat([torch.ones_like(z[..., :1]), z, move, z * move], -1) * alpha
    sums = _by_block(lambda matrix, rows: rows @ matrix.mT, slope, columns.mT).mT
    plain, of_z, of_move, of_both = sums.split([1, *[z.shape[-1]] * 3], -1)
    return 2 * (z * move * plain - z * of_move - move * of_z + of_both)


def descend(
    family: str, data: Data, start: Hyperparameters, fixed_nugget: bool = False
) -> Iterator[Candidate]:
    """The start and then each improvement on it, by steps inside a trusted box."""
    likelihood = Likelihood(family, data, start)
    hyper = start
    lowest, highest, reach = (start.filled(*part) for part in (LOWEST, HIGHEST, REACH))
    free = start.filled(1, 1, 1, 1, not fixed_nugget, 1) > 0
    here = likelihood(hyper)
    yield Candidate(family, hyper, here.value)
    radius = 1.0
    flat_steps = 0
    for _ in range(MAX_STEPS):
        gradient, curvature = here.derivatives()
        gradient = gradient[free]
        curvature = curvature[free][:, free]
        now = hyper.flat()
        for _ in range(4):
            below = np.maximum(np.minimum(lowest - now, 0), -radius * reach)[free]
            above = np.minimum(np.maximum(highest - now, 0), radius * reach)[free]
            step, expected = trust_region.bounded_step(gradient, curvature, below, above)
            moved = now.copy()
            moved[free] += step
            with contextlib.suppress(linalg.NumericalError):
                there = likelihood(hyper.like(moved))
                if there.value < here.value:
                    break
            radius /= 4
        else:
            return
        gain = here.value - there.value
        hyper = there.hyper
        here = there
        # Each parameter's prior is taken to be about as wide as two first steps.
        information = trust_region.information(curvature, 2 * reach[free])
        effective_parameters = (information / (1 + information)).sum()
        yield Candidate(family, hyper, here.value, effective_parameters)
        if gain > expected / 2:
            radius = min(2 * radius, 2.0)
        flat_steps = flat_steps + 1 if gain < TOLERANCE * data.runs else 0
        if flat_steps == 2:
            return
