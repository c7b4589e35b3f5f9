"""After a sweep over all slabs, or a round of a series: whether to keep it, and what is next."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from llhd.pinn.adaptive import continuation, tasks
from llhd.pinn.adaptive.controller import Controller
from llhd.pinn.adaptive.series_search import next_round
from llhd.pinn.adaptive.state import AdaptiveState, extended
from llhd.pinn.adaptive.tasks import SlabTask
from llhd.pinn.adaptive.time_slabs import TimeSlab, TimeSlabs
from llhd.pinn.estimation.estimate import ErrorEstimate


def after_sweep(
    controller: Controller, slabs: TimeSlabs, state: AdaptiveState, seed: int, spare: float
) -> AdaptiveState:
    """Keep the sweep if it is the best, and plan the next if one is called for.

    ``spare`` is the work that a time limit still pays for. It may exceed what the preset has left.
    """
    found = slabs.judge(state.done, seed)
    last = state.done[-1]
    may_restart = found.caveats and slabs.settings.work and state.restarts < controller.restarts
    if may_restart and (mode := slabs.nearer_mode(last, seed)):
        ahead = (slabs.task_from(mode, last, seed, state.restarts),)
        state = replace(state, done=(), best=(), estimate=None, restarts=state.restarts + 1)
        return replace(state, ahead=ahead)
    before = state.estimate.error if state.estimate else math.inf
    if not state.best or controller.is_better(found.error, before, state.polishing):
        state = replace(state, best=state.done, estimate=found)
    if not state.sweep and _may_have_missed_the_fit(controller, slabs, last, found):
        settings = slabs.settings
        task = SlabTask(last.net.span, last.net.subnets, last.n, settings.steps)
        return replace(state, done=(), sweep=1, ahead=(task._replace(holds_unknowns=True),))
    paid = controller.has_paid(found.error, before)
    widening = controller.widens_next(state.widening, paid)
    state = replace(state, done=(), reserve=(), sweep=state.sweep + 1, widening=widening)
    state = _planned(controller, slabs, replace(state, idle=0 if paid else state.idle + 1), spare)
    if state.is_busy or state.polishing or not slabs.settings.further:
        return state
    content = tuple(slab._replace(content=True) for slab in state.best)
    return _planned(controller, slabs, replace(state, polishing=True, idle=0, best=content), spare)


def after_round(
    controller: Controller, slabs: TimeSlabs, state: AdaptiveState, seed: int, spare: float
) -> AdaptiveState:
    """One more round of the series. If that ends it short of the goal, the network goes on."""
    before = state.series
    assert before is not None
    is_trial = state.estimate is None
    found = next_round(controller, slabs, before, seed)
    if found is None:
        state = replace(state, series=None)
        return state if is_trial else _planned(controller, slabs, state, spare)
    series, losses = found
    work = state.work if is_trial else state.work + series.spent - before.spent
    state = replace(state, series=series, work=work, history=extended(state, losses))
    if series.estimate is None:
        return state
    goal = controller.goal(polishing=bool(slabs.settings.further))
    # A series that meets every term but has caveats is final: the problem is ill-posed, and a
    # network would do no better.
    if (series.slab.residual if series.estimate.caveats else series.estimate.error) <= goal:
        return replace(state, ahead=(), best=(series.slab,), estimate=series.estimate)
    return state if is_trial or series.ahead else _planned(controller, slabs, state, spare)


def _may_have_missed_the_fit(
    controller: Controller, slabs: TimeSlabs, slab: TimeSlab, found: ErrorEstimate
) -> bool:
    """Whether a poor fit to data should be retried with the unknowns held at first.

    The first steps weight the data heavily. That can move an unknown to a value at which the
    equation no longer constrains the fields, such as a vanishing coefficient.
    """
    is_determined = "firm" in slab.weights and bool(slab.weights["firm"].all())
    is_poor = bool(found.caveats) or not found.residual < controller.too_long
    return bool(slabs.settings.work) and is_determined and is_poor


def _planned(
    controller: Controller, slabs: TimeSlabs, state: AdaptiveState, spare: float
) -> AdaptiveState:
    best = state.estimate
    assert best is not None
    if best.noisy or not controller.goes_on(best.error, state.idle, state.polishing):
        return state
    series = state.series
    if series and series.estimate and series.estimate.error < best.error:
        if series.ahead:  # the series has the smaller error, so it gets the rest of the work
            allowed = max(spare, slabs.settings.work + slabs.settings.further - state.work)
            return replace(state, series=series._replace(allowed=allowed, estimate=None))
        if controller.is_outdone(best.error, series.estimate.error):
            return state
    residual = float(np.mean([slab.residual for slab in state.best]))
    aim = controller.next_aim(state.aim, residual, best.error, state.polishing)
    ahead = _next_sweep(controller, slabs, state, best.error, spare)
    return replace(state, aim=aim, ahead=tuple(ahead))


def _next_sweep(
    controller: Controller, slabs: TimeSlabs, state: AdaptiveState, error: float, spare: float
) -> list[SlabTask]:
    problem = slabs.problem
    settings = slabs.settings
    steps = settings.steps if len(state.best) == 1 else tasks.SLAB_STEPS
    same = [_again(slabs, slab, steps, state.polishing) for slab in state.best]
    # Halving a slab doubles its cost, while widening its network for the same gain quadruples it.
    halve = settings.time is not None and not state.widening
    worst = max(slab.residual for slab in state.best)
    strong = controller.strong_below(error, worst)
    stronger: list[SlabTask] = []
    for task, slab in zip(same, state.best, strict=True):
        if slab.content or slab.residual <= strong:
            stronger.append(task)
        else:
            stronger += tasks.halves(task) if halve else [tasks.grown(slabs.costs, task)]
    if controller.should_start_afresh(error, worst) and len(same) == 1 and not problem.data:
        stronger = [_afresh(slabs, state.best[0], same[0])]
    left = max(spare, settings.work + settings.further * state.polishing - state.work)
    affordable = (slabs.costs.afford(plan, left) for plan in (stronger, same))
    return next(filter(None, affordable), [])


def _afresh(slabs: TimeSlabs, lost: TimeSlab, task: SlabTask) -> SlabTask:
    """A lost task from new weights, for a wider network. A continuation widens it at its end."""
    is_steady = slabs.settings.time is None
    viscosity = continuation.first_viscosity(*slabs.restored(lost, None)) if is_steady else 1.0
    task = task if viscosity > 1 else tasks.grown(slabs.costs, task)
    return task._replace(start=None, on_trial=not is_steady, viscosity=viscosity)


def _again(slabs: TimeSlabs, slab: TimeSlab, steps: int, polish: bool) -> SlabTask:
    net = slab.net
    free = slabs.settings.own_network and not slabs.problem.data
    subnets = slabs.magnified(slab) if free else net.subnets
    start = net._replace(tangent=None)
    return SlabTask(net.span, subnets, slab.n, steps, start, False, slab.unknowns, polish)
