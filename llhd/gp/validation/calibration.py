"""Intervals and the error to expect, from runs that were predicted without their own outputs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.statistics import rms
from llhd.gp.windows.lattice import GridWindows

#: The share of held-out runs that the 95% interval is made to hold. The margin is for their
#: sampling error, and for the hyperparameters having seen some of them.
AIM = 0.96


class _Figures(NamedTuple):
    rmse: Tensor
    coverage: Tensor


class Accuracy(_Figures):
    """What to expect at new points, with an entry for each output.

    Attributes:
        rmse: in the output's units. It counts the simulator's own noise.
        coverage: the share of held-out runs inside the 95% interval.
        over: ``"space"`` if new points are drawn as the space distributes its inputs, and
            ``"runs"`` if they are like the runs, which fill only a part of it.
    """

    over = "space"

    def __repr__(self) -> str:
        place = "at new points like the runs" if self.over == "runs" else "over the whole space"
        return f"Accuracy(rmse={self.rmse}, coverage={self.coverage}), {place}"


class LeaveOneOut(NamedTuple):
    """How each run is predicted from the others.

    Attributes:
        errors: its output less that prediction, ``(r,)`` or ``(r, k)``. It is NaN for a failed run.
        std: that prediction's standard deviation, in the same shape.
        rmse: over the runs that did not fail.
        coverage: the share of those inside the 95% interval.
    """

    errors: Tensor
    std: Tensor
    rmse: Tensor
    coverage: Tensor


def coverage(errors: Tensor, std: Tensor) -> Tensor:
    inside = (errors.abs() <= 1.96 * std).double()
    return inside.where(~errors.isnan(), torch.nan).nanmean(-1)


def interval_factor(errors: Tensor, std: Tensor, aim: float = AIM) -> Tensor:
    """The factor ``(K,)`` on ``std`` that makes the 95% interval hold for errors ``(K, r)``."""
    factors = []
    for error, size in zip(errors, std, strict=True):
        scores = (error / size)[(size > 0) & error.isfinite()].abs().sort().values
        count = len(scores)
        if not count or not scores[-1] > 0:
            factors.append(1.0)
            continue
        # The rank that a new score stays under, as in conformal prediction.
        factor = float(scores[min(count, math.ceil(aim * (count + 1))) - 1]) / 1.96
        if count < 100:  # with few runs, use the RMS with a margin, and never shrink the std
            factor = max(factor, float(rms(scores)) * (1 + 4 / count), 1.0)
        factors.append(factor or 1.0)
    return errors.new_tensor(factors)


def expected_rmse(errors: Tensor, std: Tensor, std_elsewhere: Tensor) -> Tensor:
    """The held-out error, scaled by how much more or less sure the model is at new points.

    That corrects for runs that crowd, line up or keep to the faces, and for the hole that leaving
    one out makes.
    """
    std = std.where(~errors.isnan(), torch.nan)
    # Both ratios can miss a few large errors: the first at runs with a small std, the second at
    # runs with a large one.
    by_size = rms(errors) / rms(std)
    by_run = rms((errors / std).where(std > 0, torch.nan))
    ratio = by_size.maximum(by_run.minimum(2 * by_size))
    return (ratio * rms(std_elsewhere)).where(rms(std) > 0, rms(errors)).nan_to_num(0.0)


def neighbouring_predictions(
    local_gp: LocalGP, rng: np.random.Generator, count: int = 500
) -> tuple[Tensor, Tensor] | None:
    """Means and stds ``(K, 3, count)`` of three overlapping windows at the same random points.

    Their disagreement shows the error between the lattice's points, which leave-one-out cannot see.
    Without it, intervals on Ackley hold 58%. None if the windows overlap too little.
    """
    windows = local_gp.windows
    if not isinstance(windows, GridWindows) or windows.overlap < 3 or len(windows.stops) == 1:
        return None
    unit = local_gp.y.new_tensor(rng.random((count, windows.d)))
    signs = unit.new_tensor(rng.choice([-1, 1], unit.shape))
    step = signs * windows.m / (windows.overlap * windows.n)
    corners = windows.locate(torch.cat([unit, unit + step, unit - step]))
    mean, std = local_gp.predict_in(unit.repeat(3, 1), corners, std=True, noise=True)
    assert std is not None
    return mean.view(-1, 3, count), std.view(-1, 3, count)
