"""Adaptive training: sweeps over slabs of time, until the estimated error meets its goal.

The first sweep finds the slabs. A problem that is not marched in time has a single slab. Later
sweeps halve the slabs with the largest residuals, or widen their networks. In many inputs a sparse
polynomial series competes with the network.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.pinn.adaptive import continuation, series_search, tasks
from llhd.pinn.adaptive.clock import Clock
from llhd.pinn.adaptive.controller import controller_for
from llhd.pinn.adaptive.state import AdaptiveState, completed, longer
from llhd.pinn.adaptive.sweeps import after_round, after_sweep
from llhd.pinn.adaptive.tasks import SlabTask
from llhd.pinn.adaptive.time_slabs import TimeSlab, TimeSlabs
from llhd.pinn.estimation.estimate import ErrorEstimate
from llhd.pinn.initialization.scaling import find_scales
from llhd.pinn.nn.piecewise import PiecewiseNetwork
from llhd.pinn.optim.torch_optimizer import TorchOptimizer
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import report
from llhd.pinn.training.checkpoint import Saved
from llhd.pinn.training.initial_run import first_subnets, in_own_units
from llhd.pinn.training.loop import Progress, Run
from llhd.pinn.training.report import Outcome
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.warm_start import WarmStart


def _has_failed(run: Run) -> bool:
    """A GPU is asked only when the residual is, since the host must wait for the answer."""
    looks = budget_for(run.objective.device).is_host or not run.now.step % tasks.EVERY
    return looks and run.failed()


class AdaptiveTraining:
    total = None

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seeds: Sequence[int],
        warm: WarmStart,
        like: Tensor,
        deadline: float | None = None,
    ) -> None:
        """``like`` has the device and the dtype to train in."""
        self.clock = Clock(deadline)
        self.problem = problem
        self.settings = settings
        self.seeds = seeds
        self.slabs = TimeSlabs(problem, settings, like, warm.unknowns)
        self.controller = controller_for(problem, settings)
        series = None
        if series_search.is_due(problem, settings, warm):
            series = series_search.begin(self.controller, self.slabs, warm)
            warm = WarmStart()
        ahead = self._first_tasks(warm, like)
        first = AdaptiveState(ahead, aim=self.controller.first_aim(), series=series)
        self.probe = self.slabs.open(first.ahead[0], (), seeds[0]).probe
        #: Each seed's state, and its run in progress.
        self.now: tuple[tuple[AdaptiveState, Run | None], ...] = ((first, None),) * len(seeds)
        #: The seed that took the last step.
        self._current = 0

    def _first_tasks(self, warm: WarmStart, like: Tensor) -> tuple[SlabTask, ...]:
        problem = self.problem
        settings = self.settings
        low, high = self.slabs.span
        if not warm.networks:
            field_scales = find_scales(problem, like.device, settings.by_member)
            subnets = first_subnets(problem, settings, field_scales, like.device)
            task = SlabTask((low, high), subnets, settings.n, settings.steps)
            if settings.forced:
                task = self._slab_task(task, (low, (low + high) / 2))
            return (task._replace(on_trial=settings.time is not None),)
        starts = [self.slabs.transplant(*earlier) for earlier in warm.networks]
        if warm.time is None:
            return (
                SlabTask((low, high), starts[0].subnets, settings.n, settings.steps, starts[0]),
            )
        # Keep the earlier solution's slabs that lie in this domain. Marching goes on from the last.
        inside = [p for p in starts if p.span[0] < high and p.span[1] > low] or starts[-1:]
        ends = [low, *(net.span[0] for net in inside[1:]), min(high, inside[-1].span[1])]
        ends[-1] = ends[-1] if ends[-1] > low else high
        return tuple(
            self._slab_task(SlabTask((a, b), net.subnets, settings.n, 0, net), (a, b))
            for a, b, net in zip(ends, ends[1:], inside, strict=False)
        )

    def _slab_task(self, task: SlabTask, span: tuple[float, float]) -> SlabTask:
        steps = tasks.SLAB_STEPS if self.settings.work else self.settings.steps
        return task._replace(span=span, steps=steps)

    def resume(self, saved: Saved) -> None:
        states = list(map(AdaptiveState.rebuild, saved.state["members"]))
        for s, state in enumerate(states):
            if state.best and not saved.is_judged:
                states[s] = replace(state, estimate=self.slabs.judge(state.best, self.seeds[s]))
        self.now = tuple((state, None) for state in states)
        for s, progress, steps in saved.state["runs"]:
            run = self._run(s)
            run.settings = run.settings.with_steps(steps)
            run.restore(Progress(**progress))

    def state(self) -> tuple[Progress | None, Any]:
        runs = [
            (s, run.now.as_stored(), run.settings.steps)
            for s, (_, run) in enumerate(self.now)
            if run
        ]
        return None, {"members": [state.describe() for state, _ in self.now], "runs": runs}

    def _steps_of(self, s: int) -> int:
        state, run = self.now[s]
        return state.steps + (run.now.step if run else 0)

    @property
    def step(self) -> int:
        return sum(map(self._steps_of, range(len(self.seeds))))

    def losses(self) -> dict[str, float]:
        state, run = self.now[self._current]
        if run:
            return run.losses()
        last = {name: float(losses[-1]) for name, losses in state.history.items()}
        return last or {self.problem.terms[0].name: math.nan}

    def network(self) -> torch.nn.Module:
        """The slabs of this sweep so far, and beyond them those of the best one."""
        state, run = self.now[self._current]
        slabs = (state.series.slab,) if state.series and state.running_series else state.done
        nets = [slab.net for slab in slabs]
        if run:
            own = in_own_units(run.objective, run.now.theta[0])
            nets.append(own._replace(span=state.ahead[0].span))
        reached = nets[-1].span[1] if nets else -math.inf
        nets += [slab.net for slab in state.best if slab.net.span[0] >= reached]
        return PiecewiseNetwork(self.problem, nets, self.settings.time)

    def place(self) -> str:
        state, _ = self.now[self._current]
        time = self.settings.time
        if series := state.running_series:
            return f"series of {len(series.slab.net.weights)} weights, "
        if time is None or not state.ahead:
            return f"sweep {state.sweep + 1}, "
        name = self.problem.space.names[time]
        reached = state.ahead[0].span[1]
        return f"sweep {state.sweep + 1}, {name} up to {reached:.3g}, "

    def failed(self) -> bool:
        return False

    def _run(self, s: int) -> Run:
        """The seed's run in progress, which is opened if there is none."""
        state, run = self.now[s]
        run = run or self.slabs.open(state.ahead[0], state.done, self.seeds[s], state.sweep)
        self._swap(s, state, run)
        return run

    def _swap(self, s: int, state: AdaptiveState, run: Run | None = None) -> None:
        """Swap the state in one assignment, so that an interrupt never sees a partial task."""
        self.now = (*self.now[:s], (state, run), *self.now[s + 1 :])

    def _busy(self) -> list[int]:
        return [s for s, (state, _) in enumerate(self.now) if state.is_busy]

    def steps(self) -> Iterator[None]:
        while busy := self._busy():
            # The seed that is furthest behind goes first, so that the seeds stay side by side.
            s = self._current = min(busy, key=self._steps_of)
            before, _ = self.now[s]
            if not before.running_series:
                yield from self._train(self._alike(s, busy))
                continue
            state = after_round(self.controller, self.slabs, before, self.seeds[s], self._spare())
            if state.series and before.series:
                self.clock.add(state.series.spent - before.series.spent)
            self._swap(s, state)
            yield

    def _alike(self, first: int, busy: Sequence[int]) -> list[int]:
        """The seeds whose runs can be one batch with that of ``first``, as many as fit."""

        def kind(s: int) -> Any:
            state, _ = self.now[s]
            # A later slab starts from its own seed's last one, and data set their own loss weights.
            if state.done or state.running_series or self.problem.data:
                return s
            if any(isinstance(stage, TorchOptimizer) for stage in self.settings.stages):
                return s  # Its state is no tensor that could be joined with another seed's.
            run = self._run(s)
            task = state.ahead[0]._replace(start=None, unknowns=None)
            scaling = run.objective.field_scales[:2], run.objective.uneven
            return task, scaling, run.trained, run.now.step, run.settings.steps

        own = kind(first)
        alike = [s for s in busy if kind(s) == own]
        return alike[: self.slabs.costs.batch(self.now[first][0].ahead[0])]

    def _train(self, group: Sequence[int]) -> Iterator[None]:
        """Step the seeds as one batch, until the task of one of them ends or is shortened."""
        first, *others = runs = [self._run(s) for s in group]
        batch = first.joined_by(others) if others else first
        steps = batch.steps()
        while not (ended := self._ended(group)):
            if any(run.settings.steps != batch.settings.steps for run in runs):
                return
            next(steps)
            if others:
                for number, run in enumerate(runs):
                    run.now = batch.now.of_seed(number)
            yield
        for s, given_up in ended.items():
            before, _ = self.now[s]
            state = self._after_task(before, self._run(s), given_up)
            self.clock.add(state.work - before.work)
            if not state.ahead:
                spare = self._spare()
                state = after_sweep(self.controller, self.slabs, state, self.seeds[s], spare)
            self._swap(s, state)

    def _ended(self, group: Sequence[int]) -> dict[int, bool]:
        """The seeds whose task has ended, each with whether its slab is given up as too long."""
        ended = {}
        for s in group:
            state, run = self.now[s][0], self._run(s)
            given_up = self._too_long(state, run)
            if given_up or self._done(state, run) or run.now.step >= run.settings.steps:
                ended[s] = given_up
        return ended

    def _spare(self) -> float:
        """The work that the time limit still pays for, shared among the seeds that are busy."""
        return self.clock.work_left() / len(self._busy())

    def _too_long(self, state: AdaptiveState, run: Run) -> bool:
        task = state.ahead[0]
        due = run.now.step == self.controller.trial_steps(run.settings.steps)
        if not task.on_trial or not (due or _has_failed(run)):
            return False
        if task.span[1] - task.span[0] < 2 * self._shortest(state, task):
            return False
        if run.failed():
            return True
        residual = self.slabs.residual(run, state.done)
        if not residual > state.aim:
            return False
        return self.controller.should_shorten(residual, state.tried, state.floor, state.work)

    def _shortest(self, state: AdaptiveState, task: SlabTask) -> float:
        low, high = self.slabs.span
        cost = self.slabs.costs.of_task(task._replace(steps=tasks.SLAB_STEPS))
        return self.controller.shortest(high - low, high - task.span[0], state.work, cost)

    def _done(self, state: AdaptiveState, run: Run) -> bool:
        """Whether the run has reached its target residual. A stalled run has its steps cut down."""
        step = run.now.step
        if _has_failed(run):
            return True
        if not self.settings.work or not step or step % tasks.EVERY:
            return False
        if self.problem.data and run.trained + step < self.controller.data_steps:
            return False
        losses = run.now.history[:step, 0].sum(1).tolist()
        run.settings = run.settings.with_steps(
            self.controller.last_step(losses, run.settings.steps)
        )
        aim = continuation.STAGE_RESIDUAL if state.ahead[0].is_stage else state.aim
        return self.slabs.residual(run, state.done) <= aim

    def _after_task(self, state: AdaptiveState, run: Run, given_up: bool) -> AdaptiveState:
        task, *ahead = state.ahead
        costs = self.slabs.costs
        end = self.slabs.span[1]
        cost = (run.now.step + tasks.EVERY) * costs.of_step(task)
        state = replace(state, work=state.work + cost, history=longer(state, run))
        if task.is_stage:
            stage = self.slabs.close(run, task, ())
            thinner = task._replace(viscosity=task.viscosity / continuation.RATIO)
            following = thinner if thinner.is_stage else costs.last_stage(task)
            following = following._replace(start=stage.net, unknowns=stage.unknowns)
            return replace(state, ahead=(following,))
        low, high = task.span
        residual = self.slabs.residual(run, state.done)
        if given_up:
            if high == end and residual < min(
                (s.residual for s in state.reserve), default=math.inf
            ):
                state = replace(state, reserve=(self.slabs.close(run, task, state.done),))
            length = (high - low) / self.controller.shortening
            shorter = self._slab_task(task, tasks.span_from(low, length, end))
            tried = (*state.tried, (high - low, residual))
            return replace(state, ahead=(shorter._replace(start=None),), tried=tried)
        floor, roomy = self.controller.plateau(state.tried, residual)
        refined = not run.failed() and self.controller.is_worth_refining(residual, state.aim)
        rounds = costs.rounds(task) if refined else ()
        slab = self.slabs.close(run, task, state.done, rounds)
        slab = slab._replace(content=residual <= state.aim)
        cost = costs.of_refining(task) if rounds else 0.0
        state = replace(state, work=state.work + cost, tried=(), floor=floor or state.floor)
        if not ahead and high < end:
            following = task._replace(span=(high, end), start=None, on_trial=True)
            length = self.controller.next_length(high - low, residual, state.aim, state.floor)
            length = max(length, roomy, self._shortest(state, following))
            # Every later slab would start from a wrong state.
            if slab.residual > self.controller.lost:
                length = math.inf
                following = following._replace(on_trial=False)
            ahead = [self._slab_task(following, tasks.span_from(high, length, end))]
        return replace(state, ahead=tuple(ahead), done=(*state.done, slab))

    def snapshot(self) -> Solution:
        return report.solution(self.problem, self.settings, self._outcome(self._current, None))

    def outcomes(self, interruption: str | None) -> Iterator[Outcome]:
        return (self._outcome(s, interruption) for s in range(len(self.seeds)))

    def _cut_short(self, s: int, run: Run) -> tuple[tuple[TimeSlab, ...], ErrorEstimate]:
        """The solution and estimate of an interrupted sweep.

        Its missing slabs come from the best sweep, or before there is one from the reserve.
        """
        state, _ = self.now[s]
        last = self.slabs.close(run, state.ahead[0], state.done)
        cut = completed((*state.done, last), state.best)
        if state.reserve and not state.best:
            (reserve,) = state.reserve
            cut = cut if last.residual < reserve.residual else state.done
            reached = cut[-1].net.span[1] if cut else self.slabs.span[0]
            if reached < self.slabs.span[1]:
                cut = (*cut, self.slabs.on_span(reserve, (reached, self.slabs.span[1])))
        judged = self.slabs.judge(cut, self.seeds[s])
        if cut[-1].net.span[1] < self.slabs.span[1]:
            judged = judged._replace(error=math.inf, members=[math.inf] * len(judged.members))
        return cut, judged

    def _outcome(self, s: int, interruption: str | None) -> Outcome:
        state, run = self.now[s]
        seed = self.seeds[s]
        series = state.series
        history = state.history
        results = [] if state.estimate is None else [(state.best, state.estimate)]
        if series and series.residuals:
            only = (series.slab,)
            results.append((only, series.estimate or self.slabs.judge(only, seed)))
        if state.ahead and not (results and state.running_series):
            run = run or self.slabs.open(state.ahead[0], state.done, seed, state.sweep)
            results.append(self._cut_short(s, run))
            history = longer(state, run)
        slabs, found = min(results, key=lambda result: result[1].error)
        lengths = [slab.net.span[1] - slab.net.span[0] for slab in slabs]
        training, fresh = np.sqrt(np.average(np.square([w.rms for w in slabs]), 0, lengths))
        return Outcome(
            seed,
            PiecewiseNetwork(self.problem, [slab.net for slab in slabs], self.settings.time),
            slabs[-1].unknowns,
            history,
            found,
            (float(training), float(fresh)),
            next((slab.fault for slab in slabs if slab.fault), None),
            interruption if state.is_busy else None,
        )
