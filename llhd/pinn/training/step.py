"""One training step, as a pure function of tensors that a GPU replays as one graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd._device.graphs import Replayed
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import MemberWeights, robust_weights
from llhd.pinn.optim import evidence
from llhd.pinn.optim.base import Optimizer, State, Step, parts_of
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.training.settings import Settings

#: Robust weights start at this step. Before it, large residuals are not outliers.
ROBUST_FROM = 35


class Carried(NamedTuple):
    """What one step hands to the next. ``Progress`` describes the fields."""

    theta: Tensor
    good: Tensor
    fault: Tensor
    state: State


class Moment(NamedTuple):
    stage: Optimizer
    #: The steps so far: in this stage, in this run, and with those before a warm start.
    in_stage: int
    in_run: int
    in_all: int


class _Rules(NamedTuple):
    """The choices of a step that no tensor holds. Other choices need another graph."""

    by_member: bool
    holds_unknowns: bool
    is_robust: bool
    has_points: bool


class Stepper:
    def __init__(self, collocation: Collocation, settings: Settings) -> None:
        self.collocation = collocation
        self.settings = settings
        self.members = MemberWeights(collocation.objective.problem, collocation.low)
        self._graph: tuple[Hashable, Replayed] | None = None
        self._schedules: dict[Hashable, Tensor] = {}

    def __call__(
        self, objective: Objective, moment: Moment, carried: Carried, batch: Batch | None
    ) -> tuple[Carried, Tensor]:
        """The state after the step, and each term's loss before. Without a batch it draws one."""
        stage, settings = moment.stage, self.settings
        is_newton = isinstance(stage, GaussNewton)
        may_be_robust = is_newton and settings.aided and bool(settings.concentrate)
        rules = _Rules(
            by_member=is_newton and settings.by_member,
            holds_unknowns=settings.holds_unknowns and moment.in_run < evidence.LEAD_STEPS,
            is_robust=may_be_robust and moment.in_all >= ROBUST_FROM,
            has_points=batch is not None,
        )
        drawn = self.collocation.numbers(moment.in_run) if batch is None else batch
        parts = parts_of(stage)
        if parts is None or budget_for(objective.device).is_host or not carried.state:
            advance = partial(_at_step, stage, moment.in_stage)
            return self._step(objective, rules, advance, carried, drawn, moment.in_run)

        names = tuple(carried.state)
        # Data change the loss weights between steps, so those are inputs too.
        decay = [] if objective.decay is None else [objective.decay]
        weights = [*objective.scales, *decay] if objective.problem.data else []
        key = moment.in_run - moment.in_stage, rules, names, len(weights)
        if self._graph is None or self._graph[0] != key:
            flat = partial(self._flat_step, objective, rules, parts[1], names, len(weights))
            self._graph = key, Replayed(flat)
        row = self._schedule(moment, parts[0])[moment.in_stage]
        losses, theta, good, fault, *state = self._graph[1](
            [row, *carried[:3], *carried.state.values(), *weights, *drawn]
        )
        return Carried(theta, good, fault, dict(zip(names, state, strict=True))), losses

    def _schedule(self, moment: Moment, of_step: Callable[[int], Sequence[float]]) -> Tensor:
        """For each step of the stage: its number in the run, and then the optimiser's schedule."""
        first, steps = moment.in_run - moment.in_stage, moment.stage.steps
        if (first, steps) not in self._schedules:
            rows = [(first + t, *of_step(t)) for t in range(steps)]
            self._schedules[first, steps] = self.collocation.objective.tensor(rows)
        return self._schedules[first, steps]

    def _flat_step(
        self,
        objective: Objective,
        rules: _Rules,
        advance: Callable[..., Step],
        names: Sequence[str],
        weights: int,
        tensors: Sequence[Tensor],
    ) -> list[Tensor]:
        row, theta, good, fault, *rest = tensors
        carried = Carried(theta, good, fault, dict(zip(names, rest, strict=False)))
        rest = rest[len(names) :]
        if weights:
            terms = len(objective.scales)
            decay = rest[terms] if weights > terms else None
            objective = objective.weighted(scales=rest[:terms], decay=decay)
        step, *schedule = row.unbind(0)
        scheduled = lambda *arguments: advance(*arguments, schedule)
        drawn = rest[weights:]
        carried, losses = self._step(objective, rules, scheduled, carried, drawn, step.long())
        return [losses, *carried[:3], *carried.state.values()]

    def _step(
        self,
        objective: Objective,
        rules: _Rules,
        advance: Callable[..., Step],
        carried: Carried,
        drawn: Sequence[Tensor],
        step: Any,
    ) -> tuple[Carried, Tensor]:
        theta = carried.theta
        objective = objective.for_one_step()
        if rules.by_member:
            objective = self.members.applied(objective, theta)
        batch = (
            drawn if rules.has_points else self.collocation.from_numbers(drawn, theta, objective)
        )
        if rules.holds_unknowns:
            objective = objective.with_unknowns_held(theta)
        factors = robust_weights(objective, theta, batch) if rules.is_robust else None
        weighted = objective.weighted(robust_weights=factors)
        moved, state, residuals = advance(weighted, batch, theta, carried.state)
        losses = objective.term_losses(residuals if factors is None else residuals / factors, batch)
        return guarded(
            carried._replace(state=state), objective.clamped(moved), losses, step
        ), losses


def _at_step(
    stage: Optimizer, t: int, objective: Objective, batch: Batch, theta: Tensor, state: State
) -> Step:
    return stage.step(objective, batch, theta, state, t)


def guarded(before: Carried, theta: Tensor, losses: Tensor, step: int | Tensor) -> Carried:
    """Move to ``theta``, except for seeds whose loss ``before`` or whose step is not finite."""
    # NaN fails every comparison, so this is `isfinite` in fewer operations.
    is_finite = torch.cat([losses, theta.sum(1, keepdim=True).abs()], 1) < math.inf
    running = before.fault[:, :1] < 0
    # The first column that is not finite is a term, or the step if it is the last.
    is_sound, term = is_finite.min(1, keepdim=True)
    has_loss = is_sound | (term == losses.shape[1])
    fault = torch.cat([torch.zeros_like(term).add_(step), term.masked_fill(has_loss, -1)], 1)
    good = before.theta.where(running & has_loss, before.good)
    fault = fault.where(running > is_sound, before.fault)
    return Carried(theta.where(running & is_sound, good), good, fault, before.state)
