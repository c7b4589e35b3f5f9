"""A fitted model's expansions copied as ``CellSum``s, exact but for the error of their splines."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from llhd._ops.cell_sum import splines
from llhd._ops.cell_sum.reference import STDS, CellSum, Split, assemble, pack, pack_centres
from llhd._ops.window_sum.cache import PANEL, padded
from llhd.gp.data.encoding import Encoding
from llhd.gp.kernels.covariance import Covariance, chebyshev
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.windows.kdtree import KDTreeWindows
from llhd.gp.windows.lattice import GridWindows


def can_copy(fitted: FittedGP) -> bool:
    """Whether the model can be copied: not with a custom kernel, or too many windows to list."""
    local = fitted.local_gp
    if fitted.predictor.exact:
        return True
    return not local.covariance.custom and local.solved.all_windows() is not None


def own_encoding(fitted: FittedGP) -> Encoding:
    """The model's encoding without its quantile maps, which the splines take over."""
    return Encoding(fitted.encoding.space, fitted.y.device, labels=fitted.encoding.labels)


def model_unit(fitted: FittedGP, unit: Tensor) -> Tensor:
    """From ``own_encoding`` to the model's."""
    encoding = fitted.encoding
    return encoding(encoding.unscaled(unit)) if encoding.takes_quantiles else unit


def copy_sums(fitted: FittedGP, kernel: int, segments: int) -> list[CellSum]:
    """The sums for one kernel: its global layer, its windows, or both.

    Their std is fitted later.
    """
    sums = [] if fitted.predictor.trend is None else [_trend(fitted, kernel, segments)]
    return sums if fitted.predictor.exact else [*sums, _windows(fitted, kernel, segments)]


def _by_input(fitted: FittedGP, covariance: Covariance, series: Tensor, values: Tensor) -> Tensor:
    """``(D, n, 1 + C)``: each input's kernel coordinate and additive terms."""
    inputs = covariance.rate.shape[1]
    x = model_unit(fitted, values[:, None].expand(-1, inputs)) - 0.5
    additive = x.new_zeros(inputs, len(x), series.shape[1])
    _, count, degree = covariance.amplitude.shape
    if covariance.width:
        features = chebyshev(x[:, :count], degree) * covariance.amplitude[0]
        additive[:count] = features.transpose(0, 1) @ series.view(count, degree, -1)
    return pad(torch.cat([covariance.stretched(x)[0].T[..., None], additive], 2), (0, STDS))


def _trend(fitted: FittedGP, kernel: int, segments: int) -> CellSum:
    trend = fitted.predictor.trend
    assert trend is not None
    covariance = trend.covariance[kernel : kernel + 1]
    expansion = trend.expansions[kernel]
    assert expansion.series is not None
    by_input = partial(_by_input, fitted, covariance, expansion.series)
    table = splines.tabulate(by_input, segments, fitted.y.device)
    z = covariance.coordinates(expansion.centres)[0]
    origin = z.mean(0, keepdim=True)
    weights = pack(expansion.weights)
    outputs = weights.shape[1]
    constant = expansion.constant[None] if expansion.basis is None else z.new_zeros(1, outputs)
    slopes = z.new_zeros(1, z.shape[1], outputs)
    by_cell = origin, constant, slopes, torch.tensor([[0, 0, len(weights)]], device=z.device)
    mixing = None if covariance.mixing is None else covariance.mixing[0]
    packed = pack_centres(z - origin), weights
    return assemble(covariance.families[0], table, 0, by_cell, *packed, mixing=mixing)


def _windows(fitted: FittedGP, kernel: int, segments: int) -> CellSum:
    local = fitted.local_gp
    windows = local.windows
    cache = local.solved.all_windows()
    assert cache is not None and windows.table is not None
    covariance = local.covariance[kernel : kernel + 1]
    rate = covariance.rate[0]
    no_series = rate.new_zeros(0, 1)
    table = splines.tabulate(
        partial(_by_input, fitted, covariance, no_series), segments, rate.device
    )

    z = cache.points[kernel, :, :, : windows.m].mT
    middle = z.mean(1)
    origin = rate * (windows.centres(windows.table) - 0.5) + middle[cache.classes]
    gain = fitted.predictor.gain[kernel]
    count = padded(windows.m) // PANEL
    cells = torch.arange(len(origin), device=rate.device)
    blocks = count * torch.stack([cache.classes, cells, torch.ones_like(cells)], 1)
    by_cell = origin, gain * cache.constant[kernel, :, None], 0 * origin[..., None], blocks
    packed = pack_centres(z - middle[:, None]), pack(gain * cache.weights[kernel, :, :, None])
    if isinstance(windows, GridWindows):
        root = _grid_tree(windows, rate.tolist())
    else:
        assert isinstance(windows, KDTreeWindows)
        root = _same_tree(windows, rate.tolist())
    return assemble(covariance.families[0], table, root, by_cell, *packed)


def _same_tree(windows: KDTreeWindows, rate: list[float]) -> Split | int:
    axis, border, _, branches, leaf = (part.tolist() for part in windows.tree()[:5])

    def below(node: int) -> Split | int:
        if leaf[node] >= 0:
            return leaf[node]
        k = axis[node]
        return Split(k, rate[k] * (border[node] - 0.5), *map(below, branches[node]))

    return below(0)


def _grid_tree(windows: GridWindows, rate: list[float]) -> Split | int:
    borders = windows.borders.tolist()
    places = windows.places.tolist()
    stops = len(windows.stops)

    def below(k: int, first: int, last: int, earlier: int) -> Split | int:
        """The stops from ``first`` to ``last`` of input k, in one cell of the earlier inputs."""
        if first < last:
            middle = (first + last) // 2
            sides = below(k, first, middle, earlier), below(k, middle + 1, last, earlier)
            return Split(k, rate[k] * (borders[middle] - 0.5), *sides)
        cell = earlier * stops + first
        return places[cell] if k + 1 == windows.d else below(k + 1, 0, stops - 1, cell)

    return below(0, 0, stops - 1, 0)
