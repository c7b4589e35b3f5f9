"""Loss weights that balance the terms, which makes training independent of units."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.pinn.family.members import MemberPoints, interpolated, member_grid
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.nn.first_layer import scaled_ends
from llhd.pinn.problem.field import gradient
from llhd.pinn.problem.problem import Problem, member_columns, spec_of
from llhd.pinn.problem.terms import (
    DataTerm,
    MeanTerm,
    slices_of,
)
from llhd.space import Log

#: The first equation's gradient norm is scaled into this range, to stay above Adam's ε.
RESPONSE = (1e-2, 1e4)
#: A condition whose gradient is this much smaller on its face than inside is enforced by
#: ``output``.
BUILT_IN = 1e-10
#: The robust loss of a residual above this many times the median grows linearly.
OUTLIER = 5
#: An equation whose coefficients vary by more than this factor is reweighted, for up to two digits.
UNEVEN = 10
#: Members over `SMALL_MEMBER` times smaller than the largest are weighted up, by `MOST_WEIGHT` at
#: most.
SMALL_MEMBER = 3
MOST_WEIGHT = 1e5


def balanced(objective: Objective, theta: Tensor, batch: Batch, rescale: bool) -> list[Tensor]:
    """Loss factors ``(S, columns)`` that give each term the same gradient norm as the first.

    Without ``rescale``, a term whose norm differs by more than 10¹⁰ keeps the factor 1.
    """
    terms = objective.problem.terms
    strides = [max(1, x.shape[1] // 256) for x in batch]
    # A mean cannot be subsampled, since its quadrature weights need all points.
    sample = [
        x if isinstance(t, MeanTerm) else x[:, ::k]
        for t, x, k in zip(terms, batch, strides, strict=True)
    ]
    found = _responses(objective, theta, sample)
    reference = found[0][:, :1]
    if rescale and objective.is_built_in:
        reference = reference.clamp(*RESPONSE)
    inside = found
    if objective.problem.output is not None:
        pairs = zip(terms, sample, strict=True)
        moved = [x if slices_of(term) > 1 else _moved_inside(x, sample[0]) for term, x in pairs]
        inside = _responses(objective, theta, moved)
    factors = []
    for term, response, usual in zip(terms, found, inside, strict=True):
        ratio = reference / response
        usable = (ratio > 1e-10) & (ratio < 1e10)
        if rescale:
            usable = (ratio > 0) & ratio.isfinite() & ~(response < BUILT_IN * usual)
        factors.append(term.weight**0.5 * ratio.where(usable, 1.0))
    return factors


def by_member(objective: Objective, theta: Tensor) -> Objective:
    return MemberWeights(objective.problem, theta).applied(objective, theta)


class MemberWeights:
    """Weights each member of a family by the inverse of its own spread."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        # With data, the noise sets the weights.
        self.columns = () if problem.data else member_columns(problem)
        self.axes = problem.space.axes
        if self.columns:
            shared = problem.terms[0].sample(problem.space, 89).to(like)
            self.members = MemberPoints(problem, shared)
            self.grid = member_grid(len(self.columns)).to(like)

    def applied(self, objective: Objective, theta: Tensor) -> Objective:
        if not self.columns:
            return objective
        members = self.members
        logs = []
        for row in theta:
            fields = partial(objective.fields, row[None])
            variance = members.variance(fields(members.x)).maximum(members.variance_nearby(fields))
            share = (variance / variance.amax(0)).nan_to_num(0.0).amax(1).sqrt()
            logs.append((SMALL_MEMBER * share).clamp(1 / MOST_WEIGHT, 1).log())
        sizes = torch.stack(logs)
        if budget_for(theta.device).is_host and not sizes.any():
            return objective
        factors = lambda x: (-interpolated(self.grid, sizes, self._unit(x))).exp()
        return objective.weighted(by_member=factors)

    def _unit(self, x: Tensor) -> Tensor:
        """``Space.to_unit`` of the parameters, without its checks, for which a host would wait."""
        columns = []
        for k in self.columns:
            low, high = scaled_ends(self.axes[k])
            scaled = x[..., k].log() if isinstance(self.axes[k], Log) else x[..., k]
            columns.append((scaled - low) / (high - low))
        return torch.stack(columns, -1)


def robust_weights(objective: Objective, theta: Tensor, batch: Batch) -> Tensor:
    """Robust weights ``(S, rows)``, 1/√(1 + |r|/(5·median)), so a kink does not spoil the rest."""
    factors = []
    for index, (term, x) in enumerate(zip(objective.problem.terms, batch, strict=True)):
        even = _evening(objective, theta, x) if index == 0 and objective.uneven else 1.0
        plain = objective.by_members(index, x, objective.plain(theta, index, x))
        sizes = plain.abs().mT * even
        excess = sizes / (OUTLIER * sizes.median(2, keepdim=True).values)
        # Data keep plain least squares, and so does a term whose median residual is zero.
        excess = excess.nan_to_num(0.0, 0.0) * (not isinstance(term, DataTerm))
        factors.append((even * (1 + excess).rsqrt()).flatten(1))
    return torch.cat(factors, 1)


def is_uneven(objective: Objective, theta: Tensor, x: Tensor) -> bool:
    """Whether the equation's given coefficients differ widely from place to place."""
    if objective.problem.output is not None or objective.problem.data:
        return False
    factors = _evening(objective, theta[:1], x[:1])[0]
    return bool((factors.quantile(0.95, dim=1) > UNEVEN * factors.quantile(0.05, dim=1)).any())


def _evening(objective: Objective, theta: Tensor, x: Tensor) -> Tensor:
    """Factors ``(S, columns, n)`` that divide the equation by the local size of its coefficients.

    Where the coefficients are small, the same residual means a larger error.
    """
    problem = objective.problem
    term = objective.problem.terms[0]
    points = x.flatten(0, 1)
    jets = x.new_zeros(len(term.keys), len(points), len(problem.fields)).requires_grad_()
    unknowns = objective.unknowns(theta).repeat_interleave(x.shape[1], 0).unbind(1)
    residuals = term.evaluate(spec_of(problem), objective.in_units(jets), points, unknowns)
    slow = objective.slow_wave
    sizes = torch.stack([slow @ gradient(row, [jets])[0].abs().sum(2) for row in residuals.T])
    sizes = sizes.unflatten(1, x.shape[:2]).transpose(0, 1)
    return (sizes.median(2, keepdim=True).values / sizes).nan_to_num(1.0).clamp(1 / 30, 30)


def _moved_inside(points: Tensor, inside: Tensor) -> Tensor:
    """The interior points ``inside``, padded with the further columns that ``points`` have."""
    marks = points[:, :1, inside.shape[2] :].expand(-1, inside.shape[1], -1)
    return torch.cat([inside, marks], 2)


def _responses(objective: Objective, theta: Tensor, batch: Batch) -> list[Tensor]:
    """The root mean square ``(S, columns)`` of each unscaled residual's gradient."""
    squares = [theta.new_zeros(len(theta), term.columns) for term in objective.problem.terms]
    for piece in objective.pieces(theta, batch):
        n = piece.residual.shape[1]
        rows = objective.workspace.take("J", theta, len(theta), objective.size, n)
        piece.jacobian(rows)
        squares[piece.term][:, piece.column] += (
            rows[:, : objective.network.size].square().sum((1, 2))
        )
    return [total.sqrt() / scale for total, scale in zip(squares, objective.scales, strict=True)]
