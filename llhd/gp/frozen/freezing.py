"""From a fitted model to output groups that stay within a tolerance of it, as measured."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd._device.budget import budget_for
from llhd._ops.cell_sum.reference import STDS, CellSum
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.frozen import compression, copying, intervals
from llhd.gp.frozen.allowance import Allowance
from llhd.gp.frozen.predictor import FrozenPredictor, OutputGroup
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.solved_windows import Piece
from llhd.gp.statistics import rms
from llhd.gp.validation.assessment import gain_of_coarse, noiseless_share
from llhd.gp.validation.leave_one_out import errors_at, rows_at_hand

#: ``accuracy()`` can overstate the RMSE by about this factor, so less is allowed than it implies.
MARGIN = 2.5
#: The factor for outputs that share kernels, where the worst of many is overstated by more.
SERIES_MARGIN = 4.0
#: The share of a stated error that is used, since the gap is measured on a sample.
STATED_SHARE = 0.9
#: The numbers of new points for checking the mean, for fitting the std, and for choosing splines.
CHECKS, STD_POINTS, FEW = 8192, 4096, 1024
#: The segments that splines may have, and the share of the allowed error that they may take.
SEGMENTS, SPLINE_SHARE = (32, 128, 512, 2048, 8192), 0.2
#: The share of the allowed error that rounding to float32 may take.
ROUNDING_SHARE = 0.3
#: Cells aim at this share of the allowed error, since their own estimate of it is a little low.
AIM = 0.85
#: The share of the allowed error that a coarse simulator's emulator may take.
COARSE_SHARE = 0.5


class Frozen(NamedTuple):
    predictor: FrozenPredictor
    #: By output, in the user's units: the RMS gap to the model, and the most that is allowed.
    gap: Tensor
    allowed: Tensor
    #: By output: see ``FreezeReport``.
    looser: tuple[tuple[tuple[float, int], ...], ...]


class Reference(NamedTuple):
    """The model on new points. Tensors have a row for each output."""

    unit: Tensor
    #: The standardised means z, and the derivative dy/dz there.
    mean: Tensor
    derivative: Tensor
    #: The RMS gap that the tolerance allows, and the gap that rounding alone causes.
    tolerated: Tensor
    rounding: Tensor

    def of(self, outputs: Tensor | slice, points: int | None = None) -> Reference:
        by_point = self.mean[outputs, :points], self.derivative[outputs, :points]
        by_output = self.tolerated[outputs], self.rounding[outputs]
        return Reference(self.unit[:points], *by_point, *by_output)

    def allowed(self, share: float = 1.0) -> Tensor:
        return torch.hypot(share * self.tolerated, self.rounding).clamp(min=1e-300)

    def gap(self, group: OutputGroup) -> Tensor:
        return rms((group(self.unit, False, True)[0] - self.mean) * self.derivative)

    def excess(self, group: OutputGroup, share: float = 1.0) -> float:
        return float((self.gap(group) / self.allowed(share)).max())

    def is_free(self, rounded: OutputGroup, group: OutputGroup) -> bool:
        """Whether float32 adds so little error that another runtime's rounding is safe too."""
        limit = torch.hypot(self.gap(group), ROUNDING_SHARE * self.tolerated)
        return bool((self.gap(rounded) <= limit.minimum(self.allowed())).all())


def freeze(
    fitted: FittedGP, rmse: Tensor, allowance: Allowance, seed: int, progress: bool | None
) -> Frozen:
    """Freeze a model on its device, given its expected ``rmse`` ``(K,)``."""
    rng = np.random.default_rng(seed)
    own = fitted.predictor
    rest = 1.0 if own.link is None else math.sqrt(1 - COARSE_SHARE**2)
    reference = _reference(
        fitted, rest * rmse, allowance._replace(error=rest * allowance.error), rng
    )
    kernel_of = torch.tensor(fitted.predictor.kernel_rows(), device=rmse.device)
    gains: list[list[tuple[float, int]]] = []
    kernels = len(fitted.local_gp.covariance)
    groups = []
    gap = torch.empty_like(rmse)
    std_unit, stds = _model_stds(fitted, rng)
    std_mean = _mean(fitted, std_unit)
    with progress_bar("freezing", kernels, progress) as bar:
        for kernel in range(kernels):
            outputs = (kernel_of == kernel).nonzero()[:, 0]
            part = reference.of(outputs)
            group = _copy(fitted, kernel, reference.of(outputs, FEW))
            group, looser = _shortened(fitted, group, outputs, part, rng)
            gains.append(looser)
            gap[outputs] = part.gap(group)
            added = group(std_unit, False, True)[0] - std_mean[outputs]
            known = _window_logs(fitted, kernel, group.sums[-1])
            groups.append(_with_stds(group, std_unit, torch.hypot(stds[:, outputs], added), known))
            bar.update()
    coarse = None
    if own.link is not None and fitted.coarse is not None:
        gain = gain_of_coarse(fitted, reference.unit).clamp(min=1e-6)
        bearable = COARSE_SHARE * rmse * noiseless_share(fitted, rng) / gain
        its_share = allowance._replace(error=COARSE_SHARE * allowance.error / gain)
        coarse, below, *_ = freeze(fitted.coarse, bearable, its_share, seed, progress)
        gap = torch.hypot(gap, gain * below)
    places = kernel_of.argsort(stable=True).argsort()
    side = own.transform, own.extrapolation, own.noise, own.link
    allowed = reference.allowed() / rest
    by_output = tuple(
        tuple((factor * own, centres) for factor, centres in gains[kernel])
        for kernel, own in zip(kernel_of.tolist(), allowed.tolist(), strict=True)
    )
    return Frozen(FrozenPredictor(groups, places, *side, coarse), gap, allowed, by_output)


