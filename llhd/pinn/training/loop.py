"""The training loop for one network, or for one per seed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import balanced, by_member, is_uneven, robust_weights
from llhd.pinn.optim import evidence
from llhd.pinn.optim.base import Optimizer, State, Step
from llhd.pinn.optim.gauss_newton import GaussNewton
from llhd.pinn.training.settings import Settings

#: Robust weights start at this step. Before it, large residuals are not outliers.
ROBUST_FROM = 35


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

    def restore(self, saved: Progress) -> None:
        self.now.history[: saved.step] = saved.history[: saved.step]
        self.now = saved._replace(history=self.now.history)
        if saved.weights:
            self.objective = evidence.weighted(self.objective, saved.weights)

    def _draw(self, step: int, theta: Tensor) -> Batch:
        return self.collocation.draw(step, theta, self.objective)

    def failed(self) -> bool:
        return bool((self.now.fault[:, 0] >= 0).all())

    def steps(self) -> Iterator[None]:
        """Yields after each step. ``settings`` may be shortened meanwhile."""
        start = 0
        for number in range(len(self.settings.stages)):
            batch: Batch | None = None
            while start <= self.now.step < start + (stage := self.settings.stages[number]).steps:
                now = self.now
                if now.step == start and number:
                    now = now._replace(anchor=now.theta, state={})
                by_members = self.settings.by_member and isinstance(stage, GaussNewton)
                family = by_member(self.objective, now.theta) if by_members else self.objective
                if stage.redraws:
                    batch = self.collocation.draw(now.step, now.theta, family)
                elif batch is None:
                    batch = self._draw(start, now.anchor)
                if self.objective.problem.data and self.settings.aided:
                    now = self._reweighed(now, batch) if isinstance(stage, GaussNewton) else now
                objective = self.objective.weighted(by_member=family.by_member)
                if self.settings.holds_unknowns and now.step < evidence.LEAD_STEPS:
                    objective = objective.with_unknowns_held(now.theta)
                theta, state, residuals = self._step(objective, stage, batch, now, now.step - start)
                theta = objective.clamped(theta)
                losses = self.objective.term_losses(residuals, batch)
                now.history[now.step] = losses
                # Swap the state in one assignment, so that an interrupt never sees half a step.
                self.now = _guard(now, theta, losses)._replace(step=now.step + 1, state=state)
                yield
            start += self.settings.stages[number].steps

    def _step(
        self, objective: Objective, stage: Optimizer, batch: Batch, now: Progress, t: int
    ) -> Step:
        settings = self.settings
        robust = settings.aided and settings.concentrate and isinstance(stage, GaussNewton)
        if not robust or self.trained + now.step < ROBUST_FROM:
            return stage.step(objective, batch, now.theta, now.state, t)
        factors = robust_weights(objective, now.theta, batch)
        objective = objective.weighted(robust_weights=factors)
        theta, state, residuals = stage.step(objective, batch, now.theta, now.state, t)
        return theta, state, residuals / factors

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
        return _guard(self.now, self.now.theta, losses)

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


def _guard(now: Progress, theta: Tensor, losses: Tensor) -> Progress:
    """Move to ``theta``, except for seeds whose loss at ``now.theta`` or step is not finite."""
    bad_terms = ~losses.isfinite()
    running = now.fault[:, :1] < 0
    bad_loss = bad_terms.any(1, keepdim=True)
    failing = running & (bad_loss | ~theta.sum(1, keepdim=True).isfinite())
    term = bad_terms.long().argmax(1, keepdim=True).where(bad_loss, -1)
    fault = torch.cat([torch.full_like(term, now.step), term], 1).where(failing, now.fault)
    good = now.theta.where(running & ~bad_loss, now.good)
    return now._replace(theta=theta.where(running & ~failing, good), good=good, fault=fault)
