"""The estimated error of a solution, relative to each field's standard deviation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.estimation import diagnostics
from llhd.pinn.estimation.linearized import Correction
from llhd.pinn.estimation.residuals import LEAP, relative_residuals, residual_by_member
from llhd.pinn.estimation.standard_errors import uncertainty
from llhd.pinn.family.members import MemberPoints
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.loss.collocation import ESTIMATE, streams
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import by_member
from llhd.pinn.problem.problem import member_columns
from llhd.space import Space

#: A solution has converged up to this estimated error. An error that is mostly due to noise in the
#: data is estimated more reliably, and has the larger limit.
TRUST = 1e-2
NOISY_TRUST = 2e-2
#: The estimate adds this times the relative residual, for error that the correction misses.
PER_RESIDUAL = 0.3
#: The points on which each member of a family is judged.
MEMBER_POINTS = 987


class SlabEstimate(NamedTuple):
    """The statistics of one slab's network. Arrays are ``(members of the family, fields)``."""

    volume: float
    mean: np.ndarray
    variance: np.ndarray
    #: The variance of the corrected fields.
    true_variance: np.ndarray
    #: In a family, the variance of the members with nearby parameters.
    nearby_variance: np.ndarray
    #: The fields' scales, as they were estimated before training.
    expected: np.ndarray
    #: The mean square of the correction, and of the effect of the data's noise.
    correction: np.ndarray
    noise: np.ndarray
    #: By term: the residual divided by the size of the term's summands.
    relative_residuals: dict[str, float]
    #: ``(members,)``: each member's mean residual, divided by the mean over all members.
    residual_factors: np.ndarray
    standard_errors: dict[str, float]
    #: By set of data: its noise per column, as given or estimated.
    noise_levels: dict[str, list[float]]
    caveats: Sequence[str] = ()


class ErrorEstimate(NamedTuple):
    error: float
    field: str
    #: The term with the largest relative residual, and that residual.
    term: str
    residual: float
    #: Whether the data's noise is most of the error.
    noisy: bool
    standard_errors: dict[str, float]
    noise_levels: dict[str, list[float]]
    #: Why the result cannot be trusted, however small its error is.
    caveats: Sequence[str] = ()
    #: In a family, the error of each member of ``member_grid``.
    members: Sequence[float] = ()

    def with_caveat(self, caveat: str) -> ErrorEstimate:
        return self._replace(caveats=[*self.caveats, caveat])


def combine(fields: Sequence[str], slabs: Sequence[SlabEstimate]) -> ErrorEstimate:
    """Pool the slabs' statistics, weighted by volume, into one estimate."""
    shares = np.array([found.volume for found in slabs])
    pooled = lambda values: np.average(list(values), 0, shares)
    correction = pooled(f.correction for f in slabs)
    noise = pooled(f.noise for f in slabs)
    nearby = np.sqrt(pooled(found.nearby_variance for found in slabs))
    spread = np.maximum(variation(slabs), nearby)
    # A constant field has no variance, so its error is relative to its expected scale.
    expected = pooled(found.expected for found in slabs)
    all_error = pooled(found.true_variance for found in slabs) < (spread / 2) ** 2
    constant = (spread < 1e-3 * expected) & all_error | (spread < 1e-6 * expected)
    size = np.where(constant, expected, spread)
    errors = np.nan_to_num(
        np.sqrt(correction + noise) / np.where(expected > 0, size, math.inf),
        nan=math.inf,
        posinf=math.inf,
    )
    relative_residuals: dict[str, float] = {}
    for number, found in enumerate(slabs):
        for name, residual in found.relative_residuals.items():
            # An error at one instant, as in an initial condition, persists and counts in full.
            # Other residuals are weighted by their slab's duration.
            lasting = name == LEAP or not all(name in other.relative_residuals for other in slabs)
            relative_residuals[name] = relative_residuals.get(name, 0.0) + residual * (
                1 if lasting else shares[number] / shares.sum()
            )
    worst = np.unravel_index(errors.argmax(), errors.shape)
    term = max(relative_residuals, key=relative_residuals.__getitem__)
    factors = pooled(found.residual_factors for found in slabs)
    members = np.hypot(errors.max(1), PER_RESIDUAL * relative_residuals[term] * factors)
    error = float(members.max())
    noisy = bool(noise[worst] > (0.5 * error * spread[worst]) ** 2)
    last = slabs[-1]
    residual = float(relative_residuals[term])
    caveats_found = list(dict.fromkeys(caveat for found in slabs for caveat in found.caveats))
    return ErrorEstimate(
        error,
        fields[worst[1]],
        term,
        residual,
        noisy,
        last.standard_errors,
        last.noise_levels,
        caveats_found,
        members.tolist() if len(members) > 1 else (),
    )


