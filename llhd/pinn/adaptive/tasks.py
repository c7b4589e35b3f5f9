"""The runs that adaptive training makes, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from llhd.pinn.geometry.lattices import fibonacci
from llhd.pinn.nn.multi_field import (
    MultiFieldNetwork,
    Subnetworks,
    describe_subnets,
    rebuild_subnets,
    subnets_for,
)
from llhd.pinn.nn.piecewise import SlabNetwork
from llhd.pinn.nn.polynomials import Series
from llhd.pinn.nn.taylor import MLP, Subnetwork
from llhd.pinn.problem.problem import Problem
from llhd.pinn.problem.terms import FixedTerm, slices_of
from llhd.pinn.training.checkpoint import as_stored, from_stored
from llhd.pinn.training.settings import Settings

#: The residual is looked at so often.
EVERY = 10
#: Steps for a slab that is one of several, and the fewest that are worth taking.
SLAB_STEPS = 80
FEWEST_STEPS = 50
#: Each sweep widens the network by this factor, up to so many weights.
GROWTH = 1.4
MAX_WEIGHTS = 4500
#: The most numbers that polishing solves for.
MAX_POLISHED = 5500
#: Operations in a unit of work.
FLOPS = 5.5e10


class SlabTask(NamedTuple):
    """One run to be made: a network on a span of time, or on the whole box."""

    span: tuple[float, float]
    subnets: Subnetworks
    n: int
    steps: int
    #: The network to start from, if not the slab before or random weights.
    start: SlabNetwork | None = None
    #: Whether it is given up for a shorter one if it goes badly.
    on_trial: bool = False
    #: The coefficients that go with ``start``.
    unknowns: dict[str, float] | None = None
    #: Whether its refinement spares no effort.
    polish: bool = False
    #: As in ``Settings``.
    holds_unknowns: bool = False

    def describe(self) -> dict[str, Any]:
        start = self.start and [self.start.describe(), self.start.weights]
        return as_stored(self._asdict()) | {
            "branches": describe_subnets(self.subnets),
            "start": start,
        }

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> SlabTask:
        start = described["start"]
        low, high = described["span"]
        return cls(**from_stored(described))._replace(
            span=(low, high),
            subnets=rebuild_subnets(described["branches"]),
            start=start and SlabNetwork.rebuild(*start),
        )


def rounds(problem: Problem, settings: Settings, task: SlabTask) -> tuple[int, ...]:
    """The number of anchors in each round of refinement."""
    weights = MultiFieldNetwork(task.subnets, problem).size
    counts = [min(2, MAX_WEIGHTS // weights)]
    if task.polish:
        counts += [min(4, MAX_POLISHED // weights)] * 2
    return tuple(count for count in counts if count and settings.refine)


def refining_cost(problem: Problem, settings: Settings, task: SlabTask) -> float:
    weights = MultiFieldNetwork(task.subnets, problem).size
    step = step_cost(problem, settings, task)
    return sum(
        anchors * 5 * step + 12 * (anchors * weights) ** 3 / FLOPS
        for anchors in rounds(problem, settings, task)
    )


def task_cost(problem: Problem, settings: Settings, task: SlabTask) -> float:
    training = (task.steps + EVERY) * step_cost(problem, settings, task)
    return training + refining_cost(problem, settings, task)


def step_cost(problem: Problem, settings: Settings, task: SlabTask) -> float:
    """About the seconds of a Gauss–Newton step on two cores.

    It is counted and not timed, so that a seed fixes the result on any machine.
    """
    weights = MultiFieldNetwork(task.subnets, problem).size
    cost = 0.003
    rows = 0.0
    for term in problem.terms:
        points = term.drawn(task.n, problem.space.d) * (1 + settings.concentrate)
        points = len(term.points) if isinstance(term, FixedTerm) else points
        rows += term.columns * term.rows(points)
        overhead = 1.5e-3 * slices_of(term) ** 0.5
        carried = len(term.keys) - max(0, len(term.summed) - 1)
        cost += (1 + term.columns) * (overhead + 2e-9 * points * weights * carried)
    side = min(rows, weights)
    return cost + (rows * weights * side + side**3) / FLOPS


def series_cost(rows: int, weights: int, rated: int) -> float:
    """Of a round that fits so many weights, and rates so many more."""
    algebra = (weights + 2 * rated) * weights * (rows + weights)
    return 0.2 + algebra / FLOPS + 3e-8 * rows * (2 * weights + rated)


def span_from(low: float, length: float, end: float) -> tuple[float, float]:
    """About that long, and leaving no sliver before the end."""
    count = max(1, math.ceil((end - low) / length - 0.25))
    return low, end if count == 1 else low + (end - low) / count


def grown(problem: Problem, settings: Settings, task: SlabTask) -> SlabTask:
    """With a wider network and more points, as far as those are the solver's to choose."""
    if isinstance(task.subnets[0].spec, Series):  # an earlier solution's, which cannot grow here
        assert isinstance(settings.network, MLP)
        return task._replace(subnets=subnets_for(problem, settings.network), start=None)
    if "network" not in settings.given:
        wider = tuple(map(_wider, task.subnets))
        if MultiFieldNetwork(wider, problem).size > MAX_WEIGHTS:
            return task
        task = task._replace(subnets=wider)
    if "n" not in settings.given:
        task = task._replace(n=fibonacci(1.2 * task.n))
    return task


def _wider(subnet: Subnetwork) -> Subnetwork:
    assert isinstance(subnet.spec, MLP)
    return subnet._replace(spec=replace(subnet.spec, width=round(GROWTH * subnet.spec.width)))


def halves(task: SlabTask) -> list[SlabTask]:
    low, high = task.span
    middle = (low + high) / 2
    return [task._replace(span=span, steps=SLAB_STEPS) for span in ((low, middle), (middle, high))]


def afford(
    problem: Problem, settings: Settings, tasks: Sequence[SlabTask], work: float
) -> list[SlabTask]:
    """The tasks with as many of their steps as the work allows, or none if those are too few."""
    fixed = sum(task_cost(problem, settings, task._replace(steps=0)) for task in tasks)
    training = sum(task.steps * step_cost(problem, settings, task) for task in tasks)
    share = min(1.0, (work - fixed) / training)
    shortened = [task._replace(steps=int(task.steps * share)) for task in tasks]
    return shortened if max(task.steps for task in shortened) >= FEWEST_STEPS else []
