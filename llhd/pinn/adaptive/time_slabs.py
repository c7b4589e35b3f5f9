"""One window of time at a time: opening its run, keeping its result, and judging a row of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.adaptive.budget import Leg
from llhd.pinn.adaptive.handover import Jets, continuing
from llhd.pinn.estimation import modes
from llhd.pinn.estimation.estimate import Finding, Verdict, examine, verdict
from llhd.pinn.estimation.growth import pieces_for_growth
from llhd.pinn.estimation.modes import Mode
from llhd.pinn.estimation.residuals import misfits
from llhd.pinn.initialization.feature_placement import peaks
from llhd.pinn.initialization.scaling import Survey, survey
from llhd.pinn.loss.collocation import REFINEMENT, streams
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.multi_field import Branches, BuiltIn, by_row, with_lenses
from llhd.pinn.nn.piecewise import Patch
from llhd.pinn.optim import evidence
from llhd.pinn.optim.base import State
from llhd.pinn.optim.refinement import refine
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem, within
from llhd.pinn.training.initial_run import TRAINED, in_own_units, open_run
from llhd.pinn.training.loop import Run
from llhd.pinn.training.settings import Settings

#: The steps in which a network takes the shape of a mode.
IMITATION = 80


class Window(NamedTuple):
    """What a leg leaves."""

    patch: Patch
    n: int
    unknowns: dict[str, float]
    #: The fields' offsets and scales in training, and the weights that any data had.
    levels: tuple[tuple[float, ...], tuple[float, ...]]
    weights: State
    #: The worst term's, and the fields' standard deviations.
    misfit: float
    spread: list[float]
    residuals: tuple[float, float]
    fault: str | None
    #: Whether training stopped at its aim, and so has more to give.
    content: bool = False

    def describe(self) -> dict[str, Any]:
        patch = self.patch
        return self._asdict() | {"patch": [patch.describe(), patch.weights, patch.tangent]}

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> Window:
        offset, scale = map(tuple, described["levels"])
        patch = Patch.rebuild(*described["patch"])
        return cls(**described)._replace(patch=patch, levels=(offset, scale))


class Windows:
    def __init__(
        self, problem: Problem, settings: Settings, like: Tensor, unknowns: Mapping[str, float]
    ) -> None:
        self.problem, self.settings, self.like, self.unknowns = problem, settings, like, unknowns
        self.time = settings.time
        axis = None if self.time is None else problem.space.axes[self.time]
        self.span = (axis.low, axis.high) if axis else (0.0, 1.0)

    def transplant(self, old: BuiltIn, weights: Tensor) -> Patch:
        """An earlier solution's network on this problem's box, but for its own span of time."""
        span = self.span
        if self.time is not None:
            span = old.parts[0].axes[self.time].low, old.parts[0].axes[self.time].high
        patch = Patch(old.branches, weights.to(self.like), span)
        network = patch.network(self.problem, self.time)
        return patch._replace(weights=network.adopt(old, weights, patch.weights))

    def _problem(self, span: Sequence[float], before: Jets | None) -> Problem:
        window = within(self.problem, self.time, span)
        return (
            window if before is None or self.time is None else continuing(window, self.time, before)
        )

    def _jets(self, patch: Patch) -> Jets:
        network = patch.network(self.problem, self.time).with_tangent(patch.tangent)
        weights = patch.weights[None]

        def jets(x: Tensor, keys: Sequence[Key]) -> Tensor:
            return network.forward(weights.to(x), x.detach()[None], keys)[0][0]

        return jets

    def _objective(self, problem: Problem, patch: Leg | Patch, levels: Survey) -> Objective:
        visits = 10**4 * self.settings.n
        return Objective(problem, patch.branches, self.like.device, self.like.dtype, visits, levels)

    def open(self, leg: Leg, done: Sequence[Window], seed: int, sweep: int = 0) -> Run:
        problem = self._problem(leg.span, self._jets(done[-1].patch) if done else None)
        if done and problem.output is not None:
            levels = Survey(*done[-1].levels)
        else:
            levels = survey(problem, self.like.device)
        if leg.start is not None:
            levels = self._widened(levels, leg.start, problem)
        settings = replace(self.settings, n=leg.n).with_steps(leg.steps)
        start, earlier = leg.start, None
        if start is None and done:  # the last window's shape, which trains faster than its sequel
            start = done[-1].patch._replace(span=leg.span)
        if start is not None:
            earlier = start.network(self.problem, self.time), start.weights
        objective = self._objective(problem, leg, levels)
        unknowns = leg.unknowns or self.unknowns
        return open_run(
            objective, settings, [seed], earlier, unknowns, TRAINED * bool(earlier), sweep
        )

    def _widened(self, levels: Survey, patch: Patch, problem: Problem) -> Survey:
        """With the level that a field has been found to have, where that is far from expected."""
        x = problem.terms[0].sample(problem.space, 233).to(self.like)
        values = self._jets(patch)(x, ((),))[:, 0].cpu().numpy()
        wide = values.std(1) > 3 * np.array(levels.scale)
        offset = np.where(wide, values.mean(1), levels.offset)
        scale = np.where(wide, values.std(1), levels.scale)
        return Survey(tuple(offset.tolist()), tuple(scale.tolist()))

    def misfit(self, run: Run, done: Sequence[Window]) -> float:
        return self._misfit(run, run.objective, run.now.theta, done)

    def _misfit(
        self, run: Run, objective: Objective, theta: Tensor, done: Sequence[Window]
    ) -> float:
        floor = np.max([window.spread for window in done], 0) if done else None
        batch = run.collocation.uniform(run.now.step)
        return max(misfits(objective, theta, batch, self.problem.space, floor).values())

    def close(
        self, run: Run, leg: Leg, done: Sequence[Window], rounds: Sequence[int] = ()
    ) -> Window:
        """``rounds`` are those of refinement, if there is to be any."""
        now, objective, tangent = run.checked(), run.objective, None
        if rounds:
            (rng,) = streams(run.seeds, REFINEMENT, len(done))
            theta, tangent = refine(objective, now.theta, rng, rounds)
            now = now._replace(theta=theta)
        patch = in_own_units(objective, now.theta[0], tangent)._replace(span=leg.span)
        objective = objective.with_tangent(tangent)
        values = self._jets(patch)(run.collocation.uniform(0)[0][0], ((),))[:, 0]
        unknowns = objective.unknowns(now.theta)[0].tolist()
        return Window(
            patch,
            leg.n,
            dict(zip(self.problem.unknowns, unknowns, strict=True)),
            (objective.levels.offset, objective.levels.scale),
            now.weights,
            self._misfit(run, objective, now.theta, done),
            values.std(1).nan_to_num(0.0).tolist(),
            run.equation_residuals(now.theta, objective)[0],
            run.fault(now, 0),
        )

    def magnified(self, window: Window) -> Branches:
        """Its branches, with lenses where the equation's residual is concentrated."""
        objective, theta = self._restored(window, None)
        problem = objective.problem
        x = problem.terms[0].sample(problem.space, 17711).to(theta)
        sizes = objective.plain(theta, 0, x[None])[0].square()
        inputs = [k for k in range(problem.space.d) if k != self.time]
        return with_lenses(
            window.patch.branches, list(peaks(problem, x, (sizes / sizes.sum(0)).sum(1), inputs))
        )

    def judge(self, windows: Sequence[Window], seed: int) -> Verdict:
        """Each window's error is carried into the next, where it may grow."""
        findings: list[Finding] = []
        floor, corrected = np.max([window.spread for window in windows], 0), None
        windows = [part for window in windows for part in self._divided(window)]
        for number, window in enumerate(windows):
            before = self._jets(windows[number - 1].patch) if number else None
            objective, theta = self._restored(window, before)
            carrying = self._restored(window, corrected)[0] if number else objective
            finding, correction = examine(
                objective, theta, seed, self.problem.space, floor, carrying
            )
            findings.append(finding)
            corrected = correction.corrected
        found = verdict(self.problem.fields, findings)
        if mode := self.nearer_mode(windows[-1], seed):
            (value,) = windows[-1].unknowns.values()
            found = found.with_doubt(modes.describe(self.problem, value, mode))
        return found

    def nearer_mode(self, window: Window, seed: int) -> Mode | None:
        """None too if training went on from an earlier solution, whose mode it should follow."""
        if self.unknowns or not self.problem.unknowns:
            return None
        return modes.nearer_mode(*self._restored(window, None), seed)

    def leg_from(self, mode: Mode, window: Window, seed: int, draw: int) -> Leg:
        """Training from a new network that has been given the mode's shape."""
        problem, patch = modes.imitating(self.problem, mode), window.patch
        objective = self._objective(problem, patch, Survey(*window.levels))
        run = open_run(objective, self.settings.with_steps(IMITATION), [seed], None, {}, draw=draw)
        for _ in run.steps():
            pass
        start = in_own_units(objective, run.checked().theta[0])._replace(span=patch.span)
        unknowns = dict.fromkeys(self.problem.unknowns, mode.eigenvalue)
        steps = self.settings.steps
        return Leg(patch.span, patch.branches, window.n, steps, start, unknowns=unknowns)

    def _divided(self, window: Window) -> list[Window]:
        """The same function on spans in which an error cannot grow beyond what a verdict sees."""
        if self.time is None or self.problem.output is not None:
            return [window]
        count, patch = pieces_for_growth(*self._restored(window, None), self.time), window.patch
        if count == 1:
            return [window]
        old, parts = patch.network(self.problem, self.time), []
        for span in pairwise(np.linspace(*patch.span, count + 1).tolist()):
            network = patch._replace(span=span).network(self.problem, self.time)
            moved = lambda row, network=network: network.adopt(old, row, row)
            tangent = None if patch.tangent is None else by_row(moved, patch.tangent)
            part = Patch(patch.branches, moved(patch.weights), span, tangent)
            parts.append(window._replace(patch=part))
        return parts

    def _restored(self, window: Window, before: Jets | None) -> tuple[Objective, Tensor]:
        """In float64, with the weights ``(1, P)`` as training had them."""
        patch, levels = window.patch, Survey(*window.levels)
        objective = self._objective(self._problem(patch.span, before), patch, levels).member(0)
        network = objective.built_in
        offset, scale = np.array(window.levels)
        weights = network.affine(patch.weights.double(), 1 / scale, -offset / scale)
        if patch.tangent is not None:
            objective = objective.with_tangent(network.scaled_tangent(patch.tangent, 1 / scale))
        unknowns = objective.tensor(list(window.unknowns.values())) / objective.units
        if window.weights:
            of_data = {name: value.double() for name, value in window.weights.items()}
            objective = evidence.weighted(objective, of_data, TRAINED)
        return objective, torch.cat([weights, unknowns])[None]
