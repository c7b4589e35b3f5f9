"""Fitting the windows of a lattice: from each output's values to its kernel and scales."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd.gp.hyperparameters import composite_likelihood, window_samples
from llhd.gp.kernels.gpytorch_kernels import freeze, make_kernel
from llhd.gp.windows.lattice import LatticeWindows, PaperWindows


class WindowFit(NamedTuple):
    kernel: Kernel
    nugget: float
    found: composite_likelihood.Diagnostics


def fit_windows(
    windows: LatticeWindows,
    z: Tensor,
    point_of: Callable[[Tensor], Tensor],
    rng: np.random.Generator,
    kernel: Kernel | str | None,
    nugget: float | None,
    optimize: bool = True,
) -> WindowFit:
    """Fit one output's kernel to standardised values ``z``.

    ``point_of`` gives runs' unit points.
    """
    # Round z far below the smallest nugget's noise, so that the search is the same in any units.
    z = (z * 2**28).round() / 2**28
    paper = isinstance(windows, PaperWindows)
    samples = (window_samples.small_windows if paper else window_samples.whole_windows)(
        windows, z, rng
    )
    if not window_samples.varies(samples):
        samples = window_samples.window_at(
            windows, z, point_of(z.abs().nan_to_num(-1).argmax()[None])
        )

    width = windows.m / windows.n
    if not optimize or not window_samples.varies(samples):
        if isinstance(kernel, Kernel):
            held = copy.deepcopy(kernel)
        else:
            held = make_kernel(kernel or "matern52", windows.d, z.device)
            held.lengthscale = torch.full_like(held.raw_lengthscale, width / 2)
        fit = composite_likelihood.Fit(held, 1e-8 if nugget is None else nugget, 0.0)
    elif isinstance(kernel, Kernel):
        fit = composite_likelihood.fit_custom(kernel, samples, width, nugget)
    else:
        fit = composite_likelihood.choose_kernel(samples, width, nugget, kernel)
    return WindowFit(freeze(fit.kernel), fit.nugget, composite_likelihood.diagnose(fit, samples))
