"""How fast an equation amplifies errors by itself, as it does around an unstable state."""

from __future__ import annotations

import math

from torch import Tensor

from llhd.pinn.loss.objective import Objective

#: One correction measures growth up to e to this power. A slab is cut into at most `MOST` spans.
VISIBLE = 7.0
MOST = 8


def pieces_for_growth(objective: Objective, theta: Tensor, time: int) -> int:
    """The number of spans that keeps the growth exp(a·Δt) measurable on each.

    The rate a = −(∂r/∂u) / (∂r/∂uₜ) comes from the linearised equation.
    """
    space = objective.problem.space
    keys = objective.problem.terms[0].keys
    x = objective.problem.terms[0].sample(space, 233).to(theta)
    rates = [0.0]
    for piece in objective.pieces(theta, [x[None]], jacobian=False):
        partials = piece.cotangent[0]
        rate = -partials[:, 0] / partials[:, keys.index((time,))]
        # A quantile and not the maximum, since a narrow front has large rates only briefly.
        rates.append(float(rate.nan_to_num(0.0, 0.0, 0.0).quantile(0.8, dim=1).max()))
    duration = space.axes[time].high - space.axes[time].low
    return min(MOST, max(1, math.ceil(max(rates) * duration / VISIBLE)))
