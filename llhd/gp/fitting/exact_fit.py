"""An ``Emulator`` of few enough runs for the exact GP."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.gp.fitting.context import Study
from llhd.gp.fitting.two_level_fit import WINDOWS
from llhd.gp.predictors.global_gp import Overall
from llhd.gp.predictors.local_gp import Layer
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.two_level import HeldOut, Parts

#: Up to this many distinct runs the mean is that of the exact GP.
EXACT_MEAN = 10_000
#: Up to this many runs the std is exact too. Beyond, the largest cell and the window that give it.
EXACT_STD, STD_WINDOWS = 1200, (512, 768)
#: The smallest window that shared kernels get.
LEAST_WINDOW = 256
#: The most runs that are left out in turn.
HELD_OUT = 4000


def fit_exact(study: Study) -> Parts:
    last = study.order[-HELD_OUT:]
    errors, shares = (torch.full_like(study.z[:, last], torch.nan) for _ in range(2))
    expansions, variances = [], []
    for k in study.outputs:
        checked = study.sites.counts[k, last] > 0
        found = study.exact(k, study.usable(k, study.order), int(checked.sum()))
        errors[k, checked], shares[k, checked] = found.errors[0], found.shares
        expansions.append(found.expansion)
        variances.append(_with_repeats(study, k, found.variance[0]))
        study.advance()
    top, pooled = Overall(study.covariance, expansions), torch.stack(variances)

    layer, std = layer_for_std(study, 0 * study.z, study.noise, pooled, last, shares)

    nugget = study.covariance.nugget[:, None] * study.noise[:, last]
    mean = held_out_mean(top(study.sites.unit[last]), errors, nugget / shares)
    held_out = HeldOut(last, mean, std, study.optimism)
    parts = Parts(study.transform, top, layer, torch.ones_like(pooled), True, held_out)
    if len(last) == len(study.x):
        parts.left_out = study.z.index_copy(1, last, study.z[:, last] - errors)
    return parts


def held_out_mean(fitted: Tensor, errors: Tensor, noise_share: Tensor) -> Tensor:
    """A run's value is its fitted mean plus nugget·weight. Taken so, rounding counts as error."""
    return fitted - errors + noise_share * errors


def layer_for_std(
    study: Study, zeros: Tensor, noise: Tensor, pooled: Tensor, last: Tensor, shares: Tensor
) -> tuple[Layer, Tensor]:
    """Windows that give the std alone, and that std at the ``last`` sites, each left out.

    ``zeros`` are NaN for failed runs. ``shares`` are the whole fit's variances at those sites.
    """
    count = len(study.x)
    cell, m = _window_sizes(count, len(zeros) if study.options.share else 1)
    runs = Runs(zeros, noise)
    layer = Layer(study.partition(cell, m), study.covariance, runs, pooled, own_variance=False)
    std = layer.leave_one_out(last, study.sites.unit[last])[1]
    if m < count:
        # A window knows less than all the runs do, by a factor that leaving one out shows.
        nugget = study.covariance.nugget[:, None] * noise[:, last]
        exact = (shares - nugget).clamp(min=0)
        local = (std**2 / pooled[:, None] - nugget).clamp(min=0)
        layer.shrink = (exact.nanmean(1) / local.nanmean(1)).nan_to_num(1.0).clamp(max=1)
        std = ((layer.shrink[:, None] * local + nugget) * pooled[:, None]).sqrt()
    return layer, std


def _window_sizes(runs: int, kernels: int) -> tuple[int, int]:
    """The largest cell and its window. A std costs m² for each shared kernel, so those shrink."""
    cell, m = (runs, runs) if runs <= EXACT_STD else STD_WINDOWS if runs <= EXACT_MEAN else WINDOWS
    smaller = max(LEAST_WINDOW, round(m / kernels**0.5))
    return (cell, m) if smaller >= m else (2 * smaller // 3, smaller)


def _with_repeats(study: Study, output: int, variance: Tensor) -> Tensor:
    """The process variance, given that of the sites' means and the scatter about them."""
    sites = study.sites
    runs, points = sites.counts[output].sum(), (sites.counts[output] > 0).sum()
    if runs == points:
        return variance
    scatter = (study.transform(sites.y)[output] - study.z[output, sites.site])[sites.used[output]]
    return (points * variance + scatter.square().sum() / study.covariance.nugget[output]) / runs
