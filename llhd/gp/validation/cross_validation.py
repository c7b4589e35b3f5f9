"""Calibrating an ``Emulator``'s intervals and estimating its error, by cross-validation.

Runs are held out singly, by folds or by clusters, so that they are as hard to predict as new
points.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._common.checks import as_rng
from llhd._common.progress import progress_bar
from llhd.gp import statistics
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import FEW_RUNS, caveat_of_runs
from llhd.gp.data.smearing import gauss_rule
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.fitting import route
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.output_search import DETAIL
from llhd.gp.predictors.extrapolation import Extrapolation, find_extrapolation
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.two_level import HeldOut, TwoLevelGP
from llhd.gp.validation import calibration, leave_one_out, region
from llhd.gp.validation.assessment import Findings, from_held_out, like_the_runs
from llhd.gp.validation.clusters import find_clusters
from llhd.gp.validation.folds import FOLDS, Folds, has_few_sites

#: The most runs that are judged, and that the noise's distribution is read from.
MOST_RUNS = 20_000
#: The points at which the typical error on the standardised scale is taken.
PROBES = 200
#: Noise under this share of the spread moves the mean response by less than a millionth.
QUIET = 1e-4
#: The runs may scatter this many times as much as the user's noise says, without a warning.
UNDERSTATED = 2.0
#: By how much leaving one out, with its margin, overstates a small fit's errors.
OWN_MARGIN = 1.2
#: With this many repeats per site the noise is well known, so intervals aim at a smaller margin.
MANY_REPEATS = 4
AIM_OF_REPEATS = 0.952


class Checks(NamedTuple):
    """Runs, with their errors and stds ``(K, r)`` in the user's units, each without its site."""

    rows: Tensor
    errors: Tensor
    std: Tensor
    #: Whether they come from other fits.
    refitted: bool = False


def judge(
    draft: FittedGP,
    held_out: HeldOut,
    sites: Replicates,
    options: Options,
    earlier: FittedGP | None = None,
) -> Findings:
    """Calibrate the intervals of a new fit by its held-out runs, and assess it.

    A fit that goes on from an ``earlier`` one inherits what that one's folds showed.
    """
    encoding = draft.encoding
    predictor = draft.predictor
    points = draft.listed.points
    new = encoding(encoding.uniform(2000, as_rng(options.seed + 1)))
    planned = region.fills_space(draft)
    clusters = None if planned else clusters_of(predictor, sites, new)
    left_out = _left_out(predictor, held_out, sites)
    checks = left_out
    needs_folds = clusters is not None or has_few_sites(sites)
    # A shared fit's scale does not tell what its folds showed, so they run again.
    inherits = earlier is not None and not predictor.shared
    if needs_folds and not inherits:
        checks = _refitted(predictor, sites, options, clusters)
    beyond = None
    # Runs that left nothing unseen still do with more of them.
    is_filled = planned or (earlier is not None and earlier.predictor.extrapolation is None)
    if not is_filled:
        beyond = extrapolation_of(predictor, sites, checks, clusters, encoding(points), new)
    typical = clusters is None and beyond is None
    factor = interval_factor(predictor, sites, checks, left_out, clusters, typical)
    if earlier is not None and needs_folds and inherits:
        factor = factor.maximum(earlier.local_gp.calibration)

    predictor = replace(predictor, extrapolation=beyond).calibrated(factor, sites.stds is None)
    if sites.counts.max() > 1 and not predictor.shared:
        not_run = region.share_not_run(encoding.space, len(sites.unit))
        predictor = _calibrated_at_sites(predictor, held_out, sites, factor, not_run)
    elif predictor.exact and options.nugget is None and sites.counts.max() <= 1:
        local_gp = replace(predictor.local_gp, unresolved=unresolved_share(predictor.local_gp))
        predictor = replace(predictor, local_gp=local_gp)
    fitted = replace(draft, predictor=predictor)

    std = checks.std * factor[:, None]
    if not planned and region.has_own_region(fitted, sites.unit):
        found = like_the_runs(checks.rows, checks.errors, std)
    else:
        count = 1000 if predictor.shared else 2000  # Each shared kernel has to be evaluated.
        rng = as_rng(options.seed)
        found = from_held_out(fitted, checks.rows, checks.errors, std, rng, count, typical)
    if earlier is not None and not checks.refitted:
        found = found.at_least(_carried_rmse(earlier, fitted, found.like_runs, options.seed))
    caveat = caveat_of_noise(fitted, sites)
    if caveat is None and beyond is not None:
        caveat = caveat_of_runs(encoding, points, beyond(new), found.like_runs)
    return Findings(predictor, found._replace(caveat=caveat))


def _calibrated_at_sites(
    predictor: TwoLevelGP, held_out: HeldOut, sites: Replicates, factor: Tensor, not_run: float
) -> TwoLevelGP:
    """Widen the std of the mean response until it holds the held-out means of the repeats.

    The errors of single runs are mostly noise, so their ``factor`` tells little about it. A
    held-out site stands only for the share of new points that were ``not_run``.
    """
    means = sites.means(predictor.transform(sites.y), predictor.weights)[:, held_out.sites]
    errors = (means - held_out.mean) * held_out.optimism[:, None]
    more = calibration.interval_factor(errors, factor[:, None] * held_out.std).clamp(min=1)
    shrink = predictor.local_gp.shrink * (1 + not_run * (more**2 - 1))
    local_gp = replace(predictor.local_gp, shrink=shrink)
    return replace(predictor, local_gp=local_gp)


