"""An ``Emulator`` of many runs: a global layer on chosen centres, and windows on what is left."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.designs.repeated import window_side
from llhd.gp.fitting.context import Study
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.composite_likelihood import MAX_NUGGET
from llhd.gp.hyperparameters.profile_likelihood import Data, Likelihood, Trial, covariance_of
from llhd.gp.hyperparameters.window_fit import fit_windows
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.global_gp import Overall
from llhd.gp.predictors.local_gp import Layer
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.two_level import HeldOut, Parts
from llhd.gp.windows.lattice import GridWindows, Windows, default_overlap

#: The largest cell and the window for scattered runs, and the most runs that are held out.
WINDOWS, MAX_CHECKS = (64, 256), 1500
#: The runs at which the errors of the first, small fit are looked at.
SKETCH_RUNS = 8000
#: Local windows go without a global layer if that first fit is this many times worse.
GLOBAL_MARGIN = 10
#: In the windows' likelihood, each variance is raised by this share of their mean.
WINDOW_FLOOR = 0.03
#: The log evidence by which the windows' kernel must beat plain noise.
DETAIL_MARGIN = 10.0


class Local(NamedTuple):
    """The windows' covariance and, per output, their process variance and leave-one-out error."""

    covariance: Covariance
    variance: Tensor
    error: Tensor


