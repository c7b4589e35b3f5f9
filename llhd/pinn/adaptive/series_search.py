"""A sparse polynomial series, which is tried before the network in many inputs.

A smooth solution whose inputs interact only a few at a time needs few products of polynomials, and
reaches rounding error in seconds. Each round fits the current products and selects the next. If the
series misses its goal, a network makes one sweep, and the better of the two goes on.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.pinn.adaptive.controller import BEYOND_MESHES, Controller
from llhd.pinn.adaptive.time_slabs import TimeSlab, TimeSlabs
from llhd.pinn.estimation.estimate import ErrorEstimate
from llhd.pinn.estimation.residuals import relative_residuals
from llhd.pinn.initialization.scaling import FieldScales, find_scales
from llhd.pinn.loss.collocation import SERIES, Collocation, fresh_lattice, streams
from llhd.pinn.loss.objective import Objective
from llhd.pinn.loss.weighting import balanced, by_member
from llhd.pinn.nn.first_layer import scaled_ends
from llhd.pinn.nn.piecewise import SlabNetwork
from llhd.pinn.nn.polynomials import Basis, Series, singles
from llhd.pinn.nn.taylor import Subnetwork
from llhd.pinn.optim.stepwise import CANDIDATES, SeriesStep
from llhd.pinn.problem.problem import Problem
from llhd.pinn.training.initial_run import in_own_units
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.warm_start import WarmStart
from llhd.space import Log

#: The residual rows per weight, the fewest interior points, and the share of extra points that are
#: drawn where the residual is large.
ROWS = 4
LEAST_POINTS = 987
CONCENTRATE = 0.25
#: The initial series is linear, and varies by about this share of each field's scale.
SLOPE = 0.1


class SeriesSearch(NamedTuple):
    """Where the search stands between two rounds."""

    #: The last fit. Before the first round it holds the initial weights.
    slab: TimeSlab
    #: The products of the next round, or None if more rounds would not pay.
    ahead: Series | None
    #: The work that the search may still do, and the work that it has done.
    allowed: float
    spent: float = 0.0
    #: The relative residual after each round.
    residuals: tuple[float, ...] = ()
    #: The error estimate, made when the search ends or pauses. It is None while the search runs.
    estimate: ErrorEstimate | None = None

    def describe(self) -> dict[str, Any]:
        parts = {"slab": self.slab.describe(), "ahead": self.ahead and asdict(self.ahead)}
        return self._asdict() | parts

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> SeriesSearch:
        return cls(**described)._replace(
            slab=TimeSlab.rebuild(described["slab"]),
            ahead=described["ahead"] and Series.rebuild(described["ahead"]),
            residuals=tuple(described["residuals"]),
            estimate=described["estimate"] and ErrorEstimate(*described["estimate"]),
        )


def is_due(problem: Problem, settings: Settings, warm: WarmStart) -> bool:
    """Whether to try a series: only if the user left network, points and steps to the solver.

    Problems with data are excluded, since a series has no prior to keep it from fitting noise.
    """
    is_free = settings.work and settings.refine and settings.new_lattices and not settings.given
    if not is_free or settings.forced:
        return False
    if problem.data or problem.unknowns or problem.regions or problem.depends:
        return False
    if not warm.networks:
        return problem.space.d >= BEYOND_MESHES
    return warm.time is None and isinstance(warm.networks[0][0].subnets[0].spec, Series)


def begin(controller: Controller, slabs: TimeSlabs, warm: WarmStart) -> SeriesSearch:
    """Start from an earlier solution's series, or from polynomials of degree 2 in single inputs."""
    problem = slabs.problem
    field_scales = find_scales(problem, slabs.like.device, slabs.settings.by_member)
    if warm.networks:
        net = slabs.transplant(*warm.networks[0])._replace(span=slabs.span)
    else:
        net = _gentle_slope(problem, field_scales, slabs.like)._replace(span=slabs.span)
    series = _series_of(net)
    products = tuple(dict.fromkeys([*series.products, *singles(problem.space.d, 2)]))
    slab = TimeSlab(
        net, 0, {}, field_scales[:2], {}, 1.0, [0.0] * len(problem.fields), (0.0, 0.0), None
    )
    allowed = controller.series_trial_share * controller.work
    return SeriesSearch(slab, replace(series, products=products), allowed)


