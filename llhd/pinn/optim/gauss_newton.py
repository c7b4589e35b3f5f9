"""Gauss–Newton steps, damped as by Levenberg and Marquardt."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from llhd._common.checks import as_count, choose
from llhd._device.budget import Budget, budget_for
from llhd._device.graphs import is_known_empty
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.base import Schedule, Scheduled, State, Step
from llhd.pinn.optim.by_rows import ByRows, Iterative
from llhd.pinn.optim.normal_equations import ByWeights, LinearSolver

#: The first damping is at most this many times the loss.
WARM_DAMPING = 100
SOLVERS: dict[str, type[LinearSolver]] = {
    "weights": ByWeights,
    "rows": ByRows,
    "iterative": Iterative,
}


@dataclass(frozen=True)
class GaussNewton(Scheduled, name="gauss-newton"):
    """The default optimiser: Levenberg–Marquardt with geodesic acceleration.

    For n residuals and P weights, a step costs O(nP²) or O(n²√P), whichever is less.

    Args:
        steps: how many. The last 15% shrink to nothing, which averages out the noise of redrawn
            points.
        corrections: the most cheap solves with the same factor, which take out what the residuals'
            curvature still adds and so allow longer steps.
        solver: ``"weights"`` factors JᵀJ, ``"rows"`` factors JJᵀ, and ``"iterative"`` forms
            neither. By default the sizes and the device decide. Data and bounds on unknowns need
            ``"weights"``.

    >>> import llhd
    >>> llhd.pinn.GaussNewton(100).steps
    100
    """

    steps: int = 250
    _: KW_ONLY
    corrections: int = 3
    solver: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.corrections, "corrections", 0)
        if self.solver is not None:
            object.__setattr__(self, "solver", choose(self.solver, SOLVERS, "solver"))

    def _schedule(self, t: int) -> tuple[float, ...]:
        """The share of the whole step that is taken, and the divisor of λ after a success."""
        length = min(1.0, (self.steps - t) / (0.15 * self.steps + 1))
        return length, 2.0 if length == 1 else 1.0

    def _advance(
        self, objective: Objective, batch: Batch, theta: Tensor, state: State, schedule: Schedule
    ) -> Step:
        length, relief = schedule
        system = self._solver(objective, batch)(objective, theta, batch)
        loss = objective.loss(theta, system.residuals)
        damping = state["damping"] if state else self._first_damping(system, loss)
        damping = damping.clamp(system.scale * torch.finfo(theta.dtype).eps, 1e8 * system.scale)
        best = theta
        pending = loss < math.inf
        # The first damping is a guess, so that step tries as many as a CPU does on any device.
        for _ in range(budget_for(theta.device).trials if state else Budget.trials):
            usable = system.factor(damping)
            move = length * system.step()
            if objective.limits is not None:
                move = system.within_limits(theta + move) - theta
            # Geodesic acceleration: correct the step by the residuals' second derivative along it.
            probes = [theta.add(move, alpha=share) for share in (0.25, -0.25)]
            ahead, behind = objective.residuals_at(probes, batch)
            bend = system.step(16 * (ahead + behind).sub(system.residuals, alpha=2))
            usable &= pending & (bend.norm(dim=1) <= 0.75 * move.norm(dim=1))
            trial = system.within_limits((theta + move).add(bend, alpha=0.5))
            trial, reached = self._corrected(system, trial, length, usable)
            better = usable & (reached < loss)
            best = trial.where(better[:, None], best)
            pending = pending & ~better
            damping = (damping / relief).where(better, (3 * damping).where(pending, damping))
            if is_known_empty(pending):
                break
        # Propagate any NaN in the gradient, which unchanged weights would hide.
        return best + 0 * system.gradient, {"damping": damping}, system.residuals

    def _solver(self, objective: Objective, batch: Batch) -> type[LinearSolver]:
        if objective.decay is not None or objective.limits is not None:
            if self.solver not in (None, "weights"):
                raise ValueError(
                    f"solver={self.solver!r} cannot weigh data or bound an unknown; leave it out"
                )
            return ByWeights
        if self.solver is not None:
            return SOLVERS[self.solver]
        rows = sum(objective.lengths(batch))
        if min(rows, objective.size) > budget_for(objective.device).dense_side:
            return Iterative
        return ByRows if rows < objective.size else ByWeights

    def _first_damping(self, system: LinearSolver, loss: Tensor) -> Tensor:
        """The initial damping, lower for a small loss, so that a warm start wastes no steps."""
        cautious = 0.03 * system.scale
        return cautious.fmin(WARM_DAMPING * loss) if self.corrections else cautious

    def _corrected(
        self, system: LinearSolver, trial: Tensor, length: float | Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The trial weights and their loss, after chord iterations while each lowers the loss by
        20%.
        """
        objective = system.objective
        batch = system.batch
        residuals = objective.residuals(trial, batch)
        reached = objective.loss(trial, residuals)
        for _ in range(self.corrections):
            if is_known_empty(active):
                break
            again = system.corrected(trial, residuals, length)
            residuals = objective.residuals(again, batch)
            lower = objective.loss(again, residuals)
            gained = active & (lower < reached)
            active = active & (lower < 0.8 * reached)
            trial = again.where(gained[:, None], trial)
            reached = lower.where(gained, reached)
        return trial, reached
