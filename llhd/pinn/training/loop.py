"""The training loop for one network, or for one per seed."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import balanced, is_uneven
from llhd.pinn.optim import evidence
from llhd.pinn.optim.base import State
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.optim.torch_optimizer import LiveState
from llhd.pinn.training.settings import Settings
from llhd.pinn.training.step import Carried, Moment, Stepper, guarded


class Progress(NamedTuple):
    """Training after ``step`` whole steps."""

    step: int
    theta: Tensor
    #: The last weights whose loss was finite.
    good: Tensor
    #: The weights at the start of this stage, which fix the points of L-BFGS.
    anchor: Tensor
    #: Per seed: the step and the term at which the loss turned NaN, or −1.
    fault: Tensor
    state: State
    #: Each term's loss ``(steps, S, terms)``. Rows from ``step`` on are not yet valid.
    history: Tensor
    #: The loss weights and weight decay of a problem with data, from ``evidence.reweigh``.
    weights: State

    def as_stored(self) -> dict[str, Any]:
        state = self.state.stored() if isinstance(self.state, LiveState) else self.state
        return self._replace(history=self.history[: self.step], state=state)._asdict()

    def of_seed(self, s: int) -> Progress:
        """Views of one seed's part."""
        own = slice(s, s + 1)
        state, weights = ({k: v[own] for k, v in d.items()} for d in (self.state, self.weights))
        theta, good, anchor, fault = (part[own] for part in self[1:5])
        return Progress(self.step, theta, good, anchor, fault, state, self.history[:, own], weights)


class NotFiniteError(ValueError):
    """A term that cannot be evaluated at the starting weights."""


