"""From one column of outputs to its kernel and scales."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd.gp import likelihood, sampling
from llhd.gp.kernels import make_kernel
from llhd.gp.output import Output, Scales
from llhd.gp.windows import GridWindows, PaperWindows, Windows


def fit_output(
    windows: Windows,
    y: Tensor,
    point_of: Callable[[Tensor], Tensor],
    kernel: Kernel | str | None,
    nugget: float | None,
    optimize: bool,
    rng: np.random.Generator,
) -> tuple[Kernel, Scales]:
    """``point_of`` gives the unit points of runs."""
    usable = y[~y.isnan()]
    # The range first, so that neither huge nor tiny units overflow a square.
    low, high = usable.aminmax()
    centre, spread = float(low), 0.0
    if high > low:
        size = torch.maximum(low.abs(), high.abs())
        centre, spread = float((usable / size).mean() * size), float((usable / size).std() * size)
    # Rounding far below the smallest nugget's noise makes the search the same in any units.
    z = ((y - centre) / (spread or 1.0) * 2**28).round() / 2**28
    paper = isinstance(windows, PaperWindows)
    samples = (sampling.small_windows if paper else sampling.whole_windows)(windows, z, rng)
    if not sampling.varies(samples):
        samples = sampling.window_at(windows, z, point_of(z.abs().nan_to_num(-1).argmax()[None]))

    width = windows.m / windows.n
    if not optimize or not sampling.varies(samples):
        if isinstance(kernel, Kernel):
            held = copy.deepcopy(kernel)
        else:
            held = make_kernel(kernel or "matern52", windows.d, y.device)
            held.lengthscale = torch.full_like(held.raw_lengthscale, width / 2)
        fit = likelihood.Fit(held, 1e-8 if nugget is None else nugget, 0.0)
    elif isinstance(kernel, Kernel):
        fit = likelihood.fit_custom(kernel, samples, width, nugget)
    else:
        fit = likelihood.choose_kernel(samples, width, nugget, kernel)
    found = likelihood.diagnose(fit, samples)
    scales = Scales(
        centre, spread, fit.nugget, found.variance, None if paper else found.calibration
    )
    return fit.kernel.requires_grad_(False), scales


def widened(output: Output, rng: np.random.Generator, count: int = 500) -> Scales:
    """The scales, with wider intervals if overlapping windows disagree by more than they allow.

    Leave-one-out errors are blind to what happens between the points of a lattice. The spread
    of three windows' predictions at one point is not.
    """
    windows, scales = output.windows, output.scales
    # With less overlap, a query lies outside its window's neighbours.
    if not isinstance(windows, GridWindows) or windows.overlap < 3 or len(windows.stops) == 1:
        return scales
    unit = output.y.new_tensor(rng.random((count, windows.d)))
    step = (
        unit.new_tensor(rng.choice([-1, 1], unit.shape)) * windows.m / (windows.overlap * windows.n)
    )
    corners = windows.locate(torch.cat([unit, unit + step, unit - step]))
    group = windows.group(corners)
    queries = (unit.repeat(3, 1) - windows.centres(corners))[group.order]
    found: Any = output.predict(queries, group, True, True, False)
    mean, std = (part[group.order.argsort()].view(3, count) for part in found)
    scores = ((mean.amax(0) - mean.amin(0)) / std.amax(0)).nan_to_num(0.0, 0.0)
    factor = max(1.0, float(scores.quantile(0.95)) / 1.96)
    return scales._replace(calibration=factor * (scales.calibration or 1.0))