def _gentle_slope(problem: Problem, field_scales: FieldScales, like: Tensor) -> SlabNetwork:
    """A linear initial series. A constant would fail in an equation that divides by |∇u|."""
    d = problem.space.d
    lines = Series(_bases(problem), singles(d, 1))
    slopes = [SLOPE * scale / d for scale in field_scales.scale for _ in range(d)]
    weights = like.new_tensor([*slopes, *field_scales.offset])
    return SlabNetwork((Subnetwork.whole(lines, problem),), weights)


def _bases(problem: Problem) -> tuple[Basis, ...]:
    inside = problem.terms[0].sample(problem.space, 4181)
    periodic = problem.columns(problem.periodic)
    bases = []
    for k, axis in enumerate(problem.space.axes):
        low, high = scaled_ends(axis)
        if k in problem.geometry.shaped and k not in periodic and not isinstance(axis, Log):
            bases.append(Basis.of_sample(inside[:, k]))
        else:
            bases.append(Basis((low + high) / 2, (high - low) / 2))
    return tuple(bases)


def _series_of(net: SlabNetwork) -> Series:
    spec = net.subnets[0].spec
    assert isinstance(spec, Series)
    return spec


def next_round(
    controller: Controller, slabs: TimeSlabs, search: SeriesSearch, seed: int
) -> tuple[SeriesSearch, dict[str, Tensor]] | None:
    """Fit one round, and return the search with each term's loss ``(1,)`` before that fit.

    Returns None if a term is not finite.
    """
    assert search.ahead is not None
    problem = slabs.problem
    number = len(search.residuals)
    net = _with_products(search.slab.net, search.ahead)
    plain, theta = slabs.restored(search.slab._replace(net=net), None)
    n = _points_for(problem, plain.size)
    collocation = Collocation(plain, fresh_lattice(n, CONCENTRATE), [seed])
    objective = by_member(plain, theta)
    batch = collocation.draw(2 * number, theta, objective)
    objective = objective.weighted(scales=balanced(objective, theta, batch, rescale=True))
    step = SeriesStep(objective, theta, batch)
    losses = objective.term_losses(step.residuals, batch)

    fresh = collocation.uniform(2 * number + 1)
    slab = search.slab._replace(
        net=in_own_units(plain, step.theta[0])._replace(span=net.span),
        n=n,
        residual=max(relative_residuals(plain, step.theta, fresh, problem.space).values()),
        spread=plain.fields(step.theta, fresh[0][0]).std(0).nan_to_num(0.0).tolist(),
        rms=(_rms(plain, step.theta, batch[0]), _rms(plain, step.theta, fresh[0])),
    )
    if not (losses.isfinite().all() and slab.residual < math.inf):
        return None
    rated = len(problem.fields) * min(CANDIDATES, 2 * problem.space.d * plain.size)
    cost = slabs.costs.of_series(step.residuals.numel(), plain.size, rated)
    residuals = (*search.residuals, slab.residual)
    search = SeriesSearch(slab, None, search.allowed - cost, search.spent + cost, residuals)
    if controller.series_goes_on(residuals, search.spent, bool(slabs.settings.further)):
        (rng,) = streams([seed], SERIES, number)
        most = slabs.costs.budget.weights // len(problem.fields) - 1
        search = search._replace(ahead=step.following(most, rng))
    if search.ahead is None or search.allowed < cost / 2:
        search = search._replace(estimate=slabs.judge([slab], seed))
    names = (term.name for term in plain.problem.terms)
    return search, dict(zip(names, losses.T, strict=True))


def _points_for(problem: Problem, weights: int) -> int:
    d = problem.space.d
    rows = sum(term.columns * term.rows(term.drawn(LEAST_POINTS, d)) for term in problem.terms)
    return int(LEAST_POINTS * max(1, ROWS * weights / rows)) | 1


def _rms(objective: Objective, theta: Tensor, x: Tensor) -> float:
    return float(objective.plain(theta, 0, x).square().mean().sqrt())


def _with_products(net: SlabNetwork, series: Series) -> SlabNetwork:
    """The network with the products of ``series``. Kept ones keep their weights; new ones get 0."""
    (subnet,) = net.subnets
    fields = len(subnet.fields)
    places = {product: k for k, product in enumerate(_series_of(net).products)}
    old, constant = net.weights.tensor_split([fields * len(places)])
    padded = torch.nn.functional.pad(old.view(fields, len(places)), (0, 1))
    taken = padded[:, [places.get(product, -1) for product in series.products]]
    weights = torch.cat([taken.flatten(), constant])
    return net._replace(subnets=(subnet._replace(spec=series),), weights=weights)
