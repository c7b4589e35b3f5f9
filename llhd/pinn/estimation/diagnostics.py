"""Diagnostics for small residuals with a meaningless answer: collapse, non-uniqueness, misfit."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from llhd._statistics.misfit_pattern import shared_by_neighbours
from llhd.pinn.estimation.linearity import is_homogeneous, is_linear
from llhd.pinn.estimation.linearized import Correction
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.problem.field import gradient
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.roles import time_input
from llhd.pinn.problem.terms import (
    DataTerm,
)
from llhd.pinn.problem.unknowns import prior_of

#: A direction δ is undetermined if the ridge λ gives over this share of δᵀ(JᵀJ + λ)δ.
FREE = 0.1
#: It must also change the fields, per unit of residual, this many times more than a typical δ.
AMPLIFIED = 3e3
#: A network that has collapsed to zero spans few functions, and so shows a free one less sharply.
AMPLIFIED_AT_ZERO = 30
#: A well-determined unknown is moved by less than this many times the relative residual.
DRIFT = 30
#: The points and the iterations of the power method that finds the least determined direction.
POINTS = 610
ITERATIONS = 6
#: A misfit under this share of the data's spread is ignored: simulated data have such errors.
NEGLIGIBLE = 1e-3
#: A misfit above this many times the stated noise is reported.
UNDERSTATED = 2


def collapse(objective: Objective, theta: Tensor, is_free: bool) -> str | None:
    """The caveat for a solution of zero, or None if zero is right.

    Zero is right for a start at rest, and for a linear problem with a unique solution.
    """
    problem = objective.problem
    if problem.data or not is_met_by_zero(objective, theta):
        return None
    if not problem.unknowns and not is_free:
        linear = all(is_linear(objective, theta, term).all() for term in problem.terms)
        if linear or time_input(spec_of(problem), problem.terms) is not None:
            return None
    return (
        f"{', '.join(problem.fields)} has collapsed to zero, which meets the equation and every "
        "condition; rule that out with a Mean of its square, a value at a point, or start="
    )


def is_met_by_zero(objective: Objective, theta: Tensor) -> bool:
    return all(is_homogeneous(objective, theta, term).all() for term in objective.problem.terms)


def freedom(correction: Correction, x: Tensor, vanishes: bool = False) -> str | None:
    """The caveat for a solution that is not unique, or None.

    The power method finds the change δ of the weights that maximises ‖change of fields‖ / ‖Jδ‖.
    """
    objective = correction.objective
    problem = correction.objective.problem
    if problem.data:  # with data, the network's smoothness is meant to settle what is undetermined
        return None
    if problem.unknowns and not is_met_by_zero(objective, correction.theta):
        return None  # any mode of a repeated eigenvalue will do
    fields = fixed_fields(problem)
    x = x[:: 1 + len(x) // POINTS]
    effects = [correction.value_rows(x, _slopes(correction, x, field)) for field in fields]
    change = torch.ones_like(correction.change)[:, None]
    for _ in range(ITERATIONS):
        right_side = torch.stack([rows @ (rows.T @ change) for rows in effects]).sum(0)
        change = correction.inverse(right_side / right_side.norm())
    sizes = torch.stack([(rows.T @ change).norm() for rows in effects])
    gain = sizes.norm() / (correction.lower.T @ change).norm()
    usual = torch.stack([rows.norm() for rows in effects]).norm() / correction.lower.norm()
    least = (AMPLIFIED_AT_ZERO if vanishes else AMPLIFIED) * usual
    if not (gain > least and (vanishes or _ridge_share(correction, change[:, 0]) > FREE)):
        return None
    # Check on fresh points, since a change may vanish at the correction's points alone.
    pieces = objective.pieces(correction.theta, correction.fresh_batch()[0])
    residuals = torch.cat([change.T @ correction.rows(piece)[0] for piece in pieces], 1)
    if not sizes.norm() > least * residuals.norm():
        return None
    return (
        f"the solution is not unique: {problem.fields[fields[int(sizes.argmax())]]} can change "
        "and still meet the equation and its conditions; add the initial or boundary condition "
        "that is missing, or a Mean to fix a level or a size"
    )


def free_unknowns(correction: Correction, misfit: float) -> list[str]:
    """The names of the unknowns that the problem does not determine.

    ``misfit`` is the equation's relative residual, which bounds how far the others can drift.
    """
    objective = correction.objective
    found = []
    for k, (name, start) in enumerate(objective.problem.unknowns.items()):
        if prior_of(start) is not None and objective.problem.data:
            continue
        place = correction.unknowns.start + k
        right_side = torch.zeros_like(correction.change)
        right_side[place] = 1
        # A column of (JᵀJ + λ)⁻¹: the change that moves this unknown at the least cost in loss.
        change = correction.inverse(right_side[:, None])[:, 0]
        cost = float(change[place])
        is_flat = math.sqrt(cost) * float(correction.lower[place].norm()) > AMPLIFIED
        by_data = sum(
            float((change @ rows).square().mean()) for rows in correction.noise_gradients.values()
        )
        # By Cauchy–Schwarz, the equation's residuals move the unknown by at most √(cost·loss).
        size = max(1.0, abs(float(correction.theta[0, objective.network.size + k])))
        drift = math.sqrt(cost * correction.physics) / size
        drifts = drift > (NEGLIGIBLE if is_flat else max(FREE, DRIFT * misfit))
        held_by_ridge = is_flat and by_data < cost / 2 and _ridge_share(correction, change) > FREE
        if held_by_ridge or (drifts and by_data < FREE * cost):
            found.append(name)
    return found


def _ridge_share(correction: Correction, change: Tensor) -> float:
    cost = (correction.lower.T @ change).square().sum()
    return float((correction.ridge * change.square()).sum() / cost)


def fixed_fields(problem: Problem) -> list[int]:
    """Fields that must be unique. One read only through derivatives, like pressure, need not."""
    every = range(len(problem.fields))
    read = {field % len(every) for t in problem.terms for key, field in t.reads if not key}
    return [field for field in every if field in read] or list(every)


def _slopes(correction: Correction, x: Tensor, field: int) -> Tensor:
    """The normalised derivatives ``(fields, n)`` of one field by the network's outputs."""
    objective = correction.objective
    raw = objective.network.forward(correction.theta, x[None], ((),))[0][0].permute(1, 2, 0)
    raw = raw.detach().clone().requires_grad_()
    values = objective.problem.transform(objective.in_units(raw)[0], x.unbind(1))
    partials = gradient(values[:, field], [raw])[0][0].T
    return partials / partials.norm().clamp(min=1e-300)


