"""How fast an equation amplifies errors by itself, as it does around an unstable state."""

from __future__ import annotations

import math

from torch import Tensor

from llhd.pinn.loss.objective import Objective

#: The logarithm of the growth that one correction can see, and the most spans to judge apart.
VISIBLE = 7.0
MOST = 8


def pieces_for_growth(objective: Objective, theta: Tensor, time: int) -> int:
    """Into how many spans to cut the time, from the rate a of each u′ = a·u in the equation."""
    space = objective.problem.space
    keys = objective.problem.terms[0].keys
    x = objective.problem.terms[0].sample(space, 233).to(theta)
    rates = [0.0]
    for piece in objective.pieces(theta, [x[None]], jacobian=False):
        slopes = piece.cotangent[0]
        rate = -slopes[:, 0] / slopes[:, keys.index((time,))]
        # A narrow front is steep for a moment only.
        rates.append(float(rate.nan_to_num(0.0, 0.0, 0.0).quantile(0.8, dim=1).max()))
    duration = space.axes[time].high - space.axes[time].low
    return min(MOST, max(1, math.ceil(max(rates) * duration / VISIBLE)))
