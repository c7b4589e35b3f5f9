"""An ``Emulator`` of few enough runs for the exact GP."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from llhd._device.budget import Budget
from llhd.gp.fitting.context import FitContext
from llhd.gp.fitting.two_level_fit import WINDOWS
from llhd.gp.predictors.global_gp import GlobalGP
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.solved_windows import SolvedWindows
from llhd.gp.predictors.two_level import HeldOut, Solved, TwoLevelGP

#: Where the runs are too many for an exact std: the largest cell, and the window that gives it.
STD_WINDOWS = (512, 768)
#: The smallest window for outputs that share kernels.
LEAST_WINDOW = 256
#: The most runs that are left out in turn. An update needs fewer, as it inherits the earlier RMSE.
HELD_OUT, HELD_OUT_IN_UPDATE = 4000, 1200


def fit_exact(context: FitContext, held_out_runs: int = HELD_OUT) -> Solved:
    last = context.order[-held_out_runs:]
    errors, shares = (torch.full_like(context.z[:, last], torch.nan) for _ in range(2))
    expansions = []
    variances = []
    for k in context.outputs:
        checked = context.sites.counts[k, last] > 0
        found = context.exact(k, context.usable(k, context.order), int(checked.sum()))
        errors[k, checked] = found.errors[0]
        shares[k, checked] = found.shares
        expansions.append(found.expansion)
        variances.append(_with_repeats(context, k, found.variance[0]))
        context.advance()
    trend = GlobalGP(context.covariance, expansions)
    process_variance = torch.stack(variances)

    local_gp, std = windows_for_std(
        context, 0 * context.z, context.noise, process_variance, last, shares
    )

    nugget = context.covariance.nugget[:, None] * context.noise[:, last]
    mean = held_out_mean(trend(context.sites.unit[last]), errors, nugget / shares)
    held_out = HeldOut(last, mean + context.offset[:, last], std, context.optimism)
    left_out = torch.full_like(context.z, torch.nan)
    left_out[:, last] = (context.z + context.offset)[:, last] - errors
    layers = context.transform, trend, local_gp, torch.ones_like(process_variance)
    predictor = TwoLevelGP(*layers, exact=True, left_out=left_out, **context.other_parts())
    return Solved(predictor, held_out)


def held_out_mean(fitted: Tensor, errors: Tensor, noise_share: Tensor) -> Tensor:
    """The leave-one-out mean y − error, with y rebuilt as the fitted mean plus nugget·weight.

    Rebuilding y makes the solve's rounding count as error.
    """
    return fitted - errors + noise_share * errors


def windows_for_std(
    context: FitContext,
    zeros: Tensor,
    noise: Tensor,
    process_variance: Tensor,
    last: Tensor,
    shares: Tensor,
) -> tuple[LocalGP, Tensor]:
    """Windows that give the std alone, and that std at the ``last`` sites, each left out.

    ``zeros`` are NaN for failed runs. ``shares`` are the whole fit's variances at those sites.
    """
    count = len(context.x)
    cell, m = _window_sizes(context.budget, count, len(zeros) if context.options.share else 1)
    solved = SolvedWindows(context.partition(cell, m), context.covariance, Runs(zeros, noise))
    local_gp = context.local_gp(solved, process_variance, own_variance=False)
    std = local_gp.leave_one_out(last, context.sites.unit[last])[1]
    nugget = context.covariance.nugget[:, None] * noise[:, last]
    exact = (shares - nugget).clamp(min=0)
    local = (std**2 / process_variance[:, None] - nugget).clamp(min=0)
    shrink = _for_hyperparameters(context, (exact / shares).nanmean(1))
    if m < count:
        # A window has more variance than the full GP. Scale by the ratio of their leave-one-out
        # ones.
        shrink = (exact.nanmean(1) / local.nanmean(1)).nan_to_num(1.0).clamp(max=1) * shrink
    std = ((shrink[:, None] * local + nugget) * process_variance[:, None]).sqrt()
    return replace(local_gp, shrink=shrink), std


def _for_hyperparameters(context: FitContext, leverage: Tensor) -> Tensor:
    """The factor on the mean's variance that accounts for the fitted hyperparameters.

    The posterior variance counts n·leverage degrees of freedom, and takes the p hyperparameters and
    the constant as known. The factor 1 + (p + 1)·(1 − leverage)/(n·leverage) adds them. Held-out
    runs cannot calibrate this, since their errors are mostly noise.
    """
    unseen = (context.effective_parameters + 1) / len(context.x)
    return (1 + unseen * (1 - leverage) / leverage).nan_to_num(1.0, 1.0)


def _window_sizes(budget: Budget, runs: int, kernels: int) -> tuple[int, int]:
    """The sizes of the largest cell and its window.

    They shrink with more kernels, as a std costs m².
    """
    cell, m = STD_WINDOWS if runs <= budget.exact_runs else WINDOWS
    if runs <= budget.exact_std_runs:
        cell = m = runs
    smaller = max(LEAST_WINDOW, round(m / kernels**0.5))
    return (cell, m) if smaller >= m else (2 * smaller // 3, smaller)


def _with_repeats(context: FitContext, output: int, variance: Tensor) -> Tensor:
    """The process variance, given that of the sites' means and the scatter about them."""
    sites = context.sites
    nugget = context.covariance.nugget[output]
    known = context.models[output].known
    if known is not None:
        return known / nugget
    runs = sites.counts[output].sum()
    points = (sites.counts[output] > 0).sum()
    if runs == points:
        return variance
    means = (context.z + context.offset)[output, sites.site]
    squares = (context.transform(sites.y)[output] - means) ** 2
    if context.weights is not None:
        squares = squares * context.weights[output]
    return (points * variance + squares[sites.used[output]].sum() / nugget) / runs
