"""The fit for many runs: a global layer on chosen centres, and local windows on its residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.designs.repeated import window_side
from llhd.gp.fitting.context import FitContext
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, covariance_of
from llhd.gp.hyperparameters.window_fit import fit_windows
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.solved_windows import SolvedWindows
from llhd.gp.predictors.two_level import HeldOut, Solved, TwoLevelGP
from llhd.gp.windows.lattice import GridWindows, Windows, default_overlap

#: The largest cell and the window for scattered runs, and the most runs that are held out.
WINDOWS = (64, 256)
MAX_CHECKS = 1500
#: The number of runs on which the errors of the first, small GP are measured.
SKETCH_RUNS = 8000
#: The global layer is skipped if that small GP's error is this many times the windows', as on a
#: cusp.
GLOBAL_MARGIN = 10
#: This share of the windows' mean variance is added to each, so flat ones do not dominate the
#: likelihood.
WINDOW_FLOOR = 0.03


class Local(NamedTuple):
    """The windows' covariance and, per output, their process variance and leave-one-out error."""

    covariance: Covariance
    variance: Tensor
    error: Tensor


def fit_two_level(context: FitContext, plan: RepeatedDesign | None) -> Solved:
    """The windows are the ``plan``'s, or without one the cells of a k-d tree."""
    count, d = context.x.shape
    unit = context.sites.unit
    windows: Windows
    if plan is None:
        windows = context.partition(*WINDOWS)
        checks = context.order[-min(MAX_CHECKS, count // 20) :]
        fitted = context.order[: -len(checks)]
    else:
        windows = GridWindows(plan, unit.device, default_overlap(plan))
        checks = None
        fitted = context.order[context.order < len(plan)]

    misses, noise_variance = _sketch(context)
    sketch_error = misses.square().nanmean(1).sqrt()
    local = None
    if window_side(count, windows.m, d) <= 0.5:
        local = _fit_local(context, windows, context.z, misses)
    trend = None
    rest = context.z
    gain = torch.ones_like(sketch_error)
    unresolved = torch.zeros_like(sketch_error)
    if local is None or (sketch_error < GLOBAL_MARGIN * local.error).any():
        trend, leverage = _fit_global(context, fitted)
        rest = context.z - torch.cat([trend(part) for part in unit.split(2**18)], 1)
        gain = rest.square().nanmean(1).sqrt().clamp(min=1e-300)
        rest = rest / gain[:, None]
        local = _fit_local(context, windows, rest, rest.abs())
        # The windows' nugget counts as noise only as far as the global fit found noise too.
        seen = gain**2 * local.covariance.nugget * local.variance
        share = (noise_variance / seen).nan_to_num(1.0)
        unresolved = leverage.where(share > 0.5, 1 - share)

    runs = Runs(rest, context.noise if plan is None else None, centred=trend is not None)
    solved = SolvedWindows(windows, local.covariance, runs, context.options.progress)
    local_gp = context.local_gp(solved, local.variance, own_variance=True, unresolved=unresolved)
    held_out = None
    if checks is not None:
        errors, std = (
            gain[:, None] * part for part in local_gp.leave_one_out(checks, unit[checks])
        )
        mean = (context.z + context.offset)[:, checks] - errors
        held_out = HeldOut(checks, mean, std, context.optimism)
    layers = context.transform, trend, local_gp, gain
    return Solved(TwoLevelGP(*layers, exact=False, **context.other_parts()), held_out)


def _sketch(context: FitContext) -> tuple[Tensor, Tensor]:
    """The exact GP on the runs that were searched on: its errors elsewhere, and its noise.

    The errors ``(K, sites)`` are NaN but for a sample of the sites.
    """
    fits = [context.exact(k, context.searched(k), 1) for k in context.outputs]
    sketch = GlobalGP(context.covariance, [fit.expansion for fit in fits])
    others = context.order[-SKETCH_RUNS:]
    misses = torch.full_like(context.z, torch.nan)
    misses[:, others] = (context.z[:, others] - sketch(context.sites.unit[others])).abs()
    return misses, torch.cat([fit.variance for fit in fits]) * context.covariance.nugget


def _fit_global(context: FitContext, among: Tensor) -> tuple[GlobalGP, Tensor]:
    """The global layer, and each output's mean leverage."""
    fits = []
    for k in context.outputs:
        rows = context.usable(k, among)
        runs = context.x[rows], context.z[k, None, rows], context.noise[k, rows]
        fits.append(global_solve.least_squares(context.covariance[k : k + 1], *runs, context.rng))
        context.advance()
    expansions, leverages = zip(*fits, strict=True)
    return GlobalGP(context.covariance, list(expansions)), context.x.new_tensor(leverages)


def _fit_local(context: FitContext, windows: Windows, z: Tensor, misses: Tensor) -> Local:
    if isinstance(windows, GridWindows):
        return _fit_on_lattice(context, windows, z)
    found = [_fit_scattered(context, windows, z[k], misses[k], k) for k in context.outputs]
    candidates, variances, errors = zip(*found, strict=True)
    return Local(
        context.covariance_of(list(candidates), 0), z.new_tensor(variances), z.new_tensor(errors)
    )


def _fit_on_lattice(context: FitContext, windows: GridWindows, z: Tensor) -> Local:
    point_of = context.sites.unit.__getitem__
    options = context.options
    fits = [
        fit_windows(windows, own, point_of, context.rng, options.family, options.nugget)
        for own in z[:, : len(windows.plan)]
    ]
    numbers = [(fit.nugget, fit.found.variance, math.sqrt(fit.found.error)) for fit in fits]
    nugget, variance, error = z.new_tensor(numbers).T.contiguous()
    return Local(Covariance.of([fit.kernel for fit in fits], nugget, windows.d), variance, error)


def _fit_scattered(
    context: FitContext, windows: Windows, z: Tensor, misses: Tensor, output: int
) -> tuple[Candidate, float, float]:
    options = context.options
    rows = _hard_windows(context, windows, z, misses, output)
    data = Data(context.x[rows], z[rows], context.noise[output, rows], floor=WINDOW_FLOOR)
    start = model_selection.first_guess(data, options.nugget)
    candidate = model_selection.choose(data, start, options.family, options.nugget is not None)
    covariance = covariance_of([candidate], 0, z)
    blocks = zip(data.x, data.y[:, None], data.noise, strict=True)
    fits = [global_solve.exact(covariance, *block, rows.shape[1]) for block in blocks]
    variance = torch.stack([fit.variance for fit in fits]).mean()
    errors = torch.stack([fit.errors for fit in fits])
    return candidate, float(variance), float(errors.square().mean().sqrt())


def _hard_windows(
    context: FitContext, windows: Windows, z: Tensor, misses: Tensor, output: int
) -> Tensor:
    """The usable runs ``(B, n)`` of a few windows, drawn in proportion to the errors in them.

    On peaked outputs, evenly drawn windows leave a fifth more error.
    """
    pool = context.usable(output, context.order)[-SKETCH_RUNS:]
    count = min(len(pool), int(np.clip(len(z) // 4000, 6, 24)))
    exponential_keys = z.new_tensor(context.rng.standard_exponential(len(pool)))
    seeds = pool[(misses[pool].nan_to_num(0.0) / exponential_keys).topk(count).indices]
    rows = windows.rows(windows.locate(context.sites.unit[seeds]))
    # All blocks must have one size, so each keeps the median number of usable runs.
    failed = z[rows].isnan()
    usable_first = failed.byte().argsort(dim=1, stable=True)
    usable = (~failed).sum(1)
    size = int(usable.median())
    return rows.gather(1, usable_first)[usable >= size, :size]