def fit_layered(study: Study, plan: RepeatedDesign | None) -> Parts:
    """The windows are the ``plan``'s, or without one the cells of a k-d tree."""
    (count, d), unit = study.x.shape, study.sites.unit
    windows: Windows
    if plan is None:
        windows = study.partition(*WINDOWS)
        checks = study.order[-min(MAX_CHECKS, count // 20) :]
        fitted = study.order[: -len(checks)]
    else:
        windows = GridWindows(plan, unit.device, default_overlap(plan))
        checks, fitted = None, study.order[study.order < len(plan)]

    misses, noise_variance = _sketch(study)
    sketch_error, local = misses.square().nanmean(1).sqrt(), None
    if window_side(count, windows.m, d) <= 0.5:
        local = _fit_local(study, windows, study.z, misses)
    top, rest = None, study.z
    gain, unresolved = torch.ones_like(sketch_error), torch.zeros_like(sketch_error)
    if local is None or (sketch_error < GLOBAL_MARGIN * local.error).any():
        top, leverage = _fit_global(study, fitted)
        rest = study.z - torch.cat([top(part) for part in unit.split(2**18)], 1)
        gain = rest.square().nanmean(1).sqrt().clamp(min=1e-300)
        rest = rest / gain[:, None]
        local = _fit_local(study, windows, rest, rest.abs())
        # What the windows take for noise is the simulator's only if the global fit saw it too.
        seen = gain**2 * local.covariance.nugget * local.variance
        share = (noise_variance / seen).nan_to_num(1.0)
        unresolved = leverage.where(share > 0.5, 1 - share)

    runs = Runs(rest, study.noise if plan is None else None, centred=top is not None)
    layer = Layer(windows, local.covariance, runs, local.variance, progress=study.options.progress)
    layer.unresolved, held_out = unresolved, None
    if checks is not None:
        errors, std = (gain[:, None] * part for part in layer.leave_one_out(checks, unit[checks]))
        held_out = HeldOut(checks, study.z[:, checks] - errors, std, study.optimism)
    return Parts(study.transform, top, layer, gain, False, held_out)


def _sketch(study: Study) -> tuple[Tensor, Tensor]:
    """The exact GP on the runs that were searched on: its errors elsewhere, and its noise.

    The errors ``(K, sites)`` are NaN but for a sample of the sites.
    """
    fits = [study.exact(k, study.searched(k), 1) for k in study.outputs]
    sketch = Overall(study.covariance, [fit.expansion for fit in fits])
    others, misses = study.order[-SKETCH_RUNS:], torch.full_like(study.z, torch.nan)
    misses[:, others] = (study.z[:, others] - sketch(study.sites.unit[others])).abs()
    return misses, torch.cat([fit.variance for fit in fits]) * study.covariance.nugget


def _fit_global(study: Study, among: Tensor) -> tuple[Overall, Tensor]:
    """The layer, and each output's mean leverage."""
    fits = []
    for k in study.outputs:
        rows = study.usable(k, among)
        runs = study.x[rows], study.z[k, None, rows], study.noise[k, rows]
        fits.append(global_solve.least_squares(study.covariance[k : k + 1], *runs, study.rng))
        study.advance()
    expansions, leverages = zip(*fits, strict=True)
    return Overall(study.covariance, list(expansions)), study.x.new_tensor(leverages)


def _fit_local(study: Study, windows: Windows, z: Tensor, misses: Tensor) -> Local:
    if isinstance(windows, GridWindows):
        return _fit_on_lattice(study, windows, z)
    found = [_fit_scattered(study, windows, z[k], misses[k], k) for k in study.outputs]
    trials, variances, errors = zip(*found, strict=True)
    return Local(
        study.covariance_of(list(trials), 0), z.new_tensor(variances), z.new_tensor(errors)
    )


def _fit_on_lattice(study: Study, windows: GridWindows, z: Tensor) -> Local:
    point_of, options = study.sites.unit.__getitem__, study.options
    fits = [
        fit_windows(windows, own, point_of, study.rng, options.family, options.nugget)
        for own in z[:, : len(windows.plan)]
    ]
    numbers = [(fit.nugget, fit.found.variance, math.sqrt(fit.found.error)) for fit in fits]
    nugget, variance, error = z.new_tensor(numbers).T.contiguous()
    return Local(Covariance.of([fit.kernel for fit in fits], nugget, windows.d), variance, error)


def _fit_scattered(
    study: Study, windows: Windows, z: Tensor, misses: Tensor, output: int
) -> tuple[Trial, float, float]:
    options, rows = study.options, _hard_windows(study, windows, z, misses, output)
    data = Data(study.x[rows], z[rows], study.noise[output, rows], floor=WINDOW_FLOOR)
    start = model_selection.first_guess(data, options.nugget)
    trial = model_selection.choose(data, start, options.family, options.nugget is not None)
    # Local detail must clearly beat plain noise, or the windows would add that to the mean.
    noise = start._replace(log_nugget=np.log([MAX_NUGGET]))
    value = Likelihood(trial.family, data, noise)(noise).value
    if options.nugget is None and value < trial.value + trial.occam + DETAIL_MARGIN:
        trial = Trial(trial.family, noise, value)
    covariance, blocks = (
        covariance_of([trial], 0, z),
        zip(data.x, data.y[:, None], data.noise, strict=True),
    )
    fits = [global_solve.exact(covariance, *block, rows.shape[1]) for block in blocks]
    variance = torch.stack([fit.variance for fit in fits]).mean()
    errors = torch.stack([fit.errors for fit in fits])
    return trial, float(variance), float(errors.square().mean().sqrt())


def _hard_windows(study: Study, windows: Windows, z: Tensor, misses: Tensor, output: int) -> Tensor:
    """The usable runs ``(B, n)`` of a few windows, drawn in proportion to the errors in them."""
    pool = study.usable(output, study.order)[-SKETCH_RUNS:]
    count = min(len(pool), int(np.clip(len(z) // 4000, 6, 24)))
    clocks = z.new_tensor(study.rng.standard_exponential(len(pool)))
    seeds = pool[(misses[pool].nan_to_num(0.0) / clocks).topk(count).indices]
    rows = windows.rows(windows.locate(study.sites.unit[seeds]))
    # Blocks are of one size, so each keeps as many usable runs as the typical one has.
    failed = z[rows].isnan()
    usable_first, usable = failed.byte().argsort(dim=1, stable=True), (~failed).sum(1)
    size = int(usable.median())
    return rows.gather(1, usable_first)[usable >= size, :size]