def _mean(fitted: FittedGP, unit: Tensor) -> Tensor:
    unit = copying.model_unit(fitted, unit)
    return fitted.predictor.own_moments(unit, std=False, noise=True, blend=False).mean


def _reference(
    fitted: FittedGP, rmse: Tensor, allowance: Allowance, rng: np.random.Generator
) -> Reference:
    encoding = copying.own_encoding(fitted)
    points = encoding.uniform(CHECKS, rng)
    known = rows_at_hand(fitted)
    some_runs = known[known.new_tensor(rng.permutation(len(known))[:2000])]
    if fitted.predictor.extrapolation is not None or fitted.y.isnan().any():
        # That RMSE includes regions without runs. Queries near the runs have less, so allow less.
        rmse = rmse.fmin(rms(errors_at(fitted, some_runs)[0]))
    if fitted.predictor.extrapolation is not None:
        runs = fitted.listed.points[some_runs]
        points[: 2 * len(runs) : 2] = runs
    unit = encoding(points)
    mean = _mean(fitted, unit)
    derivative = fitted.transform.derivative(mean + fitted.predictor.from_coarse(unit).mean)
    # The added error and the model's own are independent, so their squares add.
    margin = SERIES_MARGIN if fitted.predictor.shared else MARGIN
    share = math.sqrt((1 + allowance.tolerance) ** 2 - 1) / margin * noiseless_share(fitted, rng)
    tolerated = (share * rmse).where(allowance.error.isnan(), STATED_SHARE * allowance.error)

    # Measure the rounding noise σ. A second difference over a tiny step has √6·σ, and the gap
    # between two evaluations √2·σ. Equal numbers of points make the same fused kernel run all
    # three.
    ahead, behind = (_mean(fitted, unit + step) for step in (1e-10, -1e-10))
    jitter = (ahead + behind - 2 * mean).abs().clamp(min=1e-14)
    return Reference(unit, mean, derivative, tolerated, rms(jitter * derivative) / math.sqrt(3))


def _copy(fitted: FittedGP, kernel: int, reference: Reference) -> OutputGroup:
    """Copy one kernel's sums, with the coarsest splines that are accurate enough."""
    trend = fitted.predictor.trend
    basis = offset = None
    if trend is not None and trend.expansions[kernel].basis is not None:
        basis = trend.expansions[kernel].basis
        offset = trend.expansions[kernel].constant[:, None]
    factors = reference.mean.new_zeros(STDS, len(reference.mean), 1)
    best = None
    for segments in SEGMENTS:
        group = OutputGroup(copying.copy_sums(fitted, kernel, segments), basis, offset, factors)
        excess = reference.excess(group, SPLINE_SHARE)
        # Finer splines no longer help, so the rest is rounding.
        if best is not None and excess > 0.95 * best[0]:
            break
        best = excess, group
        if excess <= 1:
            break
    assert best is not None
    return best[1]


def _with_sum(group: OutputGroup, number: int, kernel_sum: CellSum) -> OutputGroup:
    sums = list(group.sums)
    sums[number] = kernel_sum
    return dataclasses.replace(group, sums=sums)


def _shortened(
    fitted: FittedGP,
    group: OutputGroup,
    outputs: Tensor,
    reference: Reference,
    rng: np.random.Generator,
) -> tuple[OutputGroup, list[tuple[float, int]]]:
    """Compress the group, then round it to float32. The list is ``Compressed.looser``.

    Each step is kept only if the tolerance holds.
    """
    looser: list[tuple[float, int]] = []
    if len(group.sums[0].origin) == 1:
        transform = OutputTransform([fitted.transform.scalings[k] for k in outputs], outputs.device)
        importance = partial(_importance, group, transform, AIM * reference.allowed())
        encoding = copying.own_encoding(fitted)
        excess = lambda kernel_sum: reference.excess(_with_sum(group, 0, kernel_sum))
        task = compression.Task(
            group.sums[0], encoding, importance, group.basis, excess, _budget(fitted)
        )
        kernel_sum, looser = compression.compress(task, _precision(reference), rng)
        if kernel_sum is not None:
            group = _with_sum(group, 0, kernel_sum)
    for number, kernel_sum in enumerate(group.sums):
        single = _with_sum(group, number, kernel_sum.in_precision(torch.float32))
        if reference.is_free(single, group):
            group = single
    return group, looser


