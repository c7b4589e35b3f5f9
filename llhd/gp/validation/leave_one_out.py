"""What a fitted emulator predicts at its own runs, each without that run's output."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.designs.auto import CheckedDesign
from llhd.designs.base import Design
from llhd.gp.data.replicates import Sites
from llhd.gp.fitting import exact_fit, shared_fit
from llhd.gp.predictors import global_gp
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.local_gp import Layer
from llhd.gp.predictors.multi_output import Bundles
from llhd.gp.predictors.parts import Parts
from llhd.gp.windows.lattice import GridWindows


def errors_at(fitted: FittedGP, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each run's output less its prediction, and that one's std: ``(K, r)`` in the user's units."""
    if fitted.runs is None:
        assert fitted.plan is not None
        return fitted.errors(rows, *_on_plan(fitted.layer, fitted.plan, rows))
    return fitted.errors(rows, *_at_sites(fitted, fitted.runs.site[rows].clamp(min=0)))


def on_lattice(plan: Design) -> int:
    """The number of runs, before the check runs, that windows hold."""
    return len(plan.repeated if isinstance(plan, CheckedDesign) else plan)


def _on_plan(layer: Layer, plan: Design, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The layer's mean and std at runs without their own values. No window holds a check run."""
    unit, inside = plan.unit_rows(rows), rows < on_lattice(plan)
    mean, std = (unit.new_empty(len(layer.y), len(rows)) for _ in range(2))
    if inside.any():
        errors, std[:, inside] = layer.leave_one_out(rows[inside], unit[inside])
        mean[:, inside] = layer.y[:, rows[inside]] - errors
    if not inside.all():
        found = layer.predict(unit[~inside], std=True, noise=True)
        assert found.std is not None
        mean[:, ~inside], std[:, ~inside] = found.mean, found.std
    return mean, std


def _at_sites(fitted: FittedGP, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised means and stds ``(K, r)`` at the ``chosen`` sites.

    Repeats of a run are left out with it. Beyond the exact GP, the global layer is kept.
    """
    parts, plan, runs = fitted.parts, fitted.plan, fitted.listed
    unit = fitted.encoding(runs.points[runs.first[chosen]])
    layer, gain = parts.layer, parts.gain[:, None]
    if isinstance(layer.windows, GridWindows):
        assert plan is not None
        local, std = _on_plan(layer, plan, chosen)
    else:
        errors, std = layer.leave_one_out(chosen, unit)
        local = layer.y[:, chosen] - errors
    std = for_one_run(parts, chosen, gain * parts.by_output(std))
    if parts.exact and not (parts.shared and layer.y.shape[1] > exact_fit.EXACT_MEAN):
        every = Sites(fitted.encoding(runs.points), fitted.outputs, merge=True)
        return _exactly(parts, every)[:, chosen], std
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
        z[k, usable] -= global_gp.exact(covariance, *runs, int(usable.sum())).errors
    return z
