"""What a fitted ``Emulator`` predicts at its own runs, each without that run's output."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from llhd.designs.base import Design
from llhd.gp import exact_fit, lattice_checks, overall, shared_fit
from llhd.gp.basis import Bundles
from llhd.gp.parts import Parts
from llhd.gp.sites import Sites
from llhd.gp.windows import GridWindows


def at_sites(
    parts: Parts, plan: Design | None, chosen: Tensor, unit: Tensor, every: Callable[[], Sites]
) -> tuple[Tensor, Tensor]:
    """Standardised means and stds ``(K, r)`` at the ``chosen`` sites, whose points are ``unit``.

    Repeats of a run are left out with it. Beyond the exact GP, the global layer is kept, and
    ``every`` site need not be gathered.
    """
    layer, gain = parts.layer, parts.gain[:, None]
    if isinstance(layer.windows, GridWindows):
        assert plan is not None
        local, std = lattice_checks.left_out(layer, plan, chosen)
    else:
        errors, std = layer.leave_one_out(chosen, unit)
        local = layer.y[:, chosen] - errors
    std = for_one_run(parts, chosen, gain * parts.by_output(std))
    if parts.exact and not (parts.shared and layer.y.shape[1] > exact_fit.EXACT_MEAN):
        return _exactly(parts, every())[:, chosen], std
    mean = torch.zeros_like(std) if parts.overall is None else parts.overall(unit)
    return mean if parts.exact else mean + gain * local, std


def for_one_run(parts: Parts, sites: Tensor, std: Tensor) -> Tensor:
    """A site's std is that of the mean of its repeats. A single run has all the noise."""
    layer = parts.layer
    if layer.noise is None:
        return std
    nugget = layer.calibration**2 * layer.pooled * layer.covariance.nugget
    missing = parts.by_output(nugget[:, None] * (1 - layer.noise[:, sites]))
    return (std**2 + parts.gain[:, None] ** 2 * missing).sqrt()


def _exactly(parts: Parts, sites: Sites) -> Tensor:
    x, z = sites.unit - 0.5, sites.means(parts.transform(sites.y))
    if isinstance(parts.overall, Bundles):
        return shared_fit.left_out(parts.overall, x, z, sites.shared_noise)
    for k, usable in enumerate(sites.counts > 0):
        runs = x[usable], z[k, usable], 1 / sites.counts[k, usable]
        covariance = parts.layer.covariance[k : k + 1]
        z[k, usable] -= overall.exact(covariance, *runs, int(usable.sum())).errors
    return z
