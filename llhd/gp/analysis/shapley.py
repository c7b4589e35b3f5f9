"""Which inputs matter, where they lie as the runs do: Shapley effects (Owen, 2014).

Inputs are freed one by one in a random order, and each is credited with the variance that it adds
(Song, Nelson and Staum, 2016). The freed ones are drawn given the rest, so no point is impossible.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU, as_count, as_rng
from llhd.designs.columns import as_columns
from llhd.gp.analysis import sobol
from llhd.gp.analysis.input_law import InputLaw, Mixture
from llhd.gp.analysis.sobol import Effect, Sensitivity
from llhd.gp.predictors.fitted import FittedGP, outputs_last
from llhd.gp.statistics import spread
from llhd.integration import student
from llhd.space import Log

#: In each group, every input comes first in one order and last in its reverse.
GROUPS = 16
#: This many groups are repeated under a bootstrap of the inputs' law, to measure its uncertainty.
BOOTSTRAPS = 8


def analyse(fitted: FittedGP, rmse: Tensor, n: int | None, seed: int) -> Sensitivity:
    rng = as_rng(seed)
    law = InputLaw(fitted, rng)
    if law.mixture is None:
        return sobol.analyse(fitted, rmse, n, seed, law.from_cube)
    d = fitted.encoding.space.d
    count = sobol.FEW_POINTS if n is None else as_count(n, "n", 8 * GROUPS)
    size = 2 ** max(2, round(math.log2(count / (2 * GROUPS * d))))
    scale = spread(fitted.outputs)[:, None].clamp(min=1e-300)
    laws = [law.mixture] * GROUPS + [law.resampled(rng) for _ in range(BOOTSTRAPS)]
    seeds = rng.integers(2**62, size=GROUPS).tolist() * 2
    pairs = zip(laws, map(as_rng, seeds), strict=False)
    groups = torch.stack([_group(fitted, law, own, size, scale, stream) for own, stream in pairs])
    variances = groups[:, 2].sum(1)
    variance = variances[:GROUPS].mean(0)
    constant = sobol.warn_of_constant(fitted, variance)
    shares = (groups / variances[:, None, None]).where(~constant, 0.0).flatten(1, 2)
    shares, again = shares.split(GROUPS)
    index = shares.mean(0).clamp(0, 1)
    of_points = student(GROUPS, 0.99) * shares.std(0) / math.sqrt(GROUPS)
    of_law = student(BOOTSTRAPS + 1, 0.95) * (again - shares[:BOOTSTRAPS]).square().mean(0).sqrt()
    reach = torch.hypot(of_points, of_law) + sobol.RESOLUTION
    std = scale[:, 0] * variance.sqrt()
    interval = sobol.widened(index, reach, sobol.relative_error(fitted, rmse, std, constant, rng))
    first, total, shapley = map(sobol.by_input, index.chunk(3))
    of_first, of_total, shapley_interval = map(sobol.by_input, interval.chunk(3, 1))
    names = fitted.encoding.space.names
    effects = _effects(fitted, law, rng)
    found = Sensitivity(names, first, total, of_first, of_total, sobol.by_input(std), effects)
    found.shapley = shapley
    found.shapley_interval = shapley_interval
    return found


def _group(
    fitted: FittedGP,
    law: InputLaw,
    mixture: Mixture,
    size: int,
    scale: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """``(3, d, K)``: each input's first-order, total and Shapley variance, from one group of
    orders.
    """
    d = fitted.encoding.space.d
    shuffled = rng.permutation(d)
    orders = [np.roll(shuffled, -start).tolist() for start in range(d)]
    orders += [order[::-1] for order in orders]
    left = [_left(fitted, law, mixture, order, size, scale, rng) for order in orders]
    found = scale.new_zeros(3, d, len(scale))
    for order, own in zip(orders, left, strict=True):
        found[0, order[0]] += (own[0] - own[1]) / 2
        found[1, order[-1]] += own[-2] / 2
        found[2, order] += (own[:-1] - own[1:]) / len(orders)
    return found


def _left(
    fitted: FittedGP,
    law: InputLaw,
    mixture: Mixture,
    order: list[int],
    size: int,
    scale: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """``(d + 1, K)``: the variance that is left once the first 0 to d of ``order`` are known."""
    d = len(order)
    mixture = mixture.in_order(order)
    cube = _sobol_points(size, 2 * d + 2, rng)
    base = mixture.draw(cube[:, ::2])
    kept = torch.arange(d + 1, device=CPU).repeat_interleave(size)
    scores = mixture.completed(base.repeat(d + 1, 1), kept, cube[:, 1::2].repeat(d + 1, 1))
    points = law.from_scores(scores[:, np.argsort(order)])
    values = (sobol.mean_response(fitted, points) / scale).unflatten(1, (d + 1, size))
    return (values - values[:, -1:]).square().mean(2).T / 2


def _effects(fitted: FittedGP, law: InputLaw, rng: np.random.Generator) -> dict[str, Effect]:
    """The output's mean at each level of an input, with the others as they are there."""
    space = fitted.encoding.space
    assert law.mixture is not None
    cube = _sobol_points(sobol.AVERAGED, space.d + 1, rng)
    shares = (torch.arange(sobol.LEVELS, device=CPU).double() + 0.5) / sobol.LEVELS
    given = torch.special.ndtri(shares).repeat_interleave(len(cube))[:, None].expand(-1, space.d)
    effects = {}
    for k, (name, axis) in enumerate(zip(space.names, space.axes, strict=True)):
        order = np.roll(np.arange(space.d), -k).tolist()
        first = torch.ones_like(given[:, 0])
        scores = law.mixture.in_order(order).completed(given, first, cube.repeat(len(shares), 1))
        points = law.from_scores(scores[:, np.argsort(order)])
        means = sobol.mean_response(fitted, points).unflatten(1, (len(shares), -1)).mean(2)
        values = as_columns(space, points[:: len(cube)].cpu().numpy())[name]
        levels = values[np.sort(np.unique(values, return_index=True)[1])]
        means = torch.stack([means[:, np.flatnonzero(values == v)].mean(1) for v in levels], 1)
        effects[name] = Effect(levels, outputs_last(means), isinstance(axis, Log))
    return effects


def _sobol_points(count: int, d: int, rng: np.random.Generator) -> Tensor:
    """About ``count`` scrambled Sobol points, shifted off the cube's faces."""
    from scipy.stats import qmc

    return torch.from_numpy(qmc.Sobol(d, rng=rng).random_base2(round(math.log2(count))) + 2.0**-31)
