"""The likelihoods of many searches in one batch of tensors, with their gradients and curvatures.

The curvature is the average information ½·(∂K·α)ᵀK⁻¹(∂K·α) of Gilmour, Thompson and Cullis, which
costs O(n²) per parameter beside the gradient. Unlike a quasi-Newton estimate it is accurate for an
input whose effect is still tiny, so that input's length scale does not stall.

The leading axis N runs over the members' blocks. A block has n runs in D inputs, of which A are
warped, and k outputs. Members with fewer runs, terms or directions are padded to no effect.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._ops import stationary
from llhd._ops.families import FAMILIES
from llhd.gp import linalg
from llhd.gp.hyperparameters.profile_likelihood import Hyperparameters, Likelihood
from llhd.gp.kernels.covariance import Warp


class Inputs(NamedTuple):
    """A part that no member has is empty."""

    x: Any
    #: The additive term's features ``(N, n, A, degree)``, with their amplitudes.
    features: Any
    #: ``(N, 1, n)``: 1 for a run and 0 for padding, the variance that the nugget gives each run,
    #: and the regressor.
    real: Any
    noise: Any
    regressor: Any
    #: ``(N, k, n)``. With repeats it has single runs. Then come their sites, and 1/count by site.
    y: Any
    sites: Any
    shares: Any
    bend: Any
    #: ``(N, D, ·)``: from warped inputs to the kernel's coordinates, and to the columns a of
    #: ``Batch._distance_pairs``.
    stretch: Any
    pairing: Any
    #: ``(N, 1, 1)``. ``power`` is NaN for none, ``count`` has the repeats' degrees of freedom too,
    #: and ``scatter`` is the root of a given sum of squares.
    power: Any
    nugget: Any
    jitter: Any
    count: Any
    floor: Any
    scatter: Any

    @classmethod
    def stacked(cls, members: Sequence[tuple[Likelihood, Hyperparameters, float]]) -> Inputs:
        """As NumPy arrays, from each member's likelihood, hyperparameters and jitter."""
        own = [cls._of_member(*member) for member in members]
        blocks = len(own[0].x)
        stacked = cls(*(_padded(parts, blocks) for parts in zip(*own, strict=True)))
        is_padded, has_power = not stacked.real.all(), not np.isnan(stacked.power).all()
        return stacked._replace(
            real=stacked.real[:, :, : None if is_padded else 0],
            power=stacked.power[:, :, : None if has_power else 0],
        )

    @classmethod
    def _of_member(cls, likelihood: Likelihood, hyper: Hyperparameters, jitter: float) -> Inputs:
        data = likelihood.data
        blocks, n, d = data.x.shape
        none = np.zeros((1, 1, 0))
        nugget, rate, blends = math.exp(hyper.log_nugget[0]), np.exp(hyper.log_rate), hyper.blends
        logs = hyper.log_amplitude[:, None] - hyper.decay[:, None] * np.arange(data.degree or 1)
        noise = data.noise.numpy()[:, None]
        y, sites, shares = data.y.numpy().reshape(blocks, -1, n), none, none
        if data.repeats is not None:
            # Sites are counted from 1, so that padding has the site 0.
            y, sites, shares = data.repeats[0].numpy()[None, None], data.repeats[1].numpy(), noise
            sites = sites[None, None] + 1
        metric = np.diag(rate**2) + blends @ blends.T
        pairing = [np.diag(rate**2), metric[:, : len(hyper.bend)], blends.repeat(d, 1)]
        numbers = (
            *(hyper.power if len(hyper.power) else [math.nan]),
            *(nugget, jitter, n + likelihood.freedom, data.floor),
            math.sqrt(data.pure_error[0]) if data.pure_error else 0.0,
        )
        return cls(
            data.x.numpy(),
            likelihood.basis * np.exp(logs / 2),
            np.ones((1, 1, n)),
            nugget * noise,
            none if data.regressor is None else data.regressor.numpy()[None, None],
            y,
            sites,
            shares,
            # The warp's formula is 0/0 without a bend.
            np.where(abs(hyper.bend) > 1e-7, hyper.bend, 1e-7)[None, None],
            np.hstack([np.diag(rate), blends])[None],
            np.hstack(pairing)[None],
            *np.reshape(numbers, (-1, 1, 1, 1)),
        )

    def to(self, device: torch.device) -> Inputs:
        """As tensors, by one copy."""
        flat = torch.from_numpy(np.concatenate([part.ravel() for part in self])).to(device)
        parts = zip(flat.split([part.size for part in self]), self, strict=True)
        return Inputs(*(tensor.view(part.shape) for tensor, part in parts))


