"""Training that follows the problem: sweeps over windows of time, each better than the last.

The first sweep finds the windows. A problem that is not marched has a single one. Later sweeps go
over them again, halving or widening the weak ones, while the error asks for it and that pays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from llhd.pinn.adaptive import budget
from llhd.pinn.adaptive.budget import Leg
from llhd.pinn.adaptive.controller import controller_for
from llhd.pinn.adaptive.state import Course, completed, longer
from llhd.pinn.adaptive.sweeps import after_sweep
from llhd.pinn.adaptive.time_slabs import Windows
from llhd.pinn.initialization.scaling import survey
from llhd.pinn.nn.piecewise import Patches
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import report
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.initial_run import first_branches
from llhd.pinn.training.loop import Progress, Run
from llhd.pinn.training.report import Outcome
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.warm_start import Beginning


class Adaptive:
    total = None

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seeds: Sequence[int],
        beginning: Beginning,
        like: Tensor,
    ) -> None:
        """``like`` has the device and the dtype to train in."""
        self.problem, self.settings, self.seeds = problem, settings, seeds
        self.windows = Windows(problem, settings, like, beginning.unknowns)
        self.controller = controller_for(settings)
        first = Course(self._first_legs(beginning, like), aim=self.controller.first_aim())
        self.probe = self.windows.open(first.ahead[0], (), seeds[0]).probe
        #: The members' courses, and the run of the first one that has a leg ahead.
        self.now: tuple[tuple[Course, ...], Run | None] = (first,) * len(seeds), None

    def _first_legs(self, beginning: Beginning, like: Tensor) -> tuple[Leg, ...]:
        problem, settings, (low, high) = self.problem, self.settings, self.windows.span
        if not beginning.networks:
            branches = first_branches(problem, settings, survey(problem, like.device), like.device)
            leg = Leg((low, high), branches, settings.n, settings.steps)
            if settings.forced:
                leg = self._window_leg(leg, (low, (low + high) / 2))
            return (leg._replace(on_trial=settings.time is not None),)
        starts = [self.windows.transplant(*earlier) for earlier in beginning.networks]
        if beginning.time is None:
            return (Leg((low, high), starts[0].branches, settings.n, settings.steps, starts[0]),)
        # The windows that lie in the domain. The march goes on from the last of them.
        inside = [p for p in starts if p.span[0] < high and p.span[1] > low] or starts[-1:]
        ends = [low, *(patch.span[0] for patch in inside[1:]), min(high, inside[-1].span[1])]
        ends[-1] = ends[-1] if ends[-1] > low else high
        return tuple(
            self._window_leg(Leg((a, b), patch.branches, settings.n, 0, patch), (a, b))
            for a, b, patch in zip(ends, ends[1:], inside, strict=False)
        )

    def _window_leg(self, leg: Leg, span: tuple[float, float]) -> Leg:
        steps = budget.WINDOW_STEPS if self.settings.work else self.settings.steps
        return leg._replace(span=span, steps=steps)

    def resume(self, saved: Saved) -> None:
        courses = list(map(Course.rebuild, saved.course["members"]))
        for s, course in enumerate(courses):
            if saved.version < 3 and course.best:  # its verdict knew no doubts
                courses[s] = replace(course, verdict=self.windows.judge(course.best, self.seeds[s]))
        self.now = tuple(courses), None
        if saved.progress is not None:
            run = self._open()
            run.settings = run.settings.with_steps(saved.course["steps"])
            run.restore(saved.progress)
            self.now = self.now[0], run

    def state(self) -> tuple[Progress | None, Any]:
        courses, run = self.now
        members = [course.describe() for course in courses]
        return run.now if run else None, {"members": members, "steps": run and run.settings.steps}

    @property
    def _member(self) -> int:
        """The one in training, or the last."""
        return next((s for s, course in enumerate(self.now[0]) if course.ahead), -1)

    @property
    def _course(self) -> Course:
        return self.now[0][self._member]

    @property
    def step(self) -> int:
        courses, run = self.now
        return sum(course.steps for course in courses) + (run.now.step if run else 0)

    def loss(self) -> float:
        run = self.now[1]
        return float(run.now.history[run.now.step - 1].sum()) if run else math.nan

    def place(self) -> str:
        course, time = self._course, self.settings.time
        if time is None or not course.ahead:
            return f"sweep {course.sweep + 1}, "
        name, reached = self.problem.space.names[time], course.ahead[0].span[1]
        return f"sweep {course.sweep + 1}, {name} up to {reached:.3g}, "

    def failed(self) -> bool:
        return False

    def _open(self) -> Run:
        course = self._course
        return self.windows.open(
            course.ahead[0], course.done, self.seeds[self._member], course.sweep
        )

    def steps(self) -> Iterator[None]:
        while self._course.ahead:
            courses, run = self.now
            run = run or self._open()
            self.now, steps = (courses, run), run.steps()
            while not (given_up := self._too_long(run)) and not self._done(run):
                if next(steps, True) is not None:
                    break
                yield
            s, course = self._member, self._after_leg(self._course, run, given_up)
            if not course.ahead:
                course = after_sweep(self.controller, self.windows, course, self.seeds[s])
            # One assignment, so that an interrupt never finds half a leg.
            self.now = (*courses[:s], course, *courses[s + 1 :]), None

    def _too_long(self, run: Run) -> bool:
        course = self._course
        leg, (low, high) = course.ahead[0], self.windows.span
        # Conditions that are built in never lose to the equation, so a slow start is no bad sign.
        patient = self.problem.output is not None and leg.span == (low, high)
        due = run.now.step == self.controller.trial_steps(run.settings.steps, patient)
        if not leg.on_trial or not (due or run.failed()):
            return False
        if leg.span[1] - leg.span[0] < 2 * self._shortest(course, leg):
            return False
        if run.failed():
            return True
        misfit = self.windows.misfit(run, course.done)
        if not misfit > course.aim:
            return False
        return self.controller.should_shorten(misfit, course.tried, course.floor, course.work)

    def _shortest(self, course: Course, leg: Leg) -> float:
        low, high = self.windows.span
        cost = budget.leg_cost(self.problem, self.settings, leg._replace(steps=budget.WINDOW_STEPS))
        return self.controller.shortest(high - low, high - leg.span[0], course.work, cost)

    def _done(self, run: Run) -> bool:
        """Whether the leg has reached its aim. One that has stalled is brought to a quick end."""
        step, course = run.now.step, self._course
        if run.failed():
            return True
        if not self.settings.work or not step or step % budget.EVERY:
            return False
        if self.problem.data and run.trained + step < self.controller.data_steps:
            return False
        losses = run.now.history[:step, 0].sum(1).tolist()
        run.settings = run.settings.with_steps(
            self.controller.last_step(losses, run.settings.steps)
        )
        return self.windows.misfit(run, course.done) <= course.aim

    def _after_leg(self, course: Course, run: Run, given_up: bool) -> Course:
        (leg, *ahead), settings, end = course.ahead, self.settings, self.windows.span[1]
        cost = (run.now.step + budget.EVERY) * budget.step_cost(self.problem, settings, leg)
        course = replace(course, work=course.work + cost, history=longer(course, run))
        low, high = leg.span
        misfit = self.windows.misfit(run, course.done)
        if given_up:
            length = (high - low) / self.controller.shortening
            shorter = self._window_leg(leg, budget.span_from(low, length, end))
            tried = (*course.tried, (high - low, misfit))
            return replace(course, ahead=(shorter._replace(start=None),), tried=tried)
        floor, roomy = self.controller.plateau(course.tried, misfit)
        refined = not run.failed() and self.controller.is_worth_refining(misfit, course.aim)
        rounds = budget.rounds(self.problem, settings, leg) if refined else ()
        window = self.windows.close(run, leg, course.done, rounds)
        window = window._replace(content=misfit <= course.aim)
        cost = budget.refining_cost(self.problem, settings, leg) if rounds else 0.0
        course = replace(course, work=course.work + cost, tried=(), floor=floor or course.floor)
        if not ahead and high < end:
            following = leg._replace(span=(high, end), start=None, on_trial=True)
            length = self.controller.next_length(high - low, misfit, course.aim, course.floor)
            length = max(length, roomy, self._shortest(course, following))
            if window.misfit > self.controller.lost:  # nothing that follows can be right
                length, following = math.inf, following._replace(on_trial=False)
            ahead = [self._window_leg(following, budget.span_from(high, length, end))]
        return replace(course, ahead=tuple(ahead), done=(*course.done, window))

    def snapshot(self) -> Solution:
        return report.solution(self.problem, self.settings, self._outcome(self._member, None))

    def outcomes(self, interruption: str | None) -> Iterator[Outcome]:
        return (self._outcome(s, interruption) for s in range(len(self.seeds)))

    def _outcome(self, s: int, interruption: str | None) -> Outcome:
        course, seed = self.now[0][s], self.seeds[s]
        windows, found, history = course.best, course.verdict, course.history
        if course.ahead:
            run = self.now[1] if s == self._member else None
            run = run or self.windows.open(course.ahead[0], course.done, seed, course.sweep)
            last = self.windows.close(run, course.ahead[0], course.done)
            cut = completed((*course.done, last), course.best)
            history, judged = longer(course, run), self.windows.judge(cut, seed)
            if cut[-1].patch.span[1] < self.windows.span[1]:
                judged = judged._replace(error=math.inf)
            if found is None or judged.error < found.error:
                windows, found = cut, judged
        assert found is not None
        lengths = [window.patch.span[1] - window.patch.span[0] for window in windows]
        training, fresh = np.sqrt(np.average(np.square([w.residuals for w in windows]), 0, lengths))
        return Outcome(
            seed,
            Patches(self.problem, [window.patch for window in windows], self.settings.time),
            windows[-1].unknowns,
            history,
            found,
            (float(training), float(fresh)),
            next((window.fault for window in windows if window.fault), None),
            interruption if course.ahead else None,
        )
