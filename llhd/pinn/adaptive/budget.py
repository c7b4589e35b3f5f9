"""The runs that adaptive training makes, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from llhd.pinn.geometry.lattices import fibonacci
from llhd.pinn.nn.multi_field import Branches, BuiltIn, describe_branches, rebuild_branches
from llhd.pinn.nn.piecewise import Patch
from llhd.pinn.problem.problem import Problem
from llhd.pinn.problem.terms import FixedTerm, slices_of
from llhd.pinn.training.settings import Settings

#: The misfit is looked at so often.
EVERY = 10
#: Steps for a window that is one of several, and the fewest that are worth taking.
WINDOW_STEPS, FEWEST_STEPS = 80, 50
#: Each sweep widens the network by this factor, up to so many weights.
GROWTH, MAX_WEIGHTS = 1.4, 4500
#: The most numbers that polishing solves for.
MAX_POLISHED = 5500
#: Operations in a unit of work.
FLOPS = 5.5e10


class Leg(NamedTuple):
    """One run to be made: a network on a span of time, or on the whole box."""

    span: tuple[float, float]
    branches: Branches
    n: int
    steps: int
    #: The network to start from, if not the window before or random weights.
    start: Patch | None = None
    #: Whether it is given up for a shorter one if it goes badly.
    on_trial: bool = False
    #: The coefficients that go with ``start``.
    unknowns: dict[str, float] | None = None
    #: Whether its refinement spares no effort.
    polish: bool = False

    def describe(self) -> dict[str, Any]:
        start = self.start and [self.start.describe(), self.start.weights]
        return self._asdict() | {"branches": describe_branches(self.branches), "start": start}

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> Leg:
        start, (low, high) = described["start"], described["span"]
        return cls(**described)._replace(
            span=(low, high),
            branches=rebuild_branches(described["branches"]),
            start=start and Patch.rebuild(*start),
        )


def rounds(problem: Problem, settings: Settings, leg: Leg) -> tuple[int, ...]:
    """The number of anchors in each round of refinement."""
    weights = BuiltIn(leg.branches, problem).size
    counts = [min(2, MAX_WEIGHTS // weights)]
    if leg.polish:
        counts += [min(4, MAX_POLISHED // weights)] * 2
    return tuple(count for count in counts if count and settings.refine)


def refining_cost(problem: Problem, settings: Settings, leg: Leg) -> float:
    weights, step = BuiltIn(leg.branches, problem).size, step_cost(problem, settings, leg)
    return sum(
        anchors * 5 * step + 12 * (anchors * weights) ** 3 / FLOPS
        for anchors in rounds(problem, settings, leg)
    )


def leg_cost(problem: Problem, settings: Settings, leg: Leg) -> float:
    training = (leg.steps + EVERY) * step_cost(problem, settings, leg)
    return training + refining_cost(problem, settings, leg)


def step_cost(problem: Problem, settings: Settings, leg: Leg) -> float:
    """About the seconds of a Gauss–Newton step on two cores.

    It is counted and not timed, so that a seed fixes the result on any machine.
    """
    weights, cost, rows = BuiltIn(leg.branches, problem).size, 0.003, 0.0
    for term in problem.terms:
        points = term.drawn(leg.n, problem.space.d) * (1 + settings.concentrate)
        points = len(term.points) if isinstance(term, FixedTerm) else points
        rows += term.columns * term.rows(points)
        overhead = 1.5e-3 * slices_of(term) ** 0.5
        cost += (1 + term.columns) * (overhead + 2e-9 * points * weights * len(term.keys))
    side = min(rows, weights)
    return cost + (rows * weights * side + side**3) / FLOPS


def span_from(low: float, length: float, end: float) -> tuple[float, float]:
    """About that long, and leaving no sliver before the end."""
    count = max(1, math.ceil((end - low) / length - 0.25))
    return low, end if count == 1 else low + (end - low) / count


def grown(problem: Problem, settings: Settings, leg: Leg) -> Leg:
    """With a wider network and more points, as far as those are the solver's to choose."""
    if "network" not in settings.given:
        wider = tuple(
            branch._replace(spec=replace(branch.spec, width=round(GROWTH * branch.spec.width)))
            for branch in leg.branches
        )
        if BuiltIn(wider, problem).size > MAX_WEIGHTS:
            return leg
        leg = leg._replace(branches=wider)
    if "n" not in settings.given:
        leg = leg._replace(n=fibonacci(1.2 * leg.n))
    return leg


def halves(leg: Leg) -> list[Leg]:
    low, high = leg.span
    middle = (low + high) / 2
    return [leg._replace(span=span, steps=WINDOW_STEPS) for span in ((low, middle), (middle, high))]


def afford(problem: Problem, settings: Settings, legs: Sequence[Leg], work: float) -> list[Leg]:
    """The legs with as many of their steps as the work allows, or none if those are too few."""
    fixed = sum(leg_cost(problem, settings, leg._replace(steps=0)) for leg in legs)
    training = sum(leg.steps * step_cost(problem, settings, leg) for leg in legs)
    share = min(1.0, (work - fixed) / training)
    shortened = [leg._replace(steps=int(leg.steps * share)) for leg in legs]
    return shortened if max(leg.steps for leg in shortened) >= FEWEST_STEPS else []
