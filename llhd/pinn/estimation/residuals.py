"""Relative residuals: each term's residual, divided by the size of its summands."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from llhd.pinn.family.members import member_grid, nearness, parameter_space
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import by_member
from llhd.pinn.problem.problem import member_columns, spec_of
from llhd.pinn.problem.roles import time_input
from llhd.pinn.problem.terms import (
    DataTerm,
)
from llhd.space import Space

#: The name under which a jump away from the initial state is reported.
LEAP = "leap"
#: Jumps are sought at this many points, over this many decades of time below the points' spacing.
LEAP_POINTS = 128
LEAP_DECADES = 6
#: A field that varies by less than this share of its expected scale is treated as constant.
CONSTANT = 1e-4


def relative_residuals(
    objective: Objective, theta: Tensor, batch: Batch, whole: Space, floor: np.ndarray | None = None
) -> dict[str, float]:
    """Each term's Σ|r| / Σ|∂r/∂D|·|D| in its worst column, where D runs over the derivatives it
    reads.

    Each |D| is increased by the size it has if the field varies once across the box ``whole``.
    Otherwise u″ = 0 would have a relative residual of 1. ``floor`` is a lower bound on the fields'
    standard deviations, from other slabs.
    """
    problem = objective.problem
    objective = by_member(objective, theta)
    raw = objective.network.forward(theta, batch[0], ((),))[0][0, :, 0]
    centre = raw.mean(1)
    spread = raw.std(1).nan_to_num(0.0)
    if problem.output is not None:
        spread = spread.hypot(centre)
    elif floor is not None:
        spread = spread.maximum(objective.tensor(floor / objective.field_scales.scale))
    spread = spread.where(spread > CONSTANT, 1.0)
    sums: dict[tuple[int, int], Any] = defaultdict(float)
    for piece in objective.pieces(theta, batch, jacobian=False):
        term = problem.terms[piece.term]
        jets = piece.jets[0].clone()
        slow = term.sizes(2 / lengths(whole))
        jets[:, 0] -= centre.repeat(term.sides)[:, None]
        least = spread.repeat(term.sides)[:, None, None] * objective.tensor(slow)[:, None]
        if objective.by_member is not None:  # a member with small fields has small derivatives too
            least = least / objective.by_member(piece.x)[0]
        parts = jets.abs() + least
        size = (piece.cotangent[0].abs() * parts).sum()
        sums[piece.term, piece.column] += torch.stack([piece.residual.abs().sum(), size])
    worst = dict.fromkeys((term.name for term in problem.terms), 0.0)
    for (index, column), (residual, size) in sums.items():
        term = problem.terms[index]
        # A condition that `output` enforces exactly gives rounding over rounding, so it is measured
        # against the equation's size.
        built_in = problem.output is not None and size < 1e-10 * sums[0, 0][1]
        misfit = float(residual / (sums[0, 0][1] if built_in else size)) if residual else 0.0
        if isinstance(term, DataTerm):
            misfit *= _systematic_share(objective, theta, index, column, batch[index])
        worst[term.name] = max(worst[term.name], math.inf if math.isnan(misfit) else misfit)
    time = None if problem.output is not None else time_input(spec_of(problem), problem.terms)
    if time is not None:
        worst[LEAP] = _leap(objective, theta, batch[0], time, spread)
    return worst


def residual_by_member(objective: Objective, theta: Tensor, x: Tensor) -> Tensor:
    """The equation's mean residual near each member ``(M,)``, over that of all points."""
    problem = objective.problem
    columns = list(member_columns(problem))
    if not columns:
        return x.new_ones(1)
    sizes = objective.by_members(0, x, objective.plain(theta, 0, x))[0].abs()
    sizes = (sizes / sizes.mean(0)).nan_to_num(1.0).mean(1)
    unit = parameter_space(problem).to_unit(x[0, :, columns])
    weights = nearness(member_grid(len(columns)).to(x), unit)
    return sizes @ weights / weights.sum(0)


def _leap(objective: Objective, theta: Tensor, points: Tensor, time: int, spread: Tensor) -> float:
    """The jump ∫|r|dt of the fields before the first collocation time, relative to ``spread``.

    A network can meet the initial condition and then jump to another solution between the points.
    """
    axis = objective.problem.space.axes[time]
    keys = objective.problem.terms[0].keys
    x = points[:, :LEAP_POINTS].clone()
    duration = axis.high - axis.low
    decades = objective.tensor(np.linspace(0, LEAP_DECADES, x.shape[1]))
    x[:, :, time] = axis.low + duration / points.shape[1] * 10**-decades
    rates = [(2 / duration) ** (len(key) - 1) if set(key) == {time} else 0.0 for key in keys]
    unit_leap = spread[:, None, None] * objective.tensor(rates)[:, None]
    leaps = [0.0]
    for piece in objective.pieces(theta, [x], jacobian=False):
        inertia = (piece.cotangent[0].abs() * unit_leap).sum()
        dt = (piece.x[0, :, time] - axis.low) * LEAP_DECADES * math.log(10)
        if inertia > 0:
            leaps.append(float((piece.residual[0].abs() * dt).nansum() / inertia))
    return max(leaps)


def _systematic_share(
    objective: Objective, theta: Tensor, index: int, column: int, points: Tensor
) -> float:
    """The share of the RMS misfit that noise does not explain.

    With a stated noise it is the excess over that. Otherwise it is the misfit's covariance between
    nearest neighbours.
    """
    term = objective.problem.terms[index]
    assert isinstance(term, DataTerm)
    misfit = objective.plain(theta, index, points)[0, :, column].cpu().numpy()
    square = np.square(misfit).mean()
    chance = 4 * math.sqrt(2 / len(misfit))
    if term.noise is not None:
        excess = square - term.noise[column] ** 2 * (1 + chance + chance**2 / 2)
    elif len(misfit) > 1 and square < math.inf:
        space = objective.problem.space
        unit = space.to_unit(points[0, :, : space.d]).cpu().numpy()
        pairs = KDTree(unit).query(unit, 2)[1]
        neighbours = np.where(pairs[:, 1] == np.arange(len(unit)), pairs[:, 0], pairs[:, 1])
        excess = (misfit * misfit[neighbours]).mean() - chance * square
    else:
        excess = 0.0
    return math.sqrt(max(0.0, excess) / square) if square else 0.0