def lack_of_fit(
    objective: Objective, theta: Tensor, batch: Batch, errors: np.ndarray
) -> Iterator[str]:
    """Caveats for data that disagree with the equation. ``errors`` has each field's RMS error."""
    problem = objective.problem
    for index, term in enumerate(problem.terms):
        if not isinstance(term, DataTerm):
            continue
        misfits = objective.plain(theta, index, batch[index])[0].cpu().numpy()
        unit = problem.space.to_unit(batch[index][0, :, : problem.space.d]).cpu().numpy()
        values = term.values.numpy()
        for column, misfit in enumerate(misfits.T):
            spread = values[:, column].std()
            spread = max(spread, NEGLIGIBLE * abs(values[:, column]).max())
            if term.fields:
                what = term.fields[column]
                error = errors[problem.fields.index(what)]
            else:
                what = "its expression"
                error = spread * max(errors / objective.field_scales.scale)
            floor = max(NEGLIGIBLE * spread, 3 * error)
            noise = None if term.noise is None else term.noise[column]
            if cause := _disagreement(unit, misfit, noise, floor):
                yield (
                    f"the equation and {term.name} disagree: the misfit of "
                    f"{what}, {_rms(misfit):.2g}, {cause}, so the standard errors "
                    "do not hold; check the equation, its conditions and the data's units"
                )


def _disagreement(
    unit: np.ndarray, misfit: np.ndarray, noise: float | None, floor: float
) -> str | None:
    if not math.inf > _rms(misfit) > floor:
        return None
    if shared_by_neighbours(unit, misfit) > floor:
        return "is a smooth curve and not noise"
    chance = 1 + 2 / math.sqrt(len(misfit))
    if noise is not None and _rms(misfit) > UNDERSTATED * chance * noise:
        return f"is far above the noise of {noise:.2g} that was given"
    return None


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean()))
