"""The hyperparameters of one output, by Newton steps on its likelihood.

The curvature is the average information ½·(∂K·α)ᵀK⁻¹(∂K·α) of Gilmour, Thompson and Cullis,
which costs O(n²) per parameter beside the gradient. Unlike a quasi-Newton estimate it is right
for an input whose effect is still a millionth of the others', so such an input does not stick.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd.gp import factors, kernels, newton
from llhd.gp.covariance import Covariance, chebyshev, nonzero, warp, warp_slope
from llhd.gp.likelihood import MAX_NUGGET, MIN_NUGGET
from llhd.gp.transforms import box_cox

MAX_STEPS = 40
#: The search ends after two steps that each gain less log likelihood than this per run.
TOLERANCE = 1e-3


class Hyper(NamedTuple):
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

    def like(self, flat: np.ndarray) -> Hyper:
        return Hyper(*np.split(flat, np.cumsum([len(part) for part in self[:-1]])))

    def filled(self, *values: float) -> np.ndarray:
        """One value per part, spread over its entries."""
        return np.repeat(values, [len(part) for part in self])


LOWEST = -16.0, -5.0, -40.0, 0.1, math.log(MIN_NUGGET), -1.0
HIGHEST = 9.0, 5.0, 1.0, 6.0, math.log(MAX_NUGGET), 2.0
#: How far one step may go at first.
REACH = 1.0, 0.7, 2.5, 0.4, 4.0, 0.4


class Data(NamedTuple):
    """B blocks of n runs. Each block has its own mean and variance."""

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


class Trial(NamedTuple):
    family: str
    hyper: Hyper
    #: The negative log posterior, less a constant.
    value: float
    #: What the freedom of the parameters costs in log evidence, by Laplace's approximation.
    occam: float = 0.0
    #: How many parameters the runs have determined.
    freedom: float = 0.0


#: The value, and a function for its gradient and curvature.
Evaluation = tuple[float, Callable[[], tuple[np.ndarray, np.ndarray]]]


def covariance_of(trials: list[Trial], degree: int, like: Tensor) -> Covariance:
    """The covariance of several outputs, whose searches had the same parts."""
    hypers = [trial.hyper for trial in trials]
    part = lambda name: like.new_tensor(np.stack([getattr(hyper, name) for hyper in hypers]))
    rate, bend = part("log_rate").exp(), part("bend")
    orders = torch.arange(degree, device=like.device)
    amplitude = torch.exp(
        (part("log_amplitude")[..., None] - part("decay")[..., None] * orders) / 2
    )
    bends = pad(bend, (0, rate.shape[1] - bend.shape[1])) if bend.numel() else None
    families = [trial.family for trial in trials]
    return Covariance(families, rate, part("log_nugget").exp()[:, 0], bends, amplitude)


class Likelihood:
    """The profile likelihood of one family on ``data``, with weak priors."""

    def __init__(self, family: str, data: Data, start: Hyper) -> None:
        self.family, self.data = family, data
        self.basis = chebyshev(data.x[..., : len(start.decay)], max(1, data.degree))
        # The priors matter only where the runs are few: little warp, and no transform.
        self.prior_mean = start.filled(0, 0, 0, 1, 0, 1)
        self.prior_precision = start.filled(0, 1, 0, 0.25, 0, 1)

    def __call__(self, hyper: Hyper) -> Evaluation:
        x, noise = self.data.x, self.data.noise
        (_, n, _), tensor, warped = x.shape, x.new_tensor, len(hyper.bend)
        rate, bend = tensor(hyper.log_rate).exp(), nonzero(tensor(hyper.bend))
        z = torch.cat([warp(x[..., :warped], bend), x[..., warped:]], -1) * rate
        z = z - z.mean(1, keepdim=True)
        matrix, slope = kernels.profile_and_slope(self.family, kernels.squared_distances(z, z))
        orders = torch.arange(self.basis.shape[-1], dtype=x.dtype, device=x.device)
        variances = torch.exp(
            tensor(hyper.log_amplitude)[:, None] - tensor(hyper.decay)[:, None] * orders
        )
        features = self.basis * variances.sqrt()
        if features.numel():
            matrix.baddbmm_(features.flatten(2), features.flatten(2).mT)
        nugget = math.exp(hyper.log_nugget[0])
        lower = factors.cholesky(matrix, nugget * noise)

        values, by_power, scatter, scatter_by_power = self._values(hyper)
        ones, white = factors.whiten(
            lower, torch.stack([torch.ones_like(values), values], 1)
        ).unbind(1)
        ones = _direction(ones)[:, None]
        white = _without(white[:, None], ones)
        extra = scatter.numel() - n if scatter.any() else 0
        pure_error = scatter.square().sum() / nugget
        squares = white.square().sum((1, 2)) + pure_error
        variance = (squares + self.data.floor * squares.mean()) / (n + extra) + 1e-300
        offset = hyper.flat() - self.prior_mean
        value = (n + extra) * variance.log().sum() / 2 + lower.diagonal(dim1=1, dim2=2).log().sum()
        value = float(value) + extra * math.log(nugget) / 2 + self.prior_precision @ offset**2 / 2

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            precision = (1 / variance + self.data.floor * (1 / variance).mean())[:, None, None]
            alpha = factors.colour(lower, white).mT
            # Twice the slope of the value by each entry of the matrix.
            pull = torch.cholesky_inverse(lower).mT.baddbmm_(alpha * precision, alpha.mT, alpha=-1)
            by_nugget = nugget * (pull.diagonal(dim1=1, dim2=2) * noise).sum() / 2
            by_nugget += (extra - precision.sum() * pure_error) / 2
            by_features = (pull @ features.flatten(2) * features.flatten(2)).sum((0, 1)) / 2
            by_features = by_features.view(variances.shape)
            slope.diagonal(dim1=1, dim2=2).zero_()
            pull.mul_(slope)
            by_z = 2 * (pull.sum(2, keepdim=True) * z - pull @ z)
            # Where each point moves with each rate, and with each bend.
            moves = torch.cat([z, warp_slope(x[..., :warped], bend) * rate[:warped]], -1)
            moved = torch.cat([z, z[..., :warped]], -1)
            along_power = (precision * alpha * by_power).sum((0, 1))
            along_power += precision.sum() * (scatter @ scatter_by_power) / nugget
            gradient = torch.cat(
                [
                    (torch.cat([by_z, by_z[..., :warped]], -1) * moves).sum((0, 1)),
                    by_features.sum(1),
                    -by_features @ orders,
                    by_nugget[None],
                    along_power,
                ]
            )

            terms = features * (features * alpha[..., None]).sum(1, keepdim=True)
            changes = torch.cat(  # ∂K·α for each parameter
                [
                    _distance_changes(slope, alpha, moved, moves),
                    terms.sum(-1),
                    -terms @ orders,
                    nugget * noise[..., None] * alpha,
                    -2 * by_power,
                ],
                -1,
            )
            changes, whole = _without(factors.whiten(lower, changes.mT), ones), white
            if extra:  # the scatter of repeated runs is more data, already white
                more = changes.new_zeros(1, changes.shape[1], len(scatter))
                more[0, len(gradient) - 1 - len(hyper.power) :] = torch.cat(
                    [scatter[None], -2 * scatter_by_power.T]
                )
                changes = torch.cat([changes, more / math.sqrt(nugget)], -1)
                whole = torch.cat([white, scatter.view(1, 1, -1) / math.sqrt(nugget)], -1)
            changes = _without(changes, _direction(whole))
            curvature = (precision * changes @ changes.mT).sum(0) / 2
            return (
                gradient.cpu().numpy() + self.prior_precision * offset,
                curvature.cpu().numpy() + np.diag(self.prior_precision),
            )

        return value, derivatives

    def _values(self, hyper: Hyper) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The values and the scatter of repeats about them, each with its slope by the power."""
        y, point = self.data.repeats or (self.data.y, None)
        both = y[..., None]
        if len(hyper.power):
            power = float(hyper.power[0])
            values = box_cox(y, power)
            slope = (y * torch.exp(power * y) - values) / power if abs(power) > 1e-6 else y**2 / 2
            both = torch.stack([values, slope], -1)
        scatter = both.new_zeros(0, both.shape[-1])
        if point is not None:
            sums = both.new_zeros(self.data.y.shape[1], both.shape[1])
            means = sums.index_put((point,), both, accumulate=True) * self.data.noise.T
            both, scatter = means[None], both - means[point]
        values = both[..., 0] - both[..., 0].mean(1, keepdim=True)
        return values, both[..., 1:], scatter[:, 0], scatter[:, 1:]