def _padded(parts: Sequence[np.ndarray], blocks: int) -> np.ndarray:
    sizes = map(max, zip(*(part.shape[1:] for part in parts), strict=True))
    stacked = np.zeros((len(parts), blocks, *sizes))
    for own, part in zip(stacked, parts, strict=True):
        own[:, *map(slice, part.shape[1:])] = part
    return stacked.reshape(len(parts) * blocks, *stacked.shape[2:])


class Values(NamedTuple):
    """By block: whether it has no factor L, log diag L, L⁻¹(y − μ), σ², and the regression."""

    failed: Any
    log_pivots: Any
    white: Any
    variance: Any
    coefficient: Any
    leverage: Any


class Derivatives(NamedTuple):
    """By block. With G = K⁻¹ − ααᵀ/σ², a gradient is ½·tr(G·∂K)."""

    #: ``(D + A, D)``: Σ G·k′·Δu·Δwᵀ/2, where u holds the warped inputs w and then ∂w/∂bend.
    by_metric: Any
    by_feature: Any
    by_nugget: Any
    by_power: Any
    #: In the order of rates, bends, each direction, amplitudes, decays, the nugget and the power.
    curvature: Any

    def by_parts(self, hyper: Hyperparameters, freedom: float) -> tuple[np.ndarray, ...]:
        """A member's gradient and curvature in the order of ``hyper``, and ``by_metric`` for w."""
        d, count = hyper.blends.shape
        bends, terms = len(hyper.bend), len(hyper.decay)
        squares = np.exp(2 * hyper.log_rate)
        by_metric, by_bending = self.by_metric[:d], self.by_metric[d:]
        metric = np.diag(squares) + hyper.blends @ hyper.blends.T
        by_feature = self.by_feature[:terms] / 2
        gradient = Hyperparameters(
            2 * squares * by_metric.diagonal(),
            2 * (by_bending * metric[:bends]).sum(1),
            by_feature.sum(1),
            -(by_feature * np.arange(by_feature.shape[1])).sum(1),
            (self.by_nugget.ravel() + freedom) / 2,
            self.by_power.ravel()[: len(hyper.power)],
            2 * (by_metric @ hyper.blends).ravel(),
        )
        last = len(self.curvature) - 2
        first = last - 2 * len(self.by_feature)
        own = np.concatenate(
            [
                np.arange(d + bends),
                first + np.arange(terms),
                first + len(self.by_feature) + np.arange(terms),
                last + np.arange(1 + len(hyper.power)),
                d + bends + np.arange(d * count).reshape(count, d).T.ravel(),
            ]
        )
        return gradient.flat(), self.curvature[own][:, own], by_metric


