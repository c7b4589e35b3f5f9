"""The fit for many runs: a global layer on chosen centres, and local windows on its residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.designs.repeated import window_side
from llhd.gp import linalg
from llhd.gp.fitting.context import FitContext, covariance_on
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.evaluation import run
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, covariance_of
from llhd.gp.hyperparameters.window_fit import fit_windows
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.solved_windows import SolvedWindows
from llhd.gp.predictors.two_level import HeldOut, Solved, TwoLevelGP
from llhd.gp.statistics import rms
from llhd.gp.windows.lattice import GridWindows, Windows, default_overlap

#: The largest cell and the window for scattered runs, and the most runs that are held out.
WINDOWS = (64, 256)
MAX_CHECKS = 1500
#: With this many held-out runs, windows alone replace both layers at this share of their error.
MIN_CHECKS = 50
CLEARLY = 0.9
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


class Layers(NamedTuple):
    """z = trend + gain·rest, where the ``local`` windows are to fit the rest."""

    trend: GlobalGP | None
    gain: Tensor
    rest: Tensor
    local: Local
    unresolved: Tensor


def fit_two_level(
    context: FitContext, plan: RepeatedDesign | None, kept: TwoLevelGP | None = None
) -> Solved:
    """The windows are the ``plan``'s, or without one the cells of a k-d tree.

    A ``kept`` fit gives its global layer and its windows' kernels, so only the windows are solved.
    """
    windows: Windows
    if plan is None:
        windows = context.partition(*WINDOWS)
        checks = context.order[-min(MAX_CHECKS, len(context.x) // 20) :]
        among = context.order[: -len(checks)]
    else:
        windows = GridWindows(plan, context.x.device, default_overlap(plan))
        is_check = context.order >= len(plan)
        checks, among = context.order[is_check], context.order[~is_check]
    rivals = [_kept_layers(context, kept)] if kept else _fitted_layers(context, windows, among)
    if len(checks) < MIN_CHECKS:
        rivals = rivals[:1]
    first, *others = (_solved(context, windows, layers, checks) for layers in rivals)
    # The search saw few runs. With all of them, its kernel may need more centres than there are,
    # and then leaves the windows a residual that is rougher than the output.
    for other in others:
        if (other[1] / first[1]).nan_to_num(1.0, 1.0).log().mean() < math.log(CLEARLY):
            return other[0]
    return first[0]


def _solved(
    context: FitContext, windows: Windows, layers: Layers, checks: Tensor
) -> tuple[Solved, Tensor]:
    """The predictor, and each output's RMSE at the ``checks``, which no global layer has seen."""
    trend, gain, rest, local, unresolved = layers
    is_lattice = isinstance(windows, GridWindows)
    if trend is None and not is_lattice:
        windows = context.partition(*WINDOWS, local.covariance)
    runs = Runs(rest, None if is_lattice else context.noise, centred=trend is not None)
    solved = SolvedWindows(windows, local.covariance, runs, context.options.progress)
    local_gp = context.local_gp(solved, local.variance, own_variance=True, unresolved=unresolved)
    parts = context.transform, trend, local_gp, gain
    predictor = TwoLevelGP(*parts, exact=False, **context.other_parts())
    unit = context.sites.unit[checks]
    if is_lattice:
        mean = local_gp.predict(unit, std=False, noise=False).mean if len(checks) else 0.0
        return Solved(predictor, None), gain * (rest[:, checks] - mean).square().nanmean(1).sqrt()
    errors, std = (gain[:, None] * part for part in local_gp.leave_one_out(checks, unit))
    mean = (context.z + context.offset)[:, checks] - errors
    return Solved(predictor, HeldOut(checks, mean, std, context.optimism)), rms(errors)


def _fitted_layers(context: FitContext, windows: Windows, among: Tensor) -> list[Layers]:
    """Both layers, unless windows alone are far ahead; then those alone, if they are local."""
    misses, noise_variance = _sketch(context)
    sketch_error = misses.square().nanmean(1).sqrt()
    alone = []
    if window_side(len(context.x), windows.m, windows.d) <= 0.5:
        local = _fit_local(context, windows, context.z, misses)
        ones = torch.ones_like(sketch_error)
        alone = [Layers(None, ones, context.z, local, 0 * ones)]
        if not (sketch_error < GLOBAL_MARGIN * local.error).any():
            return alone
    trend, leverage = _fit_global(context, among)
    rest = _left_by(trend, context)
    gain = rest.square().nanmean(1).sqrt().clamp(min=1e-300)
    rest = rest / gain[:, None]
    local = _fit_local(context, windows, rest, rest.abs())
    # The windows' nugget counts as noise only as far as the global fit found noise too.
    seen = gain**2 * local.covariance.nugget * local.variance
    share = (noise_variance / seen).nan_to_num(1.0)
    return [Layers(trend, gain, rest, local, leverage.where(share > 0.5, 1 - share)), *alone]


def _kept_layers(context: FitContext, kept: TwoLevelGP) -> Layers:
    rest = context.z if kept.trend is None else _left_by(kept.trend, context) / kept.gain[:, None]
    own = kept.local_gp
    local = Local(own.covariance, own.process_variance, torch.zeros_like(kept.gain))
    return Layers(kept.trend, kept.gain, rest, local, own.unresolved)


def _left_by(trend: GlobalGP, context: FitContext) -> Tensor:
    return context.z - torch.cat([trend(part) for part in context.sites.unit.split(2**18)], 1)


def _sketch(context: FitContext) -> tuple[Tensor, Tensor]:
    """The exact GP on the runs that were searched on: its errors elsewhere, and its noise.

    The errors ``(K, sites)`` are NaN but for a sample of the sites.
    """
    rows = (context.search.searched(k).to(context.x.device) for k in context.outputs)
    fits = [context.exact(k, own, 1) for k, own in enumerate(rows)]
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
    searches = [_fit_scattered(context, windows, z[k], misses[k], k) for k in context.outputs]
    candidates, variances, errors = zip(*run(together(searches), z.device), strict=True)
    covariance = covariance_on(context.x, list(candidates), 0)
    return Local(covariance, z.new_tensor(variances), z.new_tensor(errors))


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


async def _fit_scattered(
    context: FitContext, windows: Windows, z: Tensor, misses: Tensor, output: int
) -> tuple[Candidate, float, float]:
    options = context.options
    rows = _hard_windows(context, windows, z, misses, output)
    x, y, noise = context.x[rows], z[rows], context.noise[output, rows]
    data = Data(x.cpu(), y.cpu(), noise.cpu(), floor=WINDOW_FLOOR)
    start = model_selection.first_guess(data, options.nugget)
    candidate = await model_selection.choose(
        data, start, options.family, options.nugget is not None
    )
    covariance = covariance_of([candidate], 0, z)
    lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * noise)
    found = linalg.solve(lower, y[:, None])
    errors = found.weights / linalg.inverse_diagonal(lower, found.repairs)
    return candidate, float(found.squares.mean()) / y.shape[1], float(errors.square().mean().sqrt())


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
