"""Whether new points are taken to fill the space, or to lie as the runs do."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from llhd.designs.auto import ConstrainedDesign
from llhd.gp.predictors.fitted import FittedGP
from llhd.space import Choice, Fixed, Integer, Space

#: Inputs up to this correlation still fill the space. Runs added by ``suggest`` can reach it.
CORRELATED = 0.4


def fills_space(fitted: FittedGP) -> bool:
    """Whether the runs are a plan for this space, with no constraint."""
    plan = fitted.plan
    if plan is None or isinstance(plan, ConstrainedDesign):
        return False
    return plan.space.axes == fitted.encoding.space.axes


def has_own_region(fitted: FittedGP, unit: Tensor) -> bool:
    """Whether runs that are no such plan keep to a part of the space, from their encoded points."""
    extrapolation = fitted.predictor.extrapolation
    if isinstance(fitted.plan, ConstrainedDesign) or extrapolation and extrapolation.has_border:
        return True
    if fitted.encoding.slack:  # without given bounds, only a grid stands for its whole box
        return extrapolation is None
    numeric = unit[:: 1 + len(unit) // 5000, : len(fitted.encoding.numeric)].cpu().numpy()
    return largest_correlation(numeric) > max(CORRELATED, 4.5 / math.sqrt(len(numeric)))


def share_not_run(space: Space, sites: int) -> float:
    """The share of a space's points that are no site. It is 1 unless all inputs are discrete."""
    points = 1.0
    for axis in space.axes:
        if isinstance(axis, Choice):
            points *= len(axis.values)
        elif isinstance(axis, Integer | Fixed):
            points *= axis.high - axis.low + 1
        else:
            return 1.0
    return max(0.0, 1 - sites / points)


def largest_correlation(x: np.ndarray) -> float:
    """The largest absolute correlation between two columns that vary."""
    x = x[:, np.ptp(x, axis=0) > 0]
    return float(np.abs(np.triu(np.corrcoef(x.T), 1)).max()) if x.shape[1] > 1 else 0.0
