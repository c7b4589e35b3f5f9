"""Judging an ``Emulator``'s fit on runs that lack what a new run would lack."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_rng
from llhd._common.progress import progress_bar
from llhd.gp import statistics
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import FEW_RUNS, doubt_of_runs
from llhd.gp.data.smearing import gauss_rule
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.fitting.grouping import complete_sites
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.output_search import DETAIL
from llhd.gp.fitting.route import compose
from llhd.gp.predictors.extrapolation import Extrapolation, find_extrapolation
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.validation import calibration, lattice_checks, leave_one_out, region
from llhd.gp.validation.assessment import Assessment, from_held_out, like_the_runs
from llhd.gp.validation.clusters import find_clusters

#: Up to this many runs, leaving one out is far too hopeful, and fits to other folds replace it.
REFIT_RUNS = 300
FOLDS = 5
#: So many held-out clusters tell enough, and each fold costs a whole fit.
ENOUGH = 300
#: The most runs that are judged, and that the noise's distribution is read from.
MOST_RUNS = 20_000
#: The points at which the typical error on the standardised scale is taken.
PROBES = 200
#: Noise under this share of the spread moves no mean response by a millionth.
QUIET = 1e-4
#: The runs may scatter this many times as much as the user's noise says, without a warning.
UNDERSTATED = 2.0
#: By how much leaving one out, with its margin, overstates a small fit's errors.
OWN_MARGIN = 1.2
#: So many runs a site show their own noise well enough for intervals to need hardly any margin.
MANY_REPEATS = 4
AIM_OF_REPEATS = 0.952


class Checks(NamedTuple):
    """Runs, with their errors and stds ``(K, r)`` in the user's units, each without its site."""

    rows: Tensor
    errors: Tensor
    std: Tensor
    #: Whether they come from other fits.
    refitted: bool = False


def assess(fitted: FittedGP, sites: Replicates, options: Options) -> Assessment:
    """Calibrate the intervals of a new fit, which still has its held-out runs."""
    rng = as_rng(options.seed)
    encoding = fitted.encoding
    predictor = fitted.predictor
    predictor.transform = refined_transform(predictor, sites)
    if predictor.held_out is None:
        return lattice_checks.assess(fitted, rng, widen=True)
    points = fitted.listed.points
    new = encoding(encoding.uniform(2000, as_rng(options.seed + 1)))
    planned = region.fills_space(fitted)
    clusters = None if planned else clusters_of(predictor, sites, new)
    checks = held_out_runs(predictor, sites, options, clusters)
    if not planned:
        predictor.extrapolation = extrapolation_of(
            predictor, sites, checks, clusters, encoding(points), new
        )
    typical = clusters is None and predictor.extrapolation is None
    factor = predictor.calibrate(interval_factor(predictor, sites, checks, clusters, typical))
    if sites.stds is not None and predictor.noise is not None:  # it is known, and stays as it is
        predictor.noise.calibration = torch.ones_like(factor)
    predictor.held_out = None
    if predictor.exact and options.nugget is None and sites.counts.max() <= 1:
        fitted.local_gp.unresolved = unresolved_share(predictor) * fitted.local_gp.even
    elsewhere = 1000 if predictor.shared else 2000  # each of its kernels has to be evaluated
    std = checks.std * factor[:, None]
    if not planned and region.has_own_region(fitted, sites.unit):
        found = like_the_runs(checks.rows, checks.errors, std)
    else:
        found = from_held_out(fitted, checks.rows, checks.errors, std, rng, elsewhere, typical)
    doubt = doubt_of_noise(fitted, sites)
    if doubt is None and predictor.extrapolation is not None:
        doubt = doubt_of_runs(encoding, points, predictor.extrapolation(new), found.like_runs)
    return found._replace(doubt=doubt)