def _direction(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-300)


def _without(rows: Tensor, direction: Tensor) -> Tensor:
    """Rows ``(B, p, n)`` less their parts along a unit vector ``(B, 1, n)``."""
    return rows - rows @ direction.mT * direction


def _distance_changes(slope: Tensor, alpha: Tensor, z: Tensor, move: Tensor) -> Tensor:
    """Σⱼ slopeᵢⱼ·2(zᵢ − zⱼ)(moveᵢ − moveⱼ)·αⱼ for each column, by one matrix product."""
    sums = slope @ (torch.cat([torch.ones_like(alpha), z, move, z * move], -1) * alpha)
    plain, of_z, of_move, of_both = sums.split([1, *[z.shape[-1]] * 3], -1)
    return 2 * (z * move * plain - z * of_move - move * of_z + of_both)


def descend(
    family: str, data: Data, start: Hyper, *, fixed_nugget: bool = False, plain: bool = False
) -> Iterator[Trial]:
    """The start and then each improvement on it, by steps inside a trusted box.

    With ``plain``, the warps and the additive term stay as they start.
    """
    likelihood, hyper = Likelihood(family, data, start), start
    lowest, highest, reach = (start.filled(*part) for part in (LOWEST, HIGHEST, REACH))
    free = start.filled(1, *[not plain] * 3, not fixed_nugget, 1) > 0
    value, derivatives = likelihood(hyper)
    yield Trial(family, hyper, value)
    radius, flat_steps = 1.0, 0
    for _ in range(MAX_STEPS):
        gradient, curvature = derivatives()
        gradient, curvature, now = gradient[free], curvature[free][:, free], hyper.flat()
        for _ in range(4):
            below = np.maximum(np.minimum(lowest - now, 0), -radius * reach)[free]
            above = np.minimum(np.maximum(highest - now, 0), radius * reach)[free]
            step, expected = newton.bounded_step(gradient, curvature, below, above)
            moved = now.copy()
            moved[free] += step
            try:
                trial_value, derivatives = likelihood(hyper.like(moved))
            except factors.NumericalError:
                trial_value = math.inf
            if trial_value < value:
                break
            radius /= 4
        else:
            return
        gain, hyper, value = value - trial_value, hyper.like(moved), trial_value
        # Each parameter's prior is taken to be about as wide as two first steps.
        information = newton.information(curvature, 2 * reach[free])
        freedom = (information / (1 + information)).sum()
        yield Trial(family, hyper, value, np.log1p(information).sum() / 2, freedom)
        if gain > expected / 2:
            radius = min(2 * radius, 2.0)
        flat_steps = flat_steps + 1 if gain < TOLERANCE * data.y.numel() else 0
        if flat_steps == 2:
            return
