"""An ``Emulator`` whose outputs share kernels. Each kernel is factored once, for all of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._memory import chunk_size
from llhd.gp import linalg, statistics
from llhd.gp.fitting import exact_fit
from llhd.gp.fitting.exact_fit import HELD_OUT, layer_for_std
from llhd.gp.fitting.grouping import SharedStudy, complete_sites
from llhd.gp.fitting.two_level_fit import MAX_CHECKS
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_gp
from llhd.gp.predictors.multi_output import Bundle, Bundles
from llhd.gp.predictors.parts import HeldOut, Parts

#: The basis may add this share of each output's own error.
TRUNCATION = 0.05
#: The runs that the basis is found from.
BASIS_RUNS = 1500


class Solution(NamedTuple):
    """For k outputs: ``weights`` ``(k, M)`` on ``centres``, and held-out ``errors`` ``(k, r)``."""

    centres: Tensor
    weights: Tensor
    level: Tensor
    errors: Tensor
    #: The errors' variances as shares of the process variance.
    shares: Tensor


def fit_shared(study: SharedStudy) -> Parts:
    complete = complete_sites(study.sites)[study.order]
    whole, exact = study.order[complete], len(study.x) <= exact_fit.EXACT_MEAN
    last = whole[-(HELD_OUT if exact else MAX_CHECKS) :]
    rows = torch.cat([whole, study.order[~complete]]) if exact else whole[: -len(last)]
    noise = study.sites.shared_noise
    errors, known = torch.empty_like(study.z[:, last]), []
    bundles, shares = [], []
    for g in range(len(study.covariance)):
        covariance, members = study.covariance[g : g + 1], study.group == g
        z = study.z[members]
        runs = covariance, study.x[rows], z[:, rows], noise[rows]
        if exact:
            found = solve_exactly(*runs, len(whole), len(last))
        else:
            found = _on_centres(*runs, study.x[last], z[:, last], study.rng)
        errors[members] = found.errors
        bundles.append(_compressed(covariance, found, z[:, whole[:BASIS_RUNS]]))
        known.append(0 * z.sum(0))  # NaN where any of them failed
        shares.append(found.shares)
        study.advance()

    top, ones = Bundles(study.covariance, bundles, study.group), noise.new_ones(len(bundles))
    variances = torch.stack(shares)
    layer, std = layer_for_std(
        study, torch.stack(known), noise.expand(len(ones), -1), ones, last, variances
    )
    mean = top(study.sites.unit[last])
    if exact:  # as for one output, rounding and truncation count as error
        pull = study.covariance.nugget[:, None] * noise[last] / variances
        mean = mean - errors + pull[study.group] * errors
    std = std[study.group]
    gain = statistics.rms((study.z[:, last] - mean) / std).nan_to_num(0.0)
    held_out = HeldOut(last, mean, gain[:, None] * std, study.optimism[study.group])
    return Parts(study.transform, top, layer, gain, True, held_out)


def solve_exactly(
    covariance: Covariance, x: Tensor, y: Tensor, noise: Tensor, whole: int, last: int
) -> Solution:
    """For outputs ``(k, n)`` that may be NaN after the first ``whole`` runs.

    The ``last`` of those whole runs are left out in turn.
    """
    lower = linalg.cholesky(covariance.matrix(x)[0], covariance.nugget * noise)
    found = linalg.solve(lower[:whole, :whole], y[:, :whole])
    weights = found.weights
    if whole < len(x):
        centred = _filled(lower, y - found.mean[:, None], whole)
        weights = linalg.colour(lower, linalg.whiten(lower, centred))
    precision = linalg.last_precisions(lower, whole - last)[:last]
    errors = weights[:, whole - last : whole] / precision
    return Solution(x, weights, found.mean, errors, 1 / precision)


def _on_centres(
    covariance: Covariance,
    x: Tensor,
    y: Tensor,
    noise: Tensor,
    checks: Tensor,
    checked: Tensor,
    rng: np.random.Generator,
) -> Solution:
    """By least squares, for runs in random order that are too many for an exact GP."""
    centres, weights, _ = global_gp.least_squares(covariance, x, y, noise, rng)[0]
    errors = checked - weights @ covariance.between(centres, checks)[0]
    few = slice(BASIS_RUNS)
    lower = linalg.cholesky(covariance.matrix(x[few])[0], covariance.nugget * noise[few])
    variance = linalg.solve(lower, y[:, few]).squares.clamp(min=1e-300) / len(lower)
    # No less than the noise that the fit itself has taken up.
    least = covariance.nugget * (1 + len(centres) / len(x))
    shares = (errors.square() / variance[:, None]).mean().maximum(least).expand(len(checks))
    return Solution(centres, weights, weights.new_zeros(len(y)), errors, shares)


def _filled(lower: Tensor, y: Tensor, whole: int) -> Tensor:
    """Centred outputs with each gap at its prediction from the rest, which tells nothing new."""
    head, corner = lower[:whole, :whole], lower[whole:, whole:]
    expected = linalg.whiten(head, y[:, :whole]) @ lower[whole:, :whole].T
    parts = (y[:, whole:] - expected).split(chunk_size(y.device, corner.numel(), 2**22))
    weights = torch.cat([linalg.solve(corner, p, len(corner) + 1).weights for p in parts])
    guesses = torch.cat([y[:, :whole], expected + weights @ corner @ corner.T], 1)
    return y.where(~y.isnan(), guesses)


def _compressed(covariance: Covariance, found: Solution, z: Tensor) -> Bundle:
    """On the principal components of the values ``z``, in units of each output's own error."""
    unit = statistics.rms(found.errors).clamp(min=1e-9)[:, None]
    directions, sizes, _ = torch.linalg.svd((z - found.level[:, None]) / unit, full_matrices=False)
    # What each output loses if the components from each one on are dropped.
    losses = (directions * sizes).square().flip(1).cumsum(1).flip(1).amax(0) / z.shape[1]
    rank = max(1, int((losses > TRUNCATION**2).sum()))
    if 2 * rank > min(z.shape):
        return Bundle(covariance, found.centres, found.weights.T, found.level, None)
    kept = directions[:, :rank]
    return Bundle(
        covariance, found.centres, (found.weights / unit).T @ kept, found.level, (kept * unit).T
    )


def left_out(top: Bundles, x: Tensor, z: Tensor, noise: Tensor) -> Tensor:
    """Each site's prediction ``(K, sites)`` from the others, or NaN for one with a gap."""
    complete = ~z.isnan().any(0)
    order, whole = (~complete).byte().argsort(stable=True), int(complete.sum())
    mean = torch.full_like(z, torch.nan)
    for g in range(len(top.bundles)):
        members, own = top.group == g, z[top.group == g][:, order]
        found = solve_exactly(top.covariance[g : g + 1], x[order], own, noise[order], whole, whole)
        mean[members[:, None] & complete] = (own[:, :whole] - found.errors).flatten()
    return mean
