"""Fitting an ``Emulator``: an output transform, then a global layer, then windows on the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from llhd.designs import RepeatedDesign
from llhd.designs.repeated import window_side
from llhd.gp import overall, selection
from llhd.gp.covariance import Covariance
from llhd.gp.fitting import fit_windows
from llhd.gp.layer import Layer, Moments
from llhd.gp.likelihood import MAX_NUGGET
from llhd.gp.overall import Overall
from llhd.gp.partition import Partition, grow
from llhd.gp.search import Data, Likelihood, Trial, covariance_of
from llhd.gp.sites import Sites
from llhd.gp.solving import Runs
from llhd.gp.transforms import OutputTransform, Scaling, log_ratio, scaling, signed_size, standard
from llhd.gp.windows import GridWindows, Windows, default_overlap

#: Up to this many distinct runs the mean is that of the exact GP, and up to this many the std too.
EXACT_MEAN, EXACT_STD = 10_000, 1200
#: The runs that the global hyperparameters are fitted on, and that are held out to calibrate.
SEARCH_RUNS, HELD_OUT, MAX_CHECKS = 1000, 4000, 1500
#: The runs at which the errors of the first, small fit are looked at.
SKETCH_RUNS = 8000
#: The largest cell and the window, for the std of an exact mean and for scattered runs beyond.
STD_WINDOWS, MEAN_WINDOWS = (512, 768), (64, 256)
#: Local windows go without a global layer if that, on its sample, is this many times worse.
GLOBAL_MARGIN = 10
#: In the windows' likelihood, each variance is raised by this share of their mean.
WINDOW_FLOOR = 0.03
#: The log evidence by which the windows' kernel must beat plain noise.
DETAIL_MARGIN = 10.0
#: Leave-one-out errors are too small by about this many fitted parameters per run.
OPTIMISM = 2.5
#: Up to this many runs they are too small by far, and whole fits to other folds replace them.
REFIT_RUNS, FOLDS = 300, 5


class Options(NamedTuple):
    family: str | None
    nugget: float | None
    #: The number of leading columns that are numeric.
    numeric: int
    seed: int
    progress: bool | None


class HeldOut(NamedTuple):
    """Standardised means and stds ``(K, r)`` at sites, each without its own output."""

    sites: Tensor
    mean: Tensor
    std: Tensor
    #: ``(K,)``: how much larger the errors are without hyperparameters that have seen the sites.
    optimism: Tensor


class Parts(NamedTuple):
    """z = overall(x) + gain·layer(x). Under an exact global layer, windows give the std alone."""

    transform: OutputTransform
    overall: Overall | None
    layer: Layer
    gain: Tensor
    exact: bool
    held_out: HeldOut | None = None

    def moments(self, unit: Tensor, *, std: bool, noise: bool, blend: bool) -> Moments:
        mean = None if self.overall is None else self.overall(unit)
        if mean is not None and self.exact and not std:
            return Moments(mean, None)
        local, gain = (
            self.layer.predict(unit, std=std, noise=noise, blend=blend),
            self.gain[:, None],
        )
        mean = local.mean if mean is None else torch.addcmul(mean, gain, local.mean)
        return Moments(mean, None if local.std is None else gain * local.std)


class Composer:
    """One fit. Of the sites in one random order, the first are searched on and the last check."""

    def __init__(self, sites: Sites, options: Options, plan: RepeatedDesign | None) -> None:
        self.sites, self.options, self.plan = sites, options, plan
        self.rng = np.random.default_rng(options.seed)
        self.x = sites.unit - 0.5
        self.order = torch.from_numpy(self.rng.permutation(len(self.x))).to(self.x.device)
        hide = None if options.progress is None else not options.progress
        steps = 2 * len(sites.y) + 1
        self.bar = tqdm(total=steps, desc="fitting", disable=hide, delay=2, leave=False)

    def compose(self) -> Parts:
        with self.bar:
            self._search()
            if len(self.x) <= EXACT_MEAN:
                return self._exact()
            return self._layered()

    def _usable(self, output: int, among: Tensor) -> Tensor:
        return among[self.sites.counts[output, among] > 0]

    def _search(self) -> None:
        """Each output's transform and global covariance."""
        sites, numeric = self.sites, self.options.numeric
        fewest = min(SEARCH_RUNS, int((sites.counts > 0).sum(1).min()))
        degree = selection.additive_degree(fewest, numeric, self.x.shape[1])
        warped = numeric if degree or fewest >= 6 * numeric else 0
        self.bar.set_postfix_str("choosing kernels", refresh=False)
        trials, scalings = zip(
            *(self._search_one(k, degree, warped) for k in range(len(sites.y))), strict=True
        )
        self.covariance = covariance_of(list(trials), degree, self.x)
        self.optimism = 1 + OPTIMISM * self.x.new_tensor([t.freedom for t in trials]) / len(self.x)
        self.transform = OutputTransform(list(scalings), self.x.device)
        self.z = sites.means(self.transform(sites.y))
        self.noise = 1 / sites.counts.clamp(min=1)

    def _search_one(self, output: int, degree: int, warped: int) -> tuple[Trial, Scaling]:
        options, y = self.options, self.sites.y[output]
        values = y[~y.isnan()]
        size, plain = signed_size(values), standard(values)
        chosen = self._usable(output, self.order)[:SEARCH_RUNS]
        runs, place = self.sites.runs_at(output, chosen)
        if plain.spread and y[runs].min() == y[runs].max():  # the sample has missed a rare event
            rare = self.sites.site[(y - y[runs[0]]).abs().nan_to_num(0.0).argmax()]
            chosen = torch.cat([chosen[:-1], rare[None]])
            runs, place = self.sites.runs_at(output, chosen)
        # A power means nothing to an output that varies by a thousandth of its size.
        powered = size is not None and len(chosen) >= 8 and plain.spread > 1e-3 * abs(size)
        each = (
            log_ratio(y[runs], size)
            if size and powered
            else (y[runs] - plain.centre) / (plain.spread or 1)
        )
        noise = 1 / self.sites.counts[output, chosen]
        means = torch.zeros_like(noise).index_put((place,), each, accumulate=True) * noise
        repeats = (each, place) if len(runs) > len(chosen) else None
        data = Data(self.x[chosen][None], means[None], noise[None], degree, repeats)
        start = selection.first_guess(data, options.nugget, warped, powered)
        trial = Trial(options.family or "matern52", start, 0.0)
        if plain.spread and len(chosen) > 1:
            trial = selection.choose(data, start, options.family, options.nugget is not None)
        self.bar.update()
        return trial, scaling(values, float(trial.hyper.power[0]) if powered else 1.0)

    def _exact_one(self, output: int, among: Tensor, last: Tensor) -> tuple[overall.Exact, Tensor]:
        """The exact GP on the usable sites of ``among``, which ends in ``last``."""
        rows, checked = self._usable(output, among), self.sites.counts[output, last] > 0
        parts = self.x[rows], self.z[output, rows], self.noise[output, rows]
        return overall.exact(
            self.covariance[output : output + 1], *parts, int(checked.sum())
        ), checked

    def _exact(self) -> Parts:
        self.bar.set_postfix_str("solving", refresh=False)
        last = self.order[-HELD_OUT:]
        errors, shares = (torch.full_like(self.z[:, last], torch.nan) for _ in range(2))
        expansions, variances = [], []
        for k in range(len(self.z)):
            found, checked = self._exact_one(k, self.order, last)
            errors[k, checked], shares[k, checked] = found.errors, found.shares
            expansions.append(found.expansion)
            variances.append(self._with_repeats(k, found.variance))
            self.bar.update()
        whole = len(self.x) <= EXACT_STD
        windows = self._partition(*((len(self.x),) * 2 if whole else STD_WINDOWS))
        runs = Runs(0 * self.z, self.noise)
        layer = Layer(windows, self.covariance, runs, torch.stack(variances), own_variance=False)
        std = layer.leave_one_out(last, self.sites.unit[last])[1]
        if not whole:
            # A window knows less than all the runs do, by a factor that leaving one out shows.
            noise = self.covariance.nugget[:, None] * self.noise[:, last]
            exact, local = (
                (part - noise).clamp(min=0) for part in (shares, std**2 / layer.pooled[:, None])
            )
            layer.shrink = (exact.nanmean(1) / local.nanmean(1)).nan_to_num(1.0).clamp(max=1)
            std = ((layer.shrink[:, None] * local + noise) * layer.pooled[:, None]).sqrt()
        top = Overall.of(self.covariance, expansions)
        # Taken from the mean as it is really computed, so that its rounding counts too.
        mean = (
            top(self.sites.unit[last])
            - errors
            + self.covariance.nugget[:, None] * self.noise[:, last] * errors / shares
        )
        held_out = HeldOut(last, mean, std, self.optimism)
        return Parts(self.transform, top, layer, torch.ones_like(layer.pooled), True, held_out)

    def _with_repeats(self, output: int, variance: Tensor) -> Tensor:
        """The process variance, given that of the sites' means and the scatter about them."""
        sites, counts = self.sites, self.sites.counts[output]
        runs, points = counts.sum(), (counts > 0).sum()
        if runs == points:
            return variance
        scatter = (self.transform(sites.y)[output] - self.z[output, sites.site])[sites.used[output]]
        return (points * variance + scatter.square().sum() / self.covariance.nugget[output]) / runs

    def _partition(self, cell: int, m: int) -> Partition:
        rate = self.covariance.rate
        scale = (rate / rate.amax(1, keepdim=True)).amax(0)
        return Partition(self.sites.unit, grow(self.sites.unit, scale, cell, m))

    def _layered(self) -> Parts:
        self.bar.set_postfix_str("global layer", refresh=False)
        windows: Windows
        if self.plan is None:
            windows = self._partition(*MEAN_WINDOWS)
            checks = self.order[-min(MAX_CHECKS, len(self.x) // 20) :]
            fitted = self.order[: -len(checks)]
        else:
            windows = GridWindows(self.plan, self.x.device, default_overlap(self.plan))
            checks, fitted = None, self.order[self.order < len(self.plan)]

        misses, noises = self._from_sample()
        errors, local = misses.square().nanmean(1).sqrt(), None
        if window_side(len(self.x), windows.m, self.x.shape[1]) <= 0.5:
            local = self._fit_windows(windows, self.z, misses)
        top, rest, gain = None, self.z, torch.ones_like(errors)
        unresolved = torch.zeros_like(errors)
        if local is None or (errors < GLOBAL_MARGIN * local[2]).any():
            top, leverage = self._least_squares(fitted)
            rest = self.z - torch.cat([top(part) for part in self.sites.unit.split(2**18)], 1)
            gain = rest.square().nanmean(1).sqrt().clamp(min=1e-300)
            rest = rest / gain[:, None]
            local = self._fit_windows(windows, rest, rest.abs())
            # What the windows take for noise is the simulator's only if the global fit saw it too.
            share = (noises / (gain**2 * local[0].nugget * local[1])).nan_to_num(1.0)
            unresolved = leverage.where(share > 0.5, 1 - share)
        self.bar.set_postfix_str("windows", refresh=False)
        runs = Runs(rest, self.noise if self.plan is None else None, centred=top is not None)
        layer = Layer(windows, local[0], runs, local[1], progress=self.options.progress)
        layer.unresolved, held_out = unresolved, None
        if checks is not None:
            missed, std = layer.leave_one_out(checks, self.sites.unit[checks])
            held_out = HeldOut(
                checks,
                self.z[:, checks] - gain[:, None] * missed,
                gain[:, None] * std,
                self.optimism,
            )
        return Parts(self.transform, top, layer, gain, False, held_out)

    def _from_sample(self) -> tuple[Tensor, Tensor]:
        """The exact GP on the runs that were searched on: its errors elsewhere, and its noise.

        The errors ``(K, sites)`` are NaN but for a sample of the sites.
        """
        searched = [self._usable(k, self.order)[:SEARCH_RUNS] for k in range(len(self.z))]
        fits = [self._exact_one(k, rows, rows[-1:])[0] for k, rows in enumerate(searched)]
        sketch = Overall.of(self.covariance, [fit.expansion for fit in fits])
        others, misses = self.order[-SKETCH_RUNS:], torch.full_like(self.z, torch.nan)
        misses[:, others] = (self.z[:, others] - sketch(self.sites.unit[others])).abs()
        return misses, torch.stack([fit.variance for fit in fits]) * self.covariance.nugget

    def _least_squares(self, among: Tensor) -> tuple[Overall, Tensor]:
        fits = []
        for k in range(len(self.z)):
            rows = self._usable(k, among)
            parts = self.x[rows], self.z[k, rows], self.noise[k, rows]
            fits.append(overall.least_squares(self.covariance[k : k + 1], *parts, self.rng))
            self.bar.update()
        expansions, leverages = zip(*fits, strict=True)
        return Overall.of(self.covariance, list(expansions)), self.x.new_tensor(leverages)

    def _fit_windows(
        self, windows: Windows, z: Tensor, misses: Tensor
    ) -> tuple[Covariance, Tensor, Tensor]:
        """The windows' covariance, process variance and leave-one-out error."""
        options = self.options
        if isinstance(windows, GridWindows):
            point_of = lambda rows: self.sites.unit[rows]
            family = None if options.family == "imq" else options.family
            fits = [
                fit_windows(
                    windows, column, point_of, self.rng, kernel=family, nugget=options.nugget
                )
                for column in z[:, : len(windows.plan)]
            ]
            numbers = [(f.nugget, f.found.variance, math.sqrt(f.found.error)) for f in fits]
            nugget, variance, error = z.new_tensor(numbers).T.contiguous()
            return Covariance.of([fit.kernel for fit in fits], nugget, windows.d), variance, error
        found = [self._fit_scattered(windows, column, misses[k], k) for k, column in enumerate(z)]
        trials, variances, errors = zip(*found, strict=True)
        return covariance_of(list(trials), 0, z), z.new_tensor(variances), z.new_tensor(errors)

    def _fit_scattered(
        self, windows: Windows, z: Tensor, misses: Tensor, output: int
    ) -> tuple[Trial, float, float]:
        """On a few windows, most of them where the output is hardest to predict."""
        count = int(np.clip(len(z) // 4000, 6, 24))
        pool = self._usable(output, self.order)[-SKETCH_RUNS:]
        clocks = z.new_tensor(self.rng.standard_exponential(len(pool)))
        seeds = pool[(misses[pool].nan_to_num(0.0) / clocks).topk(min(count, len(pool))).indices]
        rows = windows.rows(windows.locate(self.sites.unit[seeds]))
        # Blocks are of one size, so each keeps as many usable runs as the typical one has.
        usable = ~z[rows].isnan()
        size = int(usable.sum(1).median())
        rows = rows.gather(1, (~usable).byte().argsort(dim=1, stable=True))[
            usable.sum(1) >= size, :size
        ]
        data = Data(self.x[rows], z[rows], self.noise[output, rows], floor=WINDOW_FLOOR)
        start = selection.first_guess(data, self.options.nugget)
        trial = selection.choose(data, start, self.options.family, self.options.nugget is not None)
        # Local detail must clearly beat plain noise, or the windows would add that to the mean.
        noise = start._replace(log_nugget=np.log([MAX_NUGGET]))
        value = Likelihood(trial.family, data, noise)(noise)[0]
        if self.options.nugget is None and value < trial.value + trial.occam + DETAIL_MARGIN:
            trial = Trial(trial.family, noise, value)
        covariance = covariance_of([trial], 0, z)
        fits = [overall.exact(covariance, *block, size) for block in zip(*data[:3], strict=True)]
        errors = torch.stack([fit.errors for fit in fits])
        variance = torch.stack([fit.variance for fit in fits]).mean()
        return trial, float(variance), float(errors.square().mean().sqrt())


def cross_validate(sites: Sites, options: Options) -> tuple[Tensor, Tensor]:
    """Errors and stds ``(K, sites)`` in the user's units, from whole fits to the other folds."""
    count, device = len(sites.unit), sites.unit.device
    fold = torch.from_numpy(np.random.default_rng(options.seed).permutation(count) % FOLDS).to(
        device
    )
    errors, stds = (torch.full_like(sites.counts, torch.nan) for _ in range(2))
    for k in range(FOLDS):
        kept, held = (fold[sites.site] != k) & (sites.site >= 0), fold == k
        others = Sites(sites.unit[sites.site[kept]], sites.y[:, kept], merge=True)
        if held.any() and (others.counts > 0).sum(1).min() > 1:
            parts = Composer(others, options._replace(progress=False), None).compose()
            found = parts.moments(sites.unit[held], std=True, noise=True, blend=False)
            mean, std = parts.transform.inverse(*found)
            assert std is not None
            errors[:, held], stds[:, held] = sites.y[:, sites.first[held]] - mean, std
    return errors, stds