def _carried_rmse(earlier: FittedGP, fitted: FittedGP, like_runs: bool, seed: int) -> Tensor:
    """The earlier RMSE, lowered as far as the new runs have lowered the std."""
    rng = as_rng(seed)
    points = earlier.listed.points
    if like_runs:  # a step from each of some runs, towards another
        pairs = points[points.new_tensor(rng.integers(len(points), size=(2, PROBES))).long()]
        points = pairs[0].lerp(pairs[1], 0.3).where(points.round().eq(points).all(0) == 0, pairs[0])
    else:
        points = earlier.encoding.uniform(PROBES, rng)
    before, now = (
        statistics.rms(own.predict(points, std=True, noise=True)[1])
        / own.predictor.by_output(own.local_gp.calibration)
        for own in (earlier, fitted)
    )
    return earlier.rmse * (now / before).nan_to_num(1.0, 1.0)


def caveat_of_noise(fitted: FittedGP, sites: Replicates) -> str | None:
    """A warning, if the runs scatter far more than the user has said."""
    if sites.stds is None or fitted.predictor.noise is None:
        return None
    runs = (sites.site >= 0).nonzero()[:: 1 + len(sites.site) // MOST_RUNS, 0]
    given = sites.stds[:, runs] / fitted.transform.derivative(fitted.transform(sites.y[:, runs]))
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


def with_refined_transform(predictor: TwoLevelGP, sites: Replicates) -> TwoLevelGP:
    """The predictor whose transform knows the fit's error and the distribution of the noise.

    The error sets how far beyond the runs' values a power is inverted exactly. The noise gives the
    difference between the mean response and the median.
    """
    transform = predictor.transform
    if transform.linear:
        return predictor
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
    return replace(predictor, transform=OutputTransform(scalings, sites.unit.device, noise))


def clusters_of(predictor: TwoLevelGP, sites: Replicates, new: Tensor) -> Tensor | None:
    """Each site's cluster, in plain distances or else in the kernel's. None if there are none."""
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
    """The extrapolation variance, from all runs' points ``unit``. Failed runs count as seen."""
    if clusters is not None:
        alone = len(clusters) + torch.arange(len(unit), device=unit.device)
        clusters = clusters[sites.site].where(sites.site >= 0, alone)
    z = predictor.transform(sites.y[:, checks.rows])
    derivative = predictor.transform.derivative(z)
    error = statistics.rms(checks.errors / derivative).nan_to_num(0.0).max()
    return find_extrapolation(unit, clusters, new, error)


def interval_factor(
    predictor: TwoLevelGP,
    sites: Replicates,
    checks: Checks,
    left_out: Checks,
    clusters: Tensor | None,
    typical: bool,
) -> Tensor:
    """The factor on each output's std. ``typical`` runs lie as new points do."""
    is_noisy = predictor.noise is not None and len(checks.rows) >= MANY_REPEATS * len(sites.unit)
    aim = AIM_OF_REPEATS if is_noisy else calibration.AIM
    factor = calibration.interval_factor(checks.errors, checks.std, aim)
    if clusters is not None:  # widen for few clusters, since each is one observation
        factor = factor * (1 + 4 / (int(clusters.max()) + 1))
    if checks.refitted:  # the folds may have found other optima than this fit has
        own = calibration.interval_factor(left_out.errors, left_out.std)
        factor = factor.maximum(own / OWN_MARGIN)
    if not typical:  # runs closer than new points cannot justify a smaller std
        factor = factor.clamp(min=1)
    # One output's factor can be low by chance, so outputs that share kernels get at least the
    # median.
    return factor.clamp(min=factor.median()) if predictor.shared else factor


def unresolved_share(local_gp: LocalGP) -> Tensor:
    """The share of each nugget that is the fit's own error, and not the simulator's noise.

    Without repeats, a small nugget is more likely unresolved detail than noise.
    """
    variance = local_gp.calibration**2 * local_gp.process_variance * local_gp.covariance.nugget
    return 1 / (1 + (variance / DETAIL**2) ** 2) * local_gp.even


def _refitted(
    predictor: TwoLevelGP, sites: Replicates, options: Options, clusters: Tensor | None
) -> Checks:
    """The errors of k-fold cross-validation, by whole fits.

    Folds of single sites keep the predictor's kernel family, since a choice among a few cannot
    overfit much and costs three times the work. Across a missing cluster the families differ most,
    so there it is made again.
    """
    if clusters is None:
        covariance = (predictor.trend or predictor.local_gp).covariance
        families = [covariance.families[k] for k in predictor.kernel_rows()]
        options = options._replace(families=families, tilts=covariance.mixing is not None)
    folds = Folds(sites, options, clusters)
    with progress_bar("judging", folds.stages, options.progress) as bar:
        contexts = route.search(folds.runs, options._replace(progress=False), bar)
    means, stds = (torch.full_like(sites.counts, torch.nan) for _ in range(2))
    for held, context in zip(folds.held, contexts, strict=True):
        predictor = with_refined_transform(route.solve(context).predictor, context.sites)
        mean, std = predictor.predict(sites.unit[held], std=True, noise=True)
        assert std is not None
        means[:, held] = mean
        stds[:, held] = std
    held = folds.checked
    return _at_runs(sites, held, means[:, held], stds[:, held])._replace(refitted=True)


def _left_out(predictor: TwoLevelGP, held_out: HeldOut, sites: Replicates) -> Checks:
    """The leave-one-out errors. Every repeat of a site is included, which calibrates the noise."""
    held, mean, spread, optimism = held_out
    mean, std = predictor.transform.inverse(
        mean, leave_one_out.for_one_run(predictor, held, spread, sites.counts)
    )
    assert std is not None
    if sites.counts.max() <= 1:
        found = _at_runs(sites, held, mean, std)
        return found._replace(errors=found.errors * optimism[:, None])
    # Only the error of a site's mean is optimistic. The repeats' scatter about it is not inflated.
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
