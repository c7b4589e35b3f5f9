"""Which inputs matter: Sobol indices and main effects of an emulator, from lattice points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU, as_count, as_rng
from llhd._device.budget import chunk_size
from llhd.designs.columns import as_columns
from llhd.gp.predictors.fitted import FittedGP, outputs_last
from llhd.gp.statistics import spread
from llhd.gp.validation.assessment import noiseless_share
from llhd.integration import SHIFTS, prime_up_to, rule, shifted, student
from llhd.space import Choice, Integer, Log
from llhd.warnings import AccuracyWarning, warn

#: The levels of a main effect, and the points that each one is averaged over.
LEVELS = 33
AVERAGED = 509
#: The default number of points is `MANY_POINTS` if each costs at most `CHEAP` kernel entries.
FEW_POINTS = 2**15
MANY_POINTS = 2**17
CHEAP = 6000
#: No interval is tighter than this, since a few shifts can agree by chance.
RESOLUTION = 1e-4


class Effect(NamedTuple):
    """The output's mean with one input held, and the others as they are distributed.

    Attributes:
        levels: the L values at which it is held.
        mean: ``(L,)``, or ``(L, k)`` for k outputs.
        logarithmic: whether the levels are best drawn on a logarithmic axis.
    """

    levels: np.ndarray
    mean: Tensor
    logarithmic: bool


class _Indices(NamedTuple):
    inputs: tuple[str, ...]
    first: Tensor
    total: Tensor
    first_interval: Tensor
    total_interval: Tensor
    #: The output's standard deviation, without noise.
    std: Tensor
    effects: dict[str, Effect]


class Sensitivity(_Indices):
    """Shares of the output's variance: ``(d,)``, or ``(d, k)`` for k outputs.

    Each interval is a pair of such tensors, low and high, and counts the emulator's own error.
    Dependent inputs stand in for each other, so ``first`` may then exceed ``total``.

    Attributes:
        inputs: their names.
        first: what an input explains alone.
        total: what is left once all others are known, which counts its interactions too.
        first_interval: that of ``first``.
        total_interval: that of ``total``.
        std: the output's standard deviation.
        effects: each input's ``Effect``, by name.
        shapley: for dependent inputs, the shares that divide the variance fairly. Otherwise it is
            None.
        shapley_interval: that of ``shapley``.
    """

    shapley: Tensor | None = None
    shapley_interval: Tensor | None = None


#: From the unit cube to points.
Marginals = Callable[[Tensor], Tensor]


def _points_for(fitted: FittedGP) -> int:
    work = (
        (fitted.encoding.space.d + 2) * min(len(fitted.y), 10_000) * len(fitted.local_gp.covariance)
    )
    return MANY_POINTS if work <= CHEAP else FEW_POINTS


def analyse(
    fitted: FittedGP, rmse: Tensor, n: int | None, seed: int, marginals: Marginals | None = None
) -> Sensitivity:
    """For independent inputs, which are as the space says unless ``marginals`` are given."""
    from_cube = marginals or fitted.encoding.from_cube
    y = fitted.outputs
    space = fitted.encoding.space
    rng = as_rng(seed)
    n = _points_for(fitted) if n is None else n
    size = prime_up_to(as_count(n, "n", 8 * SHIFTS) // SHIFTS)
    lattice = rule(size, 2 * space.d, "wd", (min(1.0, 3 / space.d),) * 2 * space.d, CPU)
    offsets = torch.from_numpy(rng.random((SHIFTS, 2 * space.d)))
    # A lattice is poor in a few projections, so each shift permutes the columns anew.
    columns = [rng.permutation(2 * space.d).tolist() for _ in offsets]
    # Standardise the outputs, so that no square overflows.
    centre = y.nanmean(1, keepdim=True)
    scale = spread(y)[:, None].clamp(min=1e-300)

    sums = y.new_zeros(SHIFTS, 2 * space.d + 2, len(y))
    for points in lattice.chunks(chunk_size(y.device, len(y) + space.d, 2**22)):
        for total, unit, order in zip(sums, shifted(points, offsets), columns, strict=True):
            a, b = map(from_cube, unit[:, order].chunk(2, 1))
            total += _moments(fitted, a, b, centre, scale)
    means = sums / size
    variance = (means[:, 1].mean(0) - means[:, 0].mean(0) ** 2).clamp(min=0)
    constant = warn_of_constant(fitted, variance)
    shares = (means[:, 2:] / (means[:, 1:2] - means[:, :1] ** 2)).where(~constant, 0.0)
    index = shares.mean(0).clamp(0, 1)
    reach = student(SHIFTS, 0.99) * shares.std(0) / math.sqrt(SHIFTS) + RESOLUTION
    std = scale[:, 0] * variance.sqrt()
    interval = widened(index, reach, relative_error(fitted, rmse, std, constant, rng))
    first, total = index.chunk(2)
    first_interval, total_interval = interval.chunk(2, 1)
    return Sensitivity(
        space.names,
        by_input(first.minimum(total)),
        by_input(total),
        by_input(first_interval),
        by_input(total_interval),
        by_input(std),
        _effects(fitted, from_cube, rng),
    )


def by_input(values: Tensor) -> Tensor:
    """From ``(…, K)`` to what the user gets, which has no last axis for one output."""
    return outputs_last(values.movedim(-1, 0))


def warn_of_constant(fitted: FittedGP, variance: Tensor) -> Tensor:
    constant = variance < 1e-20
    if constant.any():
        name = fitted.names[int(constant.byte().argmax())]
        message = f"{int(constant.sum())} outputs do not vary, first {name}; their indices are 0"
        message += ", so leave them out, or check the simulator"
        warn(message, AccuracyWarning)
    return constant


def relative_error(
    fitted: FittedGP, rmse: Tensor, std: Tensor, constant: Tensor, rng: np.random.Generator
) -> Tensor:
    return (rmse * noiseless_share(fitted, rng) / std).where(~constant, 0.0)


def mean_response(fitted: FittedGP, points: Tensor) -> Tensor:
    return fitted.predict(points, std=False, noise=False)[0]


def _moments(fitted: FittedGP, a: Tensor, b: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """Sums ``(2 + 2d, K)``: of the output, of its square, and for each first and total variance."""
    value = lambda points: (mean_response(fitted, points) - centre) / scale
    at_a = value(a)
    at_b = value(b)
    first = []
    total = []
    for k in range(a.shape[1]):
        mixed = a.clone()
        mixed[:, k] = b[:, k]
        change = value(mixed) - at_a
        first.append((at_b * change).sum(1))  # Saltelli et al. (2010)
        total.append(change.square().sum(1) / 2)  # Jansen (1999)
    both = torch.cat([at_a, at_b], 1)
    return torch.stack([both.sum(1) / 2, both.square().sum(1) / 2, *first, *total])


def widened(index: Tensor, reach: Tensor, error: Tensor) -> Tensor:
    """The ends ``(2, …)`` of an index's interval, from the sampling error and the emulator's.

    An index is sin² of an angle between the output and a space of functions. An error of relative
    size e, whatever its shape, turns the output by at most arcsin e.
    """
    signs = index.new_tensor([-1.0, 1.0])[:, None, None]
    angle = (index + signs * reach).clamp(0, 1).sqrt().asin()
    return (angle + signs * error.clamp(max=1).asin()).clamp(0, math.pi / 2).sin() ** 2


def _effects(fitted: FittedGP, from_cube: Marginals, rng: np.random.Generator) -> dict[str, Effect]:
    """The main effects, at evenly spaced quantiles of each input and at every category."""
    space = fitted.encoding.space
    lattice = rule(AVERAGED, space.d, "wd", (min(1.0, 3 / space.d),) * space.d, CPU)
    offset = torch.from_numpy(rng.random((1, space.d)))
    others = from_cube(shifted(lattice.points(), offset)[0])
    effects = {}
    for k, (name, axis) in enumerate(zip(space.names, space.axes, strict=True)):
        count = len(axis.values) if isinstance(axis, Choice) else LEVELS
        unit = ((torch.arange(count, device=CPU).double() + 0.5) / count)[:, None].expand(
            -1, space.d
        )
        # Use every category, however rare it is among the runs.
        values = (fitted.encoding.from_cube if isinstance(axis, Choice) else from_cube)(unit)
        levels = as_columns(space, values.cpu().numpy())[name]
        levels = levels.astype(np.int64) if isinstance(axis, Integer) else levels
        distinct = np.sort(np.unique(levels, return_index=True)[1])
        means = []
        for value in values[distinct, k]:
            held = others.clone()
            held[:, k] = value
            means.append(mean_response(fitted, held).mean(1))
        mean = outputs_last(torch.stack(means, 1))
        effects[name] = Effect(levels[distinct], mean, isinstance(axis, Log))
    return effects
