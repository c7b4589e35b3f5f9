"""The fit for outputs that share kernels. Each kernel is factored once for all its outputs."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from llhd.gp import linalg, statistics
from llhd.gp.fitting.context import FitContext
from llhd.gp.fitting.exact_fit import HELD_OUT, held_out_mean, windows_for_std
from llhd.gp.fitting.grouping import complete_sites
from llhd.gp.fitting.two_level_fit import MAX_CHECKS
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.global_gp import Expansion, GlobalGP
from llhd.gp.predictors.global_solve import Exact
from llhd.gp.predictors.two_level import HeldOut, Solved, TwoLevelGP

#: Truncating the principal components may add this share of each output's own error.
TRUNCATION = 0.05
#: The runs that the basis is found from.
BASIS_RUNS = 1500


def fit_shared(context: FitContext) -> Solved:
    assert context.group is not None
    complete = complete_sites(context.sites)[context.order]
    whole = context.order[complete]
    exact = len(context.x) <= context.budget.exact_runs
    last = whole[-(HELD_OUT if exact else MAX_CHECKS) :]
    rows = torch.cat([whole, context.order[~complete]]) if exact else whole[: -len(last)]
    noise = context.sites.shared_noise
    errors = torch.empty_like(context.z[:, last])
    known = []
    expansions = []
    shares = []
    for g in range(len(context.covariance)):
        covariance = context.covariance[g : g + 1]
        served = context.group == g
        z = context.z[served]
        runs = covariance, context.x[rows], z[:, rows], noise[rows]
        if exact:
            found = global_solve.exact(*runs, len(last), len(whole))
        else:
            found = _on_centres(*runs, context.x[last], z[:, last], context.rng)
        errors[served] = found.errors
        expansions.append(_compressed(found, z[:, whole[:BASIS_RUNS]]))
        known.append(0 * z.sum(0))  # NaN where any of them failed
        shares.append(found.shares)
        context.advance()

    trend = GlobalGP(context.covariance, expansions, context.group)
    ones = noise.new_ones(len(expansions))
    variances = torch.stack(shares)
    local_gp, std = windows_for_std(
        context, torch.stack(known), noise.expand(len(ones), -1), ones, last, variances
    )
    mean = trend(context.sites.unit[last])
    if exact:
        noise_share = context.covariance.nugget[:, None] * noise[last] / variances
        mean = held_out_mean(mean, errors, noise_share[context.group])
    std = std[context.group]
    gain = statistics.rms((context.z[:, last] - mean) / std).nan_to_num(0.0)
    held_out = HeldOut(last, mean, gain[:, None] * std, context.optimism[context.group])
    return Solved(TwoLevelGP(context.transform, trend, local_gp, gain, exact=True), held_out)


def _on_centres(
    covariance: Covariance,
    x: Tensor,
    y: Tensor,
    noise: Tensor,
    checks: Tensor,
    checked: Tensor,
    rng: np.random.Generator,
) -> Exact:
    """Least squares on chosen centres, for too many runs for an exact GP, in random order."""
    expansion = global_solve.least_squares(covariance, x, y, noise, rng)[0]
    errors = checked - expansion.weights.T @ covariance.between(expansion.centres, checks)[0]
    few = slice(BASIS_RUNS)
    lower = linalg.cholesky(covariance.matrix(x[few])[0], covariance.nugget * noise[few])
    variance = linalg.solve(lower, y[:, few]).squares.clamp(min=1e-300) / len(lower)
    # The variance is at least the noise plus the noise's effect on the fitted weights.
    least = covariance.nugget * (1 + len(expansion.centres) / len(x))
    shares = (errors.square() / variance[:, None]).mean().maximum(least).expand(len(checks))
    return Exact(expansion, variance, errors, shares)


def _compressed(found: Exact, z: Tensor) -> Expansion:
    """The expansion on the principal components of ``z``, scaled by each output's error."""
    full = found.expansion
    unit = statistics.rms(found.errors).clamp(min=1e-9)[:, None]
    directions, sizes, _ = torch.linalg.svd(
        (z - full.constant[:, None]) / unit, full_matrices=False
    )
    # For each rank, the largest mean square that any output loses by truncation there.
    losses = (directions * sizes).square().flip(1).cumsum(1).flip(1).amax(0) / z.shape[1]
    rank = max(1, int((losses > TRUNCATION**2).sum()))
    if 2 * rank > min(z.shape):
        return full
    kept = directions[:, :rank]
    basis = (kept * unit).T.contiguous()
    return Expansion(full.centres, full.weights / unit.T @ kept, full.constant, basis)