class Run:
    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        seeds: Sequence[int],
        theta: Tensor,
        trained: int = 0,
    ) -> None:
        """``trained`` is the number of steps that ``theta`` has had already."""
        self.objective = objective
        self.settings = settings
        self.seeds = seeds
        self.names = [term.name for term in objective.problem.terms]
        self.trained = trained
        self.collocation = Collocation(objective, settings, seeds)
        batch = self.collocation.draw(0, theta)
        #: The starting losses, which also identify the problem in a checkpoint.
        self.probe = objective.term_losses(objective.residuals(theta, batch), batch)
        if not self.probe.isfinite().all():
            index = int((~self.probe.isfinite()).nonzero()[0, 1])
            raise NotFiniteError(
                f"{self.names[index]} is NaN or infinite before training; look for a division "
                "by zero, or a root or logarithm of a negative number"
            )
        scales = balanced(objective, theta, batch, settings.aided)
        objective = objective.weighted(scales=scales)
        uneven = settings.aided and is_uneven(objective, theta, batch[0])
        self.objective = objective.weighted(uneven=uneven)
        fault = torch.full((len(seeds), 2), -1, device=theta.device)
        history = theta.new_zeros(settings.steps, len(seeds), len(self.names))
        self.now = Progress(0, theta, theta, theta, fault, {}, history, {})
        self._stepper = Stepper(self.collocation, settings)

    def restore(self, saved: Progress) -> None:
        self.now.history[: saved.step] = saved.history[: saved.step]
        self.now = saved._replace(history=self.now.history)
        if saved.weights:
            self.objective = evidence.weighted(self.objective, saved.weights)

    def joined_by(self, others: Sequence[Run]) -> Run:
        """One batch of runs that differ only in their seeds and weights, and are equally far."""
        runs = [self, *others]
        batch = copy.copy(self)
        batch.seeds = [seed for run in runs for seed in run.seeds]
        scales = zip(*(run.objective.scales for run in runs), strict=True)
        batch.objective = self.objective.weighted(scales=[torch.cat(own) for own in scales])
        batch.collocation = Collocation(batch.objective, self.settings, batch.seeds)
        batch._stepper = Stepper(batch.collocation, self.settings)
        all_of = [run.now for run in runs]
        by_seed = zip(*(now[1:5] for now in all_of), strict=True)
        theta, good, anchor, fault = map(torch.cat, by_seed)
        state = {name: torch.cat([now.state[name] for now in all_of]) for name in self.now.state}
        history = torch.cat([now.history[: self.settings.steps] for now in all_of], 1)
        batch.now = Progress(self.now.step, theta, good, anchor, fault, state, history, {})
        return batch

    def _draw(self, step: int, theta: Tensor) -> Batch:
        return self.collocation.draw(step, theta, self.objective)

    def losses(self) -> dict[str, float]:
        """Each term's loss before the last step, for the seed whose total is the median."""
        last = self.now.history[self.now.step - 1].cpu()
        return dict(zip(self.names, last[last.sum(1).nanmedian(0).indices].tolist(), strict=True))

    def failed(self) -> bool:
        return bool((self.now.fault[:, 0] >= 0).all())

    def steps(self) -> Iterator[None]:
        """Yields after each step. ``settings`` may be shortened meanwhile."""
        start = 0
        for number in range(len(self.settings.stages)):
            kept: Batch | None = None
            while start <= self.now.step < start + (stage := self.settings.stages[number]).steps:
                now = self.now
                if now.step == start and number:
                    now = now._replace(anchor=now.theta, state={})
                if not stage.redraws:
                    kept = kept or self._draw(start, now.anchor)
                batch = kept
                weighs = self.objective.problem.data and self.settings.aided
                if weighs and isinstance(stage, GaussNewton):
                    batch = batch or self._draw(now.step, now.theta)
                    now = self._reweighed(now, batch)
                carried = Carried(now.theta, now.good, now.fault, now.state)
                moment = Moment(stage, now.step - start, now.step, self.trained + now.step)
                carried, losses = self._stepper(self.objective, moment, carried, batch)
                now.history[now.step] = losses
                # Swap the state in one assignment, so that an interrupt never sees half a step.
                self.now = now._replace(step=now.step + 1, **carried._asdict())
                yield
            start += self.settings.stages[number].steps

    def _reweighed(self, now: Progress, batch: Batch) -> Progress:
        step = self.trained + now.step
        if now.step % evidence.EVERY == 0 or not now.weights:
            weights = evidence.reweigh(self.objective, now.theta, batch, now.weights, step)
            now = now._replace(weights=weights)
        self.objective = evidence.weighted(self.objective, now.weights)
        return now

    def last_batch(self, objective: Objective) -> Batch:
        start = 0
        step = max(self.now.step - 1, 0)
        for stage in self.settings.stages:
            if start <= step < start + stage.steps and not stage.redraws:
                return self.collocation.draw(start, self.now.anchor, objective)
            start += stage.steps
        return self.collocation.draw(step, self.now.good, objective)

    def checked(self) -> Progress:
        """The progress, with the last step's weights checked as well."""
        objective = self.objective
        batch = self.last_batch(self.objective)
        losses = objective.term_losses(objective.residuals(self.now.theta, batch), batch)
        now = self.now
        carried = Carried(now.theta, now.good, now.fault, now.state)
        return now._replace(**guarded(carried, now.theta, losses, now.step)._asdict())

    def equation_residuals(self, theta: Tensor, objective: Objective) -> list[tuple[float, float]]:
        """Each seed's RMS residual of the equation, on the last points used and on fresh ones."""
        training, fresh = (
            objective.plain(theta, 0, x).square().mean((1, 2)).sqrt().tolist()
            for x in (self.last_batch(objective)[0], self.collocation.fresh())
        )
        return list(zip(training, fresh, strict=True))

    def fault(self, now: Progress, s: int) -> str | None:
        """Why seed ``s`` stopped, if its loss or its step turned NaN."""
        step, index = now.fault[s].tolist()
        if step < 0:
            return None
        cause = self.names[index] if index >= 0 else self._culprit(now.theta, step, s)
        return f"{cause} turned NaN or infinite at step {step}"

    def _culprit(self, theta: Tensor, step: int, s: int) -> str:
        """Name the terms whose values are finite but whose gradient is not."""
        found = {
            self.names[piece.term]
            for piece in self.objective.pieces(theta, self._draw(step, theta))
            if not (piece.cotangent[s].sum() + piece.unknown[s].sum()).isfinite()
        }
        return f"the gradient of {' and '.join(sorted(found)) or 'the loss'}"
