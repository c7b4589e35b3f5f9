"""Training on one slab of time, storing its result, and estimating the error over all slabs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.pinn.adaptive import continuation
from llhd.pinn.adaptive.tasks import Costs, SlabTask
from llhd.pinn.estimation import modes
from llhd.pinn.estimation.estimate import ErrorEstimate, SlabEstimate, combine, examine
from llhd.pinn.estimation.growth import pieces_for_growth
from llhd.pinn.estimation.modes import Mode
from llhd.pinn.estimation.residuals import relative_residuals
from llhd.pinn.initialization.feature_placement import peaks
from llhd.pinn.initialization.scaling import FieldScales, find_scales
from llhd.pinn.loss.collocation import REFINEMENT, streams
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.multi_field import MultiFieldNetwork, Subnetworks, by_row, with_local_features
from llhd.pinn.nn.piecewise import SlabNetwork
from llhd.pinn.optim import evidence
from llhd.pinn.optim.base import State
from llhd.pinn.optim.refinement import refine
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem, member_columns, within
from llhd.pinn.training.checkpoint import as_stored, from_stored
from llhd.pinn.training.handover import Jets, continuing
from llhd.pinn.training.initial_run import TRAINED, in_own_units, open_run
from llhd.pinn.training.loop import Run
from llhd.pinn.training.settings import Settings

#: The steps that fit a network to an eigenmode, before training restarts from it.
IMITATION = 80


class TimeSlab(NamedTuple):
    """The result of training on one slab."""

    net: SlabNetwork
    n: int
    unknowns: dict[str, float]
    #: The fields' offsets and scales in training. ``weights`` holds the loss weights of any data.
    field_scales: tuple[tuple[float, ...], tuple[float, ...]]
    weights: State
    #: The worst term's relative residual, and the fields' standard deviations.
    residual: float
    spread: list[float]
    #: The equation's root mean square residual on the last points used, and on fresh ones.
    rms: tuple[float, float]
    fault: str | None
    #: Whether training stopped at its target residual, so that more steps would still improve it.
    content: bool = False

    def describe(self) -> dict[str, Any]:
        net = self.net
        return as_stored(self._asdict()) | {"patch": [net.describe(), net.weights, net.tangent]}

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> TimeSlab:
        offset, scale = map(tuple, described["levels"])
        net = SlabNetwork.rebuild(*described["patch"])
        return cls(**from_stored(described))._replace(net=net, field_scales=(offset, scale))


class TimeSlabs:
    def __init__(
        self, problem: Problem, settings: Settings, like: Tensor, unknowns: Mapping[str, float]
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.like = like
        self.costs = Costs(problem, settings, budget_for(like.device))
        self.unknowns = unknowns
        self.time = settings.time
        axis = None if self.time is None else problem.space.axes[self.time]
        self.span = (axis.low, axis.high) if axis else (0.0, 1.0)

    def transplant(self, old: MultiFieldNetwork, weights: Tensor) -> SlabNetwork:
        """An earlier solution's network on this problem's box, but for its own span of time."""
        span = self.span
        if self.time is not None:
            span = old.parts[0].axes[self.time].low, old.parts[0].axes[self.time].high
        net = SlabNetwork(old.subnets, weights.to(self.like), span)
        network = net.build(self.problem, self.time)
        return net._replace(weights=network.adopt(old, weights, net.weights))

    def _problem(self, span: Sequence[float], before: Jets | None) -> Problem:
        slab = within(self.problem, self.time, span)
        return slab if before is None or self.time is None else continuing(slab, self.time, before)

    def _jets(self, net: SlabNetwork) -> Jets:
        network = net.build(self.problem, self.time).with_tangent(net.tangent)
        weights = net.weights[None]

        def jets(x: Tensor, keys: Sequence[Key]) -> Tensor:
            return network.forward(weights.to(x), x.detach()[None], keys)[0][0]

        return jets

    def _objective(
        self, problem: Problem, net: SlabTask | SlabNetwork, field_scales: FieldScales
    ) -> Objective:
        visits = 10**4 * self.settings.n
        return Objective(
            problem, net.subnets, self.like.device, self.like.dtype, visits, field_scales
        )

    def open(self, task: SlabTask, done: Sequence[TimeSlab], seed: int, sweep: int = 0) -> Run:
        problem = self._problem(task.span, self._jets(done[-1].net) if done else None)
        problem = continuation.with_viscosity(problem, task.viscosity)
        if done and problem.output is not None:
            field_scales = FieldScales(*done[-1].field_scales)
        else:
            field_scales = find_scales(problem, self.like.device, self.settings.by_member)
        if task.start is not None:
            field_scales = self._widened(field_scales, task.start, problem)
        settings = replace(self.settings, n=task.n, holds_unknowns=task.holds_unknowns)
        settings = settings.with_steps(continuation.STAGE_STEPS if task.is_stage else task.steps)
        start = task.start
        earlier = None
        # Start from the last slab's weights on the new span, which trains faster than its
        # extrapolation.
        if start is None and done:
            start = done[-1].net._replace(span=task.span)
        if start is not None:
            earlier = start.build(self.problem, self.time), start.weights
        objective = self._objective(problem, task, field_scales)
        unknowns = task.unknowns or self.unknowns
        return open_run(
            objective, settings, [seed], earlier, unknowns, TRAINED * bool(earlier), sweep
        )

    def _widened(
        self, field_scales: FieldScales, net: SlabNetwork, problem: Problem
    ) -> FieldScales:
        """The scales, widened to the network's where a field outgrows them, as resonance does."""
        x = problem.terms[0].sample(problem.space, 233).to(self.like)
        values = self._jets(net)(x, ((),))[:, 0].cpu().numpy()
        wide = values.std(1) > 3 * np.array(field_scales.scale)
        offset = np.where(wide, values.mean(1), field_scales.offset)
        scale = np.where(wide, values.std(1), field_scales.scale)
        return FieldScales(tuple(offset.tolist()), tuple(scale.tolist()))

    def residual(self, run: Run, done: Sequence[TimeSlab]) -> float:
        return self._misfit(run, run.objective, run.now.theta, done)

    def _misfit(
        self, run: Run, objective: Objective, theta: Tensor, done: Sequence[TimeSlab]
    ) -> float:
        floor = np.max([slab.spread for slab in done], 0) if done else None
        batch = run.collocation.uniform(run.now.step)
        return max(relative_residuals(objective, theta, batch, self.problem.space, floor).values())

    def close(
        self, run: Run, task: SlabTask, done: Sequence[TimeSlab], rounds: Sequence[int] = ()
    ) -> TimeSlab:
        """Finish a run and return its slab.

        ``rounds`` has the anchors for each round of refinement.
        """
        now = run.checked()
        objective = run.objective
        tangent = None
        if rounds:
            (rng,) = streams(run.seeds, REFINEMENT, len(done))
            theta, tangent = refine(objective, now.theta, rng, rounds)
            now = now._replace(theta=theta)
        net = in_own_units(objective, now.theta[0], tangent)._replace(span=task.span)
        objective = objective.with_tangent(tangent)
        values = self._jets(net)(run.collocation.uniform(0)[0][0], ((),))[:, 0]
        unknowns = objective.unknowns(now.theta)[0].tolist()
        return TimeSlab(
            net,
            task.n,
            dict(zip(self.problem.unknowns, unknowns, strict=True)),
            (objective.field_scales.offset, objective.field_scales.scale),
            now.weights,
            self._misfit(run, objective, now.theta, done),
            values.std(1).nan_to_num(0.0).tolist(),
            run.equation_residuals(now.theta, objective)[0],
            run.fault(now, 0),
        )

    def magnified(self, slab: TimeSlab) -> Subnetworks:
        """The slab's subnetworks, with local features added at the peaks of the equation's
        residual.
        """
        objective, theta = self.restored(slab, None)
        problem = objective.problem
        x = problem.terms[0].sample(problem.space, 17711).to(theta)
        sizes = objective.plain(theta, 0, x[None])[0].square()
        inputs = [
            k for k in range(problem.space.d) if k not in (self.time, *member_columns(problem))
        ]
        return with_local_features(
            slab.net.subnets, list(peaks(problem, x, (sizes / sizes.sum(0)).sum(1), inputs))
        )

    def judge(self, slabs: Sequence[TimeSlab], seed: int) -> ErrorEstimate:
        """Estimate the error over all slabs. Each slab's error is the next one's initial error."""
        estimates: list[SlabEstimate] = []
        floor = np.max([slab.spread for slab in slabs], 0)
        corrected = None
        slabs = [part for slab in slabs for part in self._divided(slab)]
        for number, slab in enumerate(slabs):
            before = self._jets(slabs[number - 1].net) if number else None
            objective, theta = self.restored(slab, before)
            carrying = self.restored(slab, corrected)[0] if number else objective
            own, correction = examine(objective, theta, seed, self.problem.space, floor, carrying)
            estimates.append(own)
            corrected = correction.corrected
        found = combine(self.problem.fields, estimates)
        if mode := self.nearer_mode(slabs[-1], seed):
            (value,) = slabs[-1].unknowns.values()
            found = found.with_caveat(modes.describe(self.problem, value, mode))
        return found

    def nearer_mode(self, slab: TimeSlab, seed: int) -> Mode | None:
        """The mode nearer to the eigenvalue's starting value, if there is one.

        After a warm start it is None, since training should follow the earlier solution's mode.
        """
        if self.unknowns or not self.problem.unknowns:
            return None
        return modes.nearer_mode(*self.restored(slab, None), seed)

    def task_from(self, mode: Mode, slab: TimeSlab, seed: int, draw: int) -> SlabTask:
        """A task that starts from a new network, fitted to the mode."""
        problem = modes.imitating(self.problem, mode)
        net = slab.net
        objective = self._objective(problem, net, FieldScales(*slab.field_scales))
        run = open_run(objective, self.settings.with_steps(IMITATION), [seed], None, {}, draw=draw)
        for _ in run.steps():
            pass
        start = in_own_units(objective, run.checked().theta[0])._replace(span=net.span)
        unknowns = dict.fromkeys(self.problem.unknowns, mode.eigenvalue)
        steps = self.settings.steps
        return SlabTask(net.span, net.subnets, slab.n, steps, start, unknowns=unknowns)

    def _divided(self, slab: TimeSlab) -> list[TimeSlab]:
        """The slab cut into spans over which an error grows no more than one correction can
        measure.
        """
        if self.time is None or self.problem.output is not None:
            return [slab]
        count = pieces_for_growth(*self.restored(slab, None), self.time)
        if count == 1:
            return [slab]
        ends = np.linspace(*slab.net.span, count + 1).tolist()
        return [self.on_span(slab, span) for span in pairwise(ends)]

    def on_span(self, slab: TimeSlab, span: tuple[float, float]) -> TimeSlab:
        """The same function, as a slab on a part of its span."""
        net = slab.net
        old = net.build(self.problem, self.time)
        network = net._replace(span=span).build(self.problem, self.time)
        moved = lambda row: network.adopt(old, row, row)
        tangent = None if net.tangent is None else by_row(moved, net.tangent)
        return slab._replace(net=SlabNetwork(net.subnets, moved(net.weights), span, tangent))

    def restored(self, slab: TimeSlab, before: Jets | None) -> tuple[Objective, Tensor]:
        """The slab's objective in float64, and its weights ``(1, P)`` in training's scaling."""
        net = slab.net
        field_scales = FieldScales(*slab.field_scales)
        objective = self._objective(self._problem(net.span, before), net, field_scales).of_seed(0)
        network = objective.built_in
        offset, scale = np.array(slab.field_scales)
        weights = network.affine(net.weights.double(), 1 / scale, -offset / scale)
        if net.tangent is not None:
            objective = objective.with_tangent(network.scaled_tangent(net.tangent, 1 / scale))
        unknowns = objective.coefficients.raw(slab.unknowns.values())
        if slab.weights:
            of_data = {name: value.double() for name, value in slab.weights.items()}
            objective = evidence.weighted(objective, of_data)
        return objective, torch.cat([weights, unknowns])[None]
