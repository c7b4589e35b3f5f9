"""After a sweep over all windows: whether to keep it, and what the next one should be."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from llhd.pinn.adaptive import budget
from llhd.pinn.adaptive.budget import Leg
from llhd.pinn.adaptive.controller import Controller
from llhd.pinn.adaptive.state import Course
from llhd.pinn.adaptive.time_slabs import Window, Windows


def after_sweep(controller: Controller, windows: Windows, course: Course, seed: int) -> Course:
    """Keep the sweep if it is the best, and plan the next if one is called for."""
    found, last = windows.judge(course.done, seed), course.done[-1]
    may_restart = found.doubts and windows.settings.work and course.restarts < controller.restarts
    if may_restart and (mode := windows.nearer_mode(last, seed)):
        ahead = (windows.leg_from(mode, last, seed, course.restarts),)
        course = replace(course, done=(), best=(), verdict=None, restarts=course.restarts + 1)
        return replace(course, ahead=ahead)
    before = course.verdict.error if course.verdict else math.inf
    if not course.best or controller.is_better(found.error, before, course.polishing):
        course = replace(course, best=course.done, verdict=found)
    paid = controller.has_paid(found.error, before)
    widening = controller.widens_next(course.widening, paid)
    course = replace(course, done=(), sweep=course.sweep + 1, widening=widening)
    course = _planned(controller, windows, replace(course, idle=0 if paid else course.idle + 1))
    if course.ahead or course.polishing or not windows.settings.further:
        return course
    content = tuple(window._replace(content=True) for window in course.best)
    return _planned(controller, windows, replace(course, polishing=True, idle=0, best=content))


def _planned(controller: Controller, windows: Windows, course: Course) -> Course:
    best = course.verdict
    assert best is not None
    if best.noisy or not controller.goes_on(best.error, course.idle, course.polishing):
        return course
    misfit = float(np.mean([window.misfit for window in course.best]))
    aim = controller.next_aim(course.aim, misfit, best.error, course.polishing)
    ahead = _next_sweep(controller, windows, course, best.error)
    return replace(course, aim=aim, ahead=tuple(ahead))


def _next_sweep(
    controller: Controller, windows: Windows, course: Course, error: float
) -> list[Leg]:
    problem, settings = windows.problem, windows.settings
    steps = settings.steps if len(course.best) == 1 else budget.WINDOW_STEPS
    same = [_again(windows, window, steps, course.polishing) for window in course.best]
    # Halving a window doubles its cost, and widening it for the same gain costs twice that.
    halve = settings.time is not None and not course.widening
    worst = max(window.misfit for window in course.best)
    strong = controller.strong_below(error, worst)
    stronger: list[Leg] = []
    for leg, window in zip(same, course.best, strict=True):
        if window.content or window.misfit <= strong:
            stronger.append(leg)
        else:
            stronger += budget.halves(leg) if halve else [budget.grown(problem, settings, leg)]
    if controller.should_start_afresh(error, worst) and len(same) == 1 and not problem.data:
        wider = budget.grown(problem, settings, same[0])
        stronger = [wider._replace(start=None, on_trial=settings.time is not None)]
    left = settings.work + settings.further * course.polishing - course.work
    affordable = (budget.afford(problem, settings, legs, left) for legs in (stronger, same))
    return next(filter(None, affordable), [])


def _again(windows: Windows, window: Window, steps: int, polish: bool) -> Leg:
    patch, free = window.patch, windows.settings.own_network and not windows.problem.data
    branches = windows.magnified(window) if free else patch.branches
    start = patch._replace(tangent=None)
    return Leg(patch.span, branches, window.n, steps, start, False, window.unknowns, polish)
