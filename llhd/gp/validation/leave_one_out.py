"""What a fitted emulator predicts at its own runs, each without that run's output."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.designs.auto import CheckedDesign
from llhd.designs.base import Design
from llhd.gp.data.replicates import Sites
from llhd.gp.fitting import exact_fit
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.local_gp import Layer
from llhd.gp.predictors.two_level import Parts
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
        if parts.left_out is None:
            every = Sites(fitted.encoding(runs.points), fitted.outputs, merge=True)
            parts.left_out = _exactly(parts, every)
        return parts.left_out[:, chosen], std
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
    """Each site's prediction ``(K, sites)`` from the others. Shared outputs must all be there."""
    x = sites.unit - 0.5
    z = sites.means(parts.transform(sites.y))
    mean = torch.full_like(z, torch.nan)
    kernel_of = x.new_tensor(parts.kernel_rows())
    for g in range(len(parts.layer.covariance)):
        members = kernel_of == g
        complete = ~z[slice(None) if parts.shared else members].isnan().any(0)
        whole = int(complete.sum())
        order = (~complete).byte().argsort(stable=True)[: None if parts.shared else whole]
        noise = sites.shared_noise if parts.shared else 1 / sites.counts[g]
        runs = x[order], z[members][:, order], noise[order]
        found = global_solve.exact(parts.layer.covariance[g : g + 1], *runs, whole, whole)
        mean[members[:, None] & complete] = (runs[1][:, :whole] - found.errors).flatten()
    return mean