class Batch:
    """``families`` has an entry for each member, and equal ones lie side by side."""

    def __init__(self, inputs: Inputs, families: Sequence[str]) -> None:
        self.inputs = inputs
        self.members = len(families)
        matrix = self._matrix(families)
        # The transpose of a symmetric matrix is in LAPACK's layout already.
        self.lower, failed = torch.linalg.cholesky_ex(matrix.mT)
        pivots = self.lower.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] != 0, 1.0)
        means, self.means_by_power, self.scatter, self.scatter_by_power = _outputs(inputs)

        k = means.shape[1]
        ones = inputs.real if inputs.real.numel() else torch.ones_like(inputs.noise)
        given = [means, ones, inputs.regressor] if inputs.regressor.numel() else [means, ones]
        white = linalg.whiten(self.lower, torch.cat(given, 1))
        self.fixed = _direction(white[:, k : k + 1])
        coefficient = leverage = inputs.count
        if inputs.regressor.numel():
            regressor = _without(white[:, k + 1 :], self.fixed)
            leverage = regressor.square().sum(2).clamp(min=1e-300)
            coefficient = (regressor * white[:, :1]).sum(2) / leverage
            self.fixed = torch.cat([self.fixed, _direction(regressor)], 1)
        self.white = _without(white[:, :k], self.fixed)
        self.pure_error = self.scatter.square().sum(2, keepdim=True)
        squares = self.white.square().sum(2, keepdim=True) + self.pure_error
        self.variance = (self._floored(squares) / inputs.count).clamp_(min=1e-300)
        found = failed.to(white), pivots.log(), self.white, self.variance[:, :, 0]
        self.values = Values(*found, coefficient, leverage)

    def _floored(self, values: Tensor) -> Tensor:
        """Values ``(N, k, 1)``, plus the floor's share of their mean over each member."""
        by_member = values.view(self.members, -1, *values.shape[1:])
        floor = self.inputs.floor.view(self.members, -1, 1, 1)
        return by_member.addcmul(floor, by_member.mean((1, 2), keepdim=True)).flatten(0, 1)

    def _matrix(self, families: Sequence[str]) -> Tensor:
        inputs = self.inputs
        x, warped = inputs.x, inputs.bend.shape[2]
        self.warp = Warp(x[:, :, :warped], inputs.bend)
        w = torch.cat([self.warp.values, x[:, :, warped:]], 2)
        self.w = w - w.mean(1, keepdim=True)
        z = self.w @ inputs.stretch
        runs = [(name, len(list(own))) for name, own in itertools.groupby(families)]
        blocks = len(x) // self.members
        squares = stationary.squared_distances(z, z).split([blocks * count for _, count in runs])
        pairs = zip(runs, squares, strict=True)
        found = [FAMILIES[name].profile_and_derivative_(square) for (name, _), square in pairs]
        matrix, self.derivative = (
            found[0] if len(runs) == 1 else map(torch.cat, zip(*found, strict=True))
        )
        self.derivative.diagonal(dim1=1, dim2=2).zero_()
        diagonal = inputs.noise + inputs.jitter
        if inputs.real.numel():  # a padding run is independent of all others, with the variance 1
            both = inputs.real * inputs.real.mT
            matrix.mul_(both)
            self.derivative.mul_(both)
            diagonal = diagonal.where(inputs.real > 0, 1.0)
        if inputs.features.numel():
            matrix.baddbmm_(inputs.features.flatten(2), inputs.features.flatten(2).mT)
        matrix.diagonal(dim1=1, dim2=2).add_(diagonal[:, 0])
        return matrix

    def derivatives(self) -> Derivatives:
        inputs = self.inputs
        alpha = linalg.solve_transposed(self.lower, self.white)
        # Outputs at the same runs are strongly correlated, so their likelihoods are averaged.
        precision = self._floored(self.variance.reciprocal()) / alpha.shape[1]
        weighted = precision * alpha
        by_matrix = torch.cholesky_inverse(self.lower).mT.baddbmm_(weighted.mT, alpha, alpha=-1)
        by_nugget = by_matrix.diagonal(dim1=1, dim2=2)[:, None] @ inputs.noise.mT
        by_nugget = by_nugget - (precision * self.pure_error).sum(1, keepdim=True)
        flat = inputs.features.flatten(2)
        by_feature = (by_matrix @ flat).mul_(flat).sum(1).view_as(inputs.features[:, 0])
        by_power = (weighted * self.means_by_power).sum((1, 2))
        by_power += (precision * self.scatter * self.scatter_by_power).sum((1, 2))
        by_matrix.mul_(self.derivative)
        # Σⱼ by_matrixᵢⱼ·(wᵢ − wⱼ), as a graph's Laplacian gives it.
        pulled = (by_matrix.sum(2, keepdim=True) * self.w).baddbmm_(by_matrix, self.w, alpha=-1)
        moves = torch.cat([self.w, self.warp.by_bend()], 2)
        curvature = self._curvature(alpha, precision, moves)
        return Derivatives(moves.mT @ pulled, by_feature, by_nugget, by_power, curvature)

    def _distance_pairs(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Rows a and b with ∂‖Δz‖² = 2·Δa·Δb, for each rate, bend and entry of a direction."""
        _, d, coordinates = self.inputs.stretch.shape
        b = torch.cat([moves.mT, *[self.w.mT] * (coordinates - d)], 1)
        return (self.inputs.pairing.mT @ self.w.mT)[:, None], b[:, None]

    def _curvature(self, alpha: Tensor, precision: Tensor, moves: Tensor) -> Tensor:
        """The average information, with the profiled mean and variance projected out."""
        inputs = self.inputs
        features = inputs.features
        alpha = alpha[:, :, None]
        terms = (alpha @ features.flatten(2)[:, None]).view(*alpha.shape[:2], *features.shape[2:])
        orders = torch.arange(0, -features.shape[3], -1, dtype=alpha.dtype, device=alpha.device)
        by_terms = torch.einsum(
            "bnaj,bkcaj->bkcan", features, torch.stack([terms, terms * orders], 2)
        )
        parts = [  # ∂K·α for each parameter
            _distance_changes(self.derivative, alpha, *self._distance_pairs(moves)),
            by_terms.flatten(2, 3),
            inputs.noise[:, None] * alpha,
            -2 * self.means_by_power[:, :, None],
        ]
        changes = torch.cat(parts, 2)
        white = _without(linalg.whiten(self.lower, changes.flatten(1, 2)), self.fixed)
        # The repeats' scatter counts as further data, whose variance is the nugget.
        more = torch.stack([self.scatter, -2 * self.scatter_by_power], 2)
        more = pad(more, (0, 0, changes.shape[2] - 2, 0)).expand(-1, alpha.shape[1], -1, -1)
        changes = torch.cat([white.unflatten(1, changes.shape[1:3]), more], 3)
        residuals = torch.cat([self.white[:, :, None], more[:, :, -2:-1]], 3)
        changes = _without(changes, _direction(residuals))
        return (precision[..., None] / 2 * (changes @ changes.mT)).sum(1)


def _outputs(inputs: Inputs) -> tuple[Tensor, ...]:
    """The sites' centred means, and the repeats' scatter over √nugget. Each has its derivative by
    the power after it.
    """
    y = inputs.y
    by_power = torch.zeros_like(y)
    if inputs.power.numel():
        p = inputs.power.where(inputs.power != 0, 1e-20)
        grown = (p * y).expm1_()
        values = grown / p
        exact = (y.addcmul(y, grown) - values) / p
        by_power = exact.where(p.abs() > 1e-6, y.square() / 2)
        y = y.where(p.isnan(), values)
    scatter, scatter_by_power = inputs.scatter, torch.zeros_like(inputs.scatter)
    if inputs.sites.numel():
        sites = inputs.sites[:, 0].long()
        blocks = torch.arange(len(y), device=y.device)[:, None]
        both = torch.stack([y[:, 0], by_power[:, 0]], 2)
        shares = pad(inputs.shares, (1, 0)).mT
        means = both.new_zeros(*shares.shape[:2], 2).index_put((blocks, sites), both, True) * shares
        scatter, scatter_by_power = (both - means[blocks, sites]).mT.split(1, 1)
        y, by_power = means[:, 1:].mT.split(1, 1)
    # Any constant may go, since the mean is fitted. This one limits rounding.
    y = y - y[:, :, :1]
    root = inputs.nugget.rsqrt()
    y = y * inputs.real if inputs.real.numel() else y
    return y, by_power, scatter * root, scatter_by_power * root


def _direction(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp(min=1e-300)


def _without(rows: Tensor, directions: Tensor) -> Tensor:
    """Rows ``(…, p, n)`` less their parts along orthonormal ones ``(…, k, n)``."""
    return rows - rows @ directions.mT @ directions


def _distance_changes(derivative: Tensor, alpha: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Σⱼ derivativeᵢⱼ·2(aᵢ − aⱼ)(bᵢ − bⱼ)·αⱼ for each pair of rows, by one matrix product."""
    both = a * b
    rows = torch.cat([a, b, both, torch.ones_like(a[:, :, :1])], 2) * alpha
    sums = (rows.flatten(1, 2) @ derivative).view_as(rows)
    of_a, of_b, of_both, plain = sums.split([*[a.shape[2]] * 3, 1], 2)
    return (
        of_both.addcmul(both, plain).addcmul_(a, of_b, value=-1).addcmul_(b, of_a, value=-1).mul_(2)
    )