def _importance(
    group: OutputGroup, transform: OutputTransform, allowed: Tensor, columns: Tensor
) -> Tensor:
    return (transform.derivative(group.outputs(columns.T)) / allowed[:, None]).T


def _budget(fitted: FittedGP) -> float:
    """The counted seconds for compressing one kernel: a little under what its fit took."""
    return 0.2 + budget_for(fitted.y.device).freezing_seconds * min(len(fitted.y) / 10_000, 1)


def _precision(reference: Reference) -> torch.dtype:
    """float32 if the allowed error is 1,000 times its ε, leaving room for cancelling weights."""
    room = (reference.allowed() / rms(reference.derivative)).nan_to_num(1.0, 1.0).min()
    return torch.float32 if room > 1e3 * torch.finfo(torch.float32).eps else torch.float64


def _model_stds(fitted: FittedGP, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Points, and the standardised stds ``(2, K, n)`` there, without that of extrapolation.

    The second half of the points crowds towards the faces and the tails, where the std is steep.
    """
    encoding = copying.own_encoding(fitted)
    cube = torch.from_numpy(rng.random((STD_POINTS, encoding.space.d)))
    cube[STD_POINTS // 2 :] = (1 - torch.cos(math.pi * cube[STD_POINTS // 2 :])) / 2
    unit = encoding(encoding.from_cube(cube.clamp(1e-9, 1 - 1e-9)))
    extrapolation = fitted.predictor.extrapolation
    stds = _own_stds(fitted, unit)
    if extrapolation is None:
        return unit, stds
    # Skip points where the extrapolation variance dominates. They would spoil the fit near the
    # runs.
    near = extrapolation(unit) < stds[0].amax(0) ** 2
    if near.sum() >= FEW / 4:
        return unit[near], stds[..., near]
    first = fitted.listed.first
    rows = first[first.new_tensor(rng.permutation(len(first))[:FEW])]
    unit = encoding(fitted.listed.points[rows])
    noisy, plain = _own_stds(fitted, unit)
    left_out = fitted.local_gp.leave_one_out(fitted.listed.site[rows], unit)[1]
    left_out = noisy.fmax(fitted.predictor.gain[:, None] * fitted.predictor.by_output(left_out))
    even = fitted.predictor.by_output(fitted.local_gp.even)[:, None]
    left_out = left_out.where(even > 0, noisy)  # uneven noise is added on its own
    return unit, torch.stack([left_out, (left_out**2 - noisy**2 + plain**2).sqrt()])


def _own_stds(fitted: FittedGP, unit: Tensor) -> Tensor:
    moments = fitted.predictor.own_moments
    own = copying.model_unit(fitted, unit)
    found = [moments(own, std=True, noise=noise, blend=False) for noise in (True, False)]
    return torch.stack([std for _, std in found if std is not None])


def _window_logs(fitted: FittedGP, kernel: int, kernel_sum: CellSum) -> Tensor:
    """Each cell's log process std, where the cells are the model's windows, and else zeros."""
    local = fitted.local_gp
    cache = None if fitted.predictor.exact else local.solved.all_windows()
    if cache is None or len(cache.classes) == 1:
        return torch.zeros_like(kernel_sum.constant[:, 0])
    every = Piece(
        cache,
        slice(None),
        slice(None),
        torch.arange(len(kernel_sum.origin), device=fitted.y.device),
    )
    variance = local.window_variance(every)[kernel]
    return (variance + 1e-12 * variance.mean() + 1e-300).log() / 2


def _with_stds(group: OutputGroup, unit: Tensor, stds: Tensor, known: Tensor) -> OutputGroup:
    logs = (stds + 1e-6 * rms(stds)[..., None] + 1e-16).log()
    kernel_sum = intervals.with_stds(group.sums[-1], unit, logs.mean(1).T, known)
    group = _with_sum(group, -1, kernel_sum)
    even = slice(len(unit) // 2)
    ratios = logs[..., even] - group.columns(unit[even])[-STDS:, None]
    factors = [intervals.calibration(row) for row in ratios.flatten(0, 1)]
    log_factors = logs.new_tensor(factors).view(STDS, -1, 1)
    log_limit = max(math.log(intervals.WIDEST), float(logs.max()) + 1)
    return dataclasses.replace(group, log_factors=log_factors, log_limit=log_limit)