def doubt_of_noise(fitted: FittedGP, sites: Replicates) -> str | None:
    """A warning, if the runs scatter far more than the user has said."""
    if sites.stds is None or fitted.predictor.noise is None:
        return None
    runs = (sites.site >= 0).nonzero()[:: 1 + len(sites.site) // MOST_RUNS, 0]
    given = sites.stds[:, runs] / fitted.transform.slope(fitted.transform(sites.y[:, runs]))
    found = statistics.rms(fitted.predictor.noise.size(sites.unit[sites.site[runs]]))
    ratio = found / statistics.rms(given).clamp(min=DETAIL)
    for k in fitted.predictor.noise.outputs:
        if ratio[k] > UNDERSTATED:
            return (
                f"the runs of {fitted.names[k]} scatter at least {ratio[k]:.2g} times as much as "
                "noise= says, and the emulator allows for that; check that it gives standard "
                "deviations, or leave it out"
            )
    return None


def refined_transform(predictor: TwoLevelGP, sites: Replicates) -> OutputTransform:
    """With the fit's error, which tells how far to follow a power, and with its noise."""
    transform = predictor.transform
    if transform.linear:
        return transform
    probes = sites.unit[:: 1 + len(sites.unit) // PROBES]
    between = (probes + probes.roll(1, 0)) / 2
    error = predictor.moments(between, std=True, noise=True, blend=False).std
    assert error is not None
    errors = statistics.rms(error).tolist()
    scalings = [item._replace(error=e) for item, e in zip(transform.scalings, errors, strict=True)]

    runs = (sites.site >= 0).nonzero()[:, 0]
    runs = runs[:: 1 + len(runs) // MOST_RUNS]
    where, place = sites.site[runs].unique(return_inverse=True)
    fitted = predictor.moments(sites.unit[where], std=False, noise=False, blend=False).mean
    residuals = (transform(sites.y[:, runs]) - fitted[:, place]).where(
        sites.used[:, runs], torch.nan
    )
    curved = residuals.new_tensor([item.is_curved for item in scalings]).bool()
    noisy = (statistics.spread(residuals) > QUIET) & curved
    if predictor.noise is not None:
        residuals = residuals / predictor.noise.size(sites.unit[where])[:, place]
    residuals = residuals - residuals.nanmean(1, keepdim=True)
    noise = torch.stack(gauss_rule(residuals * noisy[:, None])) if noisy.any() else None
    return OutputTransform(scalings, sites.unit.device, noise)


def clusters_of(predictor: TwoLevelGP, sites: Replicates, new: Tensor) -> Tensor | None:
    """Each site's cluster, if sites crowd as the kernels see them, or else as they lie."""
    if len(sites.unit) < FEW_RUNS:
        return None
    rate = (predictor.trend or predictor.local_gp).covariance.rate
    relevance = (rate / rate.amax(1, keepdim=True)).amax(0)
    for scale in (torch.ones_like(relevance), relevance):
        runs, others = ((scale * points).cpu().numpy() for points in (sites.unit, new))
        labels = find_clusters(runs, others, FOLDS)
        if labels is not None:
            return sites.first.new_tensor(labels)
    return None


def extrapolation_of(
    predictor: TwoLevelGP,
    sites: Replicates,
    checks: Checks,
    clusters: Tensor | None,
    unit: Tensor,
    new: Tensor,
) -> Extrapolation | None:
    """From all runs' points ``unit``. Failed ones count: nobody asks for an answer among them."""
    if clusters is not None:
        alone = len(clusters) + torch.arange(len(unit), device=unit.device)
        clusters = clusters[sites.site].where(sites.site >= 0, alone)
    z = predictor.transform(sites.y[:, checks.rows])
    slope = predictor.transform.slope(z)
    error = statistics.rms(checks.errors / slope).nan_to_num(0.0).max()
    return find_extrapolation(unit, clusters, new, error)


def interval_factor(
    predictor: TwoLevelGP, sites: Replicates, checks: Checks, clusters: Tensor | None, typical: bool
) -> Tensor:
    """The factor on each output's std. ``typical`` runs lie as new points do."""
    is_noisy = predictor.noise is not None and len(checks.rows) >= MANY_REPEATS * len(sites.unit)
    aim = AIM_OF_REPEATS if is_noisy else calibration.AIM
    factor = calibration.interval_factor(checks.errors, checks.std, aim)
    if clusters is not None:  # a cluster's errors are all alike, so each counts once
        factor = factor * (1 + 4 / (int(clusters.max()) + 1))
    if checks.refitted:  # other folds may have chosen other kernels than this fit has
        own = _left_out(predictor, sites)
        factor = factor.maximum(calibration.interval_factor(own.errors, own.std) / OWN_MARGIN)
    # Small errors beside other runs are no reason to be surer anywhere else.
    return factor if typical else factor.clamp(min=1)


def unresolved_share(predictor: TwoLevelGP) -> Tensor:
    """Of each nugget. Without repeats, a small one is more likely detail than noise."""
    local_gp = predictor.local_gp
    variance = local_gp.calibration**2 * local_gp.process_variance * local_gp.covariance.nugget
    return 1 / (1 + (variance / DETAIL**2) ** 2)


def held_out_runs(
    predictor: TwoLevelGP, sites: Replicates, options: Options, clusters: Tensor | None
) -> Checks:
    """Every repeat of a held-out site is judged, so that repeats settle the noise."""
    if clusters is None and FEW_RUNS <= len(sites.unit) <= REFIT_RUNS:
        clusters = torch.arange(len(sites.unit), device=sites.unit.device)
    if clusters is None:
        return _left_out(predictor, sites)
    found = _at_runs(sites, *cross_validate(sites, options, clusters))
    return found._replace(refitted=True)


def _left_out(predictor: TwoLevelGP, sites: Replicates) -> Checks:
    assert predictor.held_out is not None
    held, mean, spread, optimism = predictor.held_out
    mean, std = predictor.transform.inverse(
        mean, leave_one_out.for_one_run(predictor, held, spread, sites.counts)
    )
    assert std is not None
    if sites.counts.max() <= 1:
        found = _at_runs(sites, held, mean, std)
        return found._replace(errors=found.errors * optimism[:, None])
    # The fit has seen each site's mean. The scatter of repeats about it is as new runs would have.
    misses = (sites.means(sites.y)[:, held] - mean).nan_to_num(0.0)
    return _at_runs(sites, held, mean - (optimism[:, None] - 1) * misses, std)


def _at_runs(sites: Replicates, held: Tensor, mean: Tensor, std: Tensor) -> Checks:
    rows, place = sites.runs_at(None, held)
    step = 1 + len(rows) // MOST_RUNS
    order = place.argsort(stable=True)[::step]
    rows = rows[order]
    place = place[order]
    errors = (sites.y[:, rows] - mean[:, place]).where(sites.used[:, rows], torch.nan)
    std = std[:, place].where(~errors.isnan(), torch.nan)
    return Checks(rows, errors, std)


def cross_validate(
    sites: Replicates, options: Options, clusters: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Sites, and their means and stds ``(K, r)`` from whole fits without their clusters."""
    count = int(clusters.max()) + 1
    order = np.random.default_rng(options.seed).permutation(count)
    fold = clusters.new_tensor(order % FOLDS)[clusters]
    folds = min(FOLDS, math.ceil(FOLDS * ENOUGH / count))
    means, stds = (torch.full_like(sites.counts, torch.nan) for _ in range(2))
    with progress_bar("judging", folds, options.progress) as bar:
        for k in range(folds):
            kept = (fold[sites.site] != k) & (sites.site >= 0)
            held = fold == k
            others = sites.subset(kept)
            usable = complete_sites(others)[None] if options.share else others.counts > 0
            if held.any() and usable.sum(1).min() > 1:
                predictor = compose(others, options._replace(progress=False), None)
                predictor.transform = refined_transform(predictor, others)
                mean, std = predictor.predict(sites.unit[held], std=True, noise=True)
                assert std is not None
                means[:, held] = mean
                stds[:, held] = std
            bar.update()
    held = (fold < folds).nonzero()[:, 0]
    return held, means[:, held], stds[:, held]
