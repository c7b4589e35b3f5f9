"""After a sweep over all windows: whether to keep it, and what the next one should be."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from llhd.pinn.adaptive import budget
from llhd.pinn.adaptive.budget import Leg
from llhd.pinn.adaptive.state import Course
from llhd.pinn.adaptive.time_slabs import Window, Windows

#: How often training starts again from the mode that an eigenvalue has left.
RESTARTS = 2


def after_sweep(windows: Windows, course: Course, seed: int) -> Course:
    """Keep the sweep if it is the best, and plan the next if one is called for."""
    found, last = windows.judge(course.done, seed), course.done[-1]
    may_restart = found.doubts and windows.settings.work and course.restarts < RESTARTS
    if may_restart and (mode := windows.nearer_mode(last, seed)):
        ahead = (windows.leg_from(mode, last, seed, course.restarts),)
        course = replace(course, done=(), best=(), verdict=None, restarts=course.restarts + 1)
        return replace(course, ahead=ahead)
    before = course.verdict.error if course.verdict else math.inf
    paid = budget.PAYS * found.error < before
    # An estimate is not exact, so polishing must gain clearly to replace the default's result.
    if not course.best or (paid if course.polishing else found.error < before):
        course = replace(course, best=course.done, verdict=found)
    course = replace(course, done=(), sweep=course.sweep + 1, widening=course.widening == paid)
    course = _planned(windows, replace(course, idle=0 if paid else course.idle + 1))
    if course.ahead or course.polishing or not windows.settings.further:
        return course
    content = tuple(window._replace(content=True) for window in course.best)
    return _planned(windows, replace(course, polishing=True, idle=0, best=content))


def _planned(windows: Windows, course: Course) -> Course:
    settings, best = windows.settings, course.verdict
    assert best is not None
    goal = budget.goal(settings, course.polishing)
    patience = 1 if best.error > budget.FAR * goal else 0
    if not settings.work or best.error <= goal or best.noisy or course.idle > patience:
        return course
    misfits = [window.misfit for window in course.best]
    aim = min(course.aim, float(np.mean(misfits)) * goal / best.error / 2)
    return replace(course, aim=aim, ahead=tuple(_next_sweep(windows, course, best.error)))


def _next_sweep(windows: Windows, course: Course, error: float) -> list[Leg]:
    problem, settings = windows.problem, windows.settings
    steps = settings.steps if len(course.best) == 1 else budget.WINDOW_STEPS
    same = [_again(windows, window, steps, course.polishing) for window in course.best]
    # Halving a window doubles its cost, and widening it for the same gain costs twice that.
    halve = settings.time is not None and not course.widening
    worst = max(window.misfit for window in course.best)
    # Where errors grow, those of an early window count for more than its misfit shows.
    weak = 0.0 if error > budget.AMPLIFIED * worst else worst / budget.WEAK
    stronger: list[Leg] = []
    for leg, window in zip(same, course.best, strict=True):
        if window.content or window.misfit <= weak:
            stronger.append(leg)
        else:
            stronger += budget.halves(leg) if halve else [budget.grown(problem, settings, leg)]
    if error > budget.LOST and worst > budget.TOO_LONG and len(same) == 1 and not problem.data:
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