def variation(slabs: Sequence[SlabEstimate]) -> np.ndarray:
    """Each field's standard deviation over all slabs."""
    shares = [found.volume for found in slabs]
    mean = np.average([found.mean for found in slabs], 0, shares)
    return np.sqrt(np.average([f.variance + (f.mean - mean) ** 2 for f in slabs], 0, shares))


def examine(
    objective: Objective,
    theta: Tensor,
    seed: int,
    whole: Space,
    floor: np.ndarray | None = None,
    carrying: Objective | None = None,
) -> tuple[SlabEstimate, Correction]:
    """Estimate the error of one seed's solution on one slab, in float64.

    ``whole`` is the box of the whole problem. ``carrying`` is the same objective, with the earlier
    slabs' corrected state as its initial condition.
    """
    problem = objective.problem
    (rng,) = streams([seed], ESTIMATE)
    correction = Correction(by_member(carrying or objective, theta), theta, rng)
    batch, n = correction.fresh_batch()
    correction.balance(batch)
    correction.solve(batch)
    x = batch[0][0, :n]
    is_family = bool(member_columns(problem))
    shared = problem.terms[0].sample(problem.space, MEMBER_POINTS).to(x) if is_family else x
    members = MemberPoints(problem, shared)
    raw = objective.raw(theta, members.x)
    values_at = lambda jets: objective.from_raw(jets, members.x)
    values = values_at(raw)

    def changed(change: Tensor) -> Tensor:
        effects = [correction.effect(change, part, ((),)) for part in members.x.split(2**14)]
        return values_at(raw + torch.cat(effects, 2).permute(1, 2, 0))

    square_effect = lambda moved: members.mean((moved - values).square())
    # A shift of a field whose level is free, such as a pressure, is no error.
    fixed = diagnostics.fixed_fields(problem)
    is_fixed = objective.tensor([k in fixed for k in range(len(problem.fields))]).bool()
    square_error = lambda moved: square_effect(moved).where(
        is_fixed, members.variance(moved - values)
    )
    corrected = changed(correction.change)
    noise = torch.zeros_like(members.mean(values))
    errors: dict[str, float] = {}
    noise_levels: dict[str, list[float]] = {}
    if problem.data or problem.unknowns:
        draws, errors, noise_levels = uncertainty(correction, batch)
        noise = torch.stack([square_error(changed(draw)) for draw in draws.T[:16]]).mean(0)
    host = lambda tensor: tensor.detach().cpu().numpy()
    own = SlabEstimate(
        volume=float(np.prod(lengths(problem.space) / lengths(whole))),
        mean=host(members.mean(values)),
        variance=host(members.variance(values)),
        true_variance=host(members.variance(corrected)),
        nearby_variance=host(members.variance_nearby(partial(objective.fields, theta)) + 0 * noise),
        expected=host(square_effect(values_at(raw + 1)).sqrt()),
        correction=host(square_error(corrected)),
        noise=host(noise),
        relative_residuals=relative_residuals(
            objective, theta, [batch[0][:, :n], *batch[1:]], whole, floor
        ),
        residual_factors=host(residual_by_member(correction.objective, theta, x[None])),
        standard_errors=errors,
        noise_levels=noise_levels,
    )
    if np.isfinite(own.correction).all():
        vanishes = _vanishes(values, corrected, own.expected.max(0))
        own = _with_caveats(own, correction, batch, x, vanishes)
    return own, correction


def _vanishes(values: Tensor, corrected: Tensor, expected: np.ndarray) -> bool:
    """Whether all fields are zero but for their error."""
    size, true_size = (part.square().mean(0).sqrt().cpu().numpy() for part in (values, corrected))
    all_error = (size < 1e-2 * expected) & (true_size < size / 2)
    return bool((all_error | (size < 1e-5 * expected)).all())


def _with_caveats(
    found: SlabEstimate,
    correction: Correction,
    batch: Batch,
    x: Tensor,
    vanishes: bool,
) -> SlabEstimate:
    objective = correction.objective
    theta = correction.theta
    problem = objective.problem
    free = diagnostics.free_unknowns(correction, found.relative_residuals["residual"])
    found = found._replace(standard_errors=found.standard_errors | dict.fromkeys(free, math.inf))
    freedom = diagnostics.freedom(
        correction, x, vanishes and diagnostics.is_met_by_zero(objective, theta)
    )
    if vanishes and (collapse := diagnostics.collapse(objective, theta, freedom is not None)):
        return found._replace(caveats=[collapse])
    said = [freedom] if freedom else []
    values = dict(zip(problem.unknowns, objective.unknowns(theta)[0].tolist(), strict=True))
    said += [
        f"the {'data' if problem.data else 'conditions'} do not determine {name}: values far from "
        f"{values[name]:.3g} fit as well; add measurements that depend on it, or fix it"
        for name in free
    ]
    said += diagnostics.lack_of_fit(objective, theta, batch, np.sqrt(found.correction.mean(0)))
    return found._replace(caveats=said)
