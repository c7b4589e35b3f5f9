"""Whether a term is linear in the fields, and whether fields of zero meet it."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from llhd.pinn.loss.objective import Objective
from llhd.pinn.problem.problem import spec_of
from llhd.pinn.problem.terms import (
    FixedTerm,
    Term,
)

POINTS = 89


def is_homogeneous(objective: Objective, theta: Tensor, term: Term) -> Tensor:
    """For each of the term's columns, whether fields of zero give a residual of zero."""
    at_zero, ahead, _ = _along_a_line(objective, theta, term)
    return at_zero.abs().amax(0) <= 1e-12 * ahead.abs().nan_to_num(0.0).amax(0)


def is_linear(objective: Objective, theta: Tensor, term: Term) -> Tensor:
    """For each of the term's columns, whether the residual is affine in the fields."""
    at_zero, ahead, behind = _along_a_line(objective, theta, term)
    bend = 2 * (ahead - at_zero) + (behind - at_zero)
    return bend.abs().amax(0) <= 1e-12 * behind.abs().amax(0)


def _along_a_line(objective: Objective, theta: Tensor, term: Term) -> list[Tensor]:
    """The residuals for 0, 1 and −2 times some random fields."""
    problem = objective.problem
    x = term.points if isinstance(term, FixedTerm) else term.sample(problem.space, POINTS)
    x = x[:: 1 + len(x) // (3 * POINTS)].to(theta)
    scales = np.tile(objective.field_scales.scale, term.sides)
    draws = np.random.default_rng(0).normal(size=(len(term.keys), len(x), len(scales)))
    jets = objective.tensor(draws * scales)
    unknowns = [value.expand(len(x)) for value in objective.unknowns(theta)[0]]
    return [
        term.evaluate(spec_of(problem), size * jets, x, unknowns).detach() for size in (0, 1, -2)
    ]
