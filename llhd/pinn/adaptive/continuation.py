"""Continuation in viscosity, for steady nonlinear problems that settle on a false solution.

Where the highest derivatives have a small coefficient, a field with a thin shear layer has almost
no residual, however wrong it is. So those derivatives are first multiplied by a factor that makes
the problem diffusive. The factor then falls to 1, and each stage starts from the one before.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from llhd.pinn.estimation.linearity import is_linear
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.loss.objective import Objective
from llhd.pinn.problem.problem import Problem, derived

#: The Péclet number of the first stage, and the factor by which the viscosity falls in each.
FIRST_PECLET = 4.0
RATIO = 2.0
#: No first stage is more viscous than this, which bounds the number of stages.
MOST_VISCOSITY = RATIO**10
#: A stage ends at this relative residual, or after this many steps.
STAGE_RESIDUAL = 1e-3
STAGE_STEPS = 40


def with_viscosity(problem: Problem, factor: float) -> Problem:
    """The problem with the equation's highest derivatives multiplied by ``factor``."""
    if factor == 1:
        return problem
    equation, *others = problem.terms
    return derived(problem, terms=(replace(equation, viscosity=factor), *others))


def first_viscosity(objective: Objective, theta: Tensor) -> float:
    """The factor of the first stage. It is 1 where continuation cannot help."""
    equation = objective.problem.terms[0]
    # A linear problem has one minimum, and a first-order one has no viscosity.
    if len(equation.keys[-1]) < 2 or is_linear(objective, theta, equation).all():
        return 1.0
    factor = min(_peclet(objective, theta) / FIRST_PECLET, MOST_VISCOSITY)
    return RATIO ** round(math.log(factor, RATIO)) if factor > 1 else 1.0


def _peclet(objective: Objective, theta: Tensor) -> float:
    """Σ|∂r/∂D|·|D| over the lower derivatives D, divided by that sum over the highest.

    Each |D| is that of a wave as long as the box. In a system the worst equation counts.
    """
    space = objective.problem.space
    equation = objective.problem.terms[0]
    sizes = objective.tensor(equation.sizes(2 * math.pi / lengths(space)))
    is_highest = objective.tensor([len(key) == len(equation.keys[-1]) for key in equation.keys])
    x = equation.sample(space, 233).to(theta)
    found = [0.0]
    for piece in objective.pieces(theta, [x[None]], jacobian=False):
        by_key = piece.jets[0, :, 0].std(1) @ piece.cotangent[0].abs().mean(2) * sizes
        if (highest := float(by_key @ is_highest)) > 0:
            found.append(float(by_key.sum()) / highest - 1)
    return max(found)
