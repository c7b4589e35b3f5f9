"""The runs that adaptive training makes, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from llhd._device.budget import Budget
from llhd.pinn.adaptive import continuation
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
from llhd.pinn.problem.terms import FixedTerm, Term, slices_of
from llhd.pinn.training.checkpoint import as_stored, from_stored
from llhd.pinn.training.settings import Settings

#: The residual is checked every this many steps.
EVERY = 10
#: The steps for a slab that is one of several, and the fewest steps for which a task is run.
SLAB_STEPS = 80
FEWEST_STEPS = 50
#: Each sweep widens the network by the first of these factors that the budget allows.
GROWTH = (1.4, 1.3, 1.2)


class SlabTask(NamedTuple):
    """One run to be made: a network on a span of time, or on the whole box."""

    span: tuple[float, float]
    subnets: Subnetworks
    n: int
    steps: int
    #: The warm start. Without one, a task starts from the slab before, or from random weights.
    start: SlabNetwork | None = None
    #: Whether the slab is abandoned for a shorter one if its residual stays large.
    on_trial: bool = False
    #: The values of the unknown coefficients that go with ``start``.
    unknowns: dict[str, float] | None = None
    #: Whether refinement makes two further rounds, with more anchors.
    polish: bool = False
    #: Whether the unknown coefficients stay at their starting values during the first steps.
    holds_unknowns: bool = False
    #: Above 1, the task is a stage of a continuation, and only gives the next one its start.
    viscosity: float = 1.0

    @property
    def is_stage(self) -> bool:
        return self.viscosity > 1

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


class Costs(NamedTuple):
    """The work of tasks in counted seconds: a fixed overhead, and operations at the stated rate.

    It is counted and not timed, so that a seed fixes the result on one kind of device.
    """

    problem: Problem
    settings: Settings
    budget: Budget

    def weights(self, task: SlabTask) -> int:
        return MultiFieldNetwork(task.subnets, self.problem).size

    def _directions(self, task: SlabTask) -> int:
        """What refinement solves for at each anchor."""
        return min(self.weights(task), self.budget.weights)

    def rounds(self, task: SlabTask) -> tuple[int, ...]:
        """The number of anchors in each round of refinement."""
        size = self._directions(task)
        counts = [min(2, self.budget.weights // size)]
        if task.polish:
            counts += [min(4, self.budget.polished_weights // size)] * 2
        return tuple(counts) if self.settings.refine else ()

    def _points(self, term: Term, task: SlabTask) -> float:
        if isinstance(term, FixedTerm):
            return len(term.points)
        return term.drawn(task.n, self.problem.space.d) * (1 + self.settings.concentrate)

    def _rows(self, task: SlabTask) -> float:
        return sum(t.columns * t.rows(self._points(t, task)) for t in self.problem.terms)

    def batch(self, task: SlabTask) -> int:
        """The most seeds whose Jacobians are kept side by side."""
        return max(1, int(self.budget.jacobian_entries / (self._rows(task) * self.weights(task))))

    def of_step(self, task: SlabTask) -> float:
        """One Gauss–Newton step: the network's passes, JᵀJ and its Cholesky factor."""
        weights = self.weights(task)
        per_entry = 2e-9 / self.budget.speed
        cost = 0.003
        rows = self._rows(task)
        for term in self.problem.terms:
            points = self._points(term, task)
            overhead = 1.5e-3 * slices_of(term) ** 0.5
            carried = len(term.keys) - max(0, len(term.summed) - 1)
            cost += (1 + term.columns) * (overhead + per_entry * points * weights * carried)
        side = min(rows, weights)
        return cost + (rows * weights * side + side**3) / self.budget.rate

    def of_refining(self, task: SlabTask) -> float:
        step = self.of_step(task)
        return sum(
            anchors * 5 * step + 12 * (anchors * self._directions(task)) ** 3 / self.budget.rate
            for anchors in self.rounds(task)
        )

    def of_task(self, task: SlabTask) -> float:
        stages = math.log(task.viscosity, continuation.RATIO)
        before = stages * (continuation.STAGE_STEPS + EVERY) * self.of_step(task)
        last = self.last_stage(task)
        return before + (task.steps + EVERY) * self.of_step(last) + self.of_refining(last)

    def last_stage(self, task: SlabTask) -> SlabTask:
        """The run on the user's own equation. The stages before it need less width."""
        return grown(self, task)._replace(viscosity=1.0) if task.is_stage else task

    def of_series(self, rows: int, weights: int, rated: int) -> float:
        """The work of one round that fits ``weights`` products and scores ``rated`` candidates."""
        algebra = (weights + 2 * rated) * weights * (rows + weights)
        features = 3e-8 / self.budget.speed * rows * (2 * weights + rated)
        return 0.2 + algebra / self.budget.rate + features

    def afford(self, tasks: Sequence[SlabTask], work: float) -> list[SlabTask]:
        """The tasks with as many steps as the work allows, or none if those are too few."""
        fixed = sum(self.of_task(task._replace(steps=0)) for task in tasks)
        training = sum(task.steps * self.of_step(self.last_stage(task)) for task in tasks)
        share = min(1.0, (work - fixed) / training)
        shortened = [task._replace(steps=int(task.steps * share)) for task in tasks]
        return shortened if max(task.steps for task in shortened) >= FEWEST_STEPS else []


def span_from(low: float, length: float, end: float) -> tuple[float, float]:
    """A span from ``low`` of about ``length``, adjusted so that equal spans reach ``end``."""
    count = max(1, math.ceil((end - low) / length - 0.25))
    return low, end if count == 1 else low + (end - low) / count


def grown(costs: Costs, task: SlabTask) -> SlabTask:
    """The task with a wider network and more points, as far as those are the solver's to choose."""
    problem, settings, budget = costs
    # A series cannot be widened, so a network replaces it.
    if isinstance(task.subnets[0].spec, Series):
        assert isinstance(settings.network, MLP)
        return task._replace(subnets=subnets_for(problem, settings.network), start=None)
    if "network" not in settings.given:
        choices = (tuple(_wider(subnet, factor) for subnet in task.subnets) for factor in GROWTH)
        fitting = (own for own in choices if MultiFieldNetwork(own, problem).size <= budget.weights)
        if (wider := next(fitting, None)) is None:
            return task
        task = task._replace(subnets=wider)
    if "n" not in settings.given:
        task = task._replace(n=fibonacci(1.2 * task.n))
    return task


def _wider(subnet: Subnetwork, factor: float) -> Subnetwork:
    assert isinstance(subnet.spec, MLP)
    return subnet._replace(spec=replace(subnet.spec, width=round(factor * subnet.spec.width)))


def halves(task: SlabTask) -> list[SlabTask]:
    low, high = task.span
    middle = (low + high) / 2
    return [task._replace(span=span, steps=SLAB_STEPS) for span in ((low, middle), (middle, high))]
