"""Optimisers that step every member of an ensemble at once.

An optimiser is a frozen set of options. Its state is a dict of tensors that each step replaces
and never changes, so that a checkpoint can be taken at any moment.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from llhd._checks import as_count, as_positive
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.normal_equations import NormalEquations

#: The first damping is at most this many times the loss.
WARM_DAMPING = 100
State = dict[str, Tensor]
#: The new weights, the new state, and the residuals at the old weights.
Step = tuple[Tensor, State, Tensor]


@dataclass(frozen=True)
class Optimizer:
    steps: int
    #: Whether the method copes with points that change between steps.
    redraws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", as_count(self.steps, "steps", 0))

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        """Step number t. The state is empty at t = 0."""
        raise NotImplementedError


@dataclass(frozen=True)
class GaussNewton(Optimizer):
    """Levenberg–Marquardt with geodesic acceleration. A step costs O(nP²) for P weights.

    Up to ``corrections`` cheap solves with the same factor take out what the residuals' curvature
    still adds, which allows longer steps. The last 15% of the steps shrink to nothing, which
    averages out the noise of redrawn points.
    """

    steps: int = 250
    _: KW_ONLY
    corrections: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.corrections, "corrections", 0)

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        system = NormalEquations(objective, theta, batch)
        loss = _squared(system.residuals) + objective.penalty(theta)
        damping = state["damping"] if state else self._first_damping(system, loss)
        damping = damping.clamp(system.scale * torch.finfo(theta.dtype).eps, 1e8 * system.scale)
        length = min(1.0, (self.steps - t) / (0.15 * self.steps + 1))
        best, pending = theta, torch.isfinite(loss)
        for _ in range(8):
            usable = system.factor(damping)
            move = length * system.step()
            # The residuals' second derivative along the step bends it to follow the valley.
            ahead, behind = objective.residuals_at([theta + move / 4, theta - move / 4], batch)
            bend = system.step(16 * (ahead + behind - 2 * system.residuals))
            usable &= pending & (bend.norm(dim=1) <= 0.75 * move.norm(dim=1))
            trial, reached = self._corrected(system, theta + move + bend / 2, length, usable)
            better = usable & (reached < loss)
            best, pending = trial.where(better[:, None], best), pending & ~better
            damping = (damping / 2).where(
                better & (length == 1), (3 * damping).where(pending, damping)
            )
            if not pending.any():
                break
        # Weights that stay put would hide a Jacobian that is not finite.
        return best + 0 * system.gradient, {"damping": damping}, system.residuals

    def _first_damping(self, system: NormalEquations, loss: Tensor) -> Tensor:
        """Weights that are good already need little, and would waste the steps in which it fell."""
        cautious = 0.03 * system.scale
        return cautious.fmin(WARM_DAMPING * loss) if self.corrections else cautious

    def _corrected(
        self, system: NormalEquations, trial: Tensor, length: float, active: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The weights and their loss, after as many corrections as pay for each member."""
        objective, batch = system.objective, system.batch
        residuals = objective.residuals(trial, batch)
        reached = _squared(residuals) + objective.penalty(trial)
        for _ in range(self.corrections):
            if not active.any():
                break
            again = system.corrected(trial, residuals, length)
            residuals = objective.residuals(again, batch)
            lower = _squared(residuals) + objective.penalty(again)
            gained, active = active & (lower < reached), active & (lower < 0.8 * reached)
            trial, reached = again.where(gained[:, None], trial), lower.where(gained, reached)
        return trial, reached


@dataclass(frozen=True)
class Adam(Optimizer):
    """Adam, with the rate falling from ``lr`` to 0 along a cosine unless ``decay`` is off."""

    steps: int = 10_000
    _: KW_ONLY
    lr: float = 1e-3
    decay: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        as_positive(self.lr, "lr")

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        residuals, half = objective.pull_back(theta, batch)
        gradient, zero = 2 * half, torch.zeros_like(theta)
        mean = torch.lerp(state.get("mean", zero), gradient, 0.1)
        square = torch.lerp(state.get("square", zero), gradient.square(), 0.001)
        rate = self.lr * ((1 + math.cos(math.pi * t / self.steps)) / 2 if self.decay else 1)
        spread = (square / (1 - 0.999 ** (t + 1))).sqrt_().add_(1e-8)
        moved = torch.addcdiv(theta, mean, spread, value=-rate / (1 - 0.9 ** (t + 1)))
        return moved, {"mean": mean, "square": square}, residuals


@dataclass(frozen=True)
class LBFGS(Optimizer):
    """L-BFGS with a backtracking line search. It keeps one draw of the points throughout."""

    steps: int = 2000
    _: KW_ONLY
    memory: int = 50
    redraws: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.memory, "memory")

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        if not state:
            residuals, gradient = objective.pull_back(theta, batch)
            empty = theta.new_zeros(len(theta), 0, theta.shape[1])
            gain = 0.01 / gradient.norm(dim=1).clamp(min=1e-30)
            state = {"r": residuals, "g": gradient, "s": empty, "y": empty, "gain": gain}
        direction = -self._inverse_hessian(state)
        slope, loss = 2 * _dot(direction, state["g"]), _squared(state["r"])
        best, residuals, gradient = theta, state["r"], state["g"]
        pending, length = slope < 0, 1.0
        for _ in range(12):
            trial = theta + length * direction
            r, g = objective.pull_back(trial, batch)
            better = (pending & (_squared(r) <= loss + 1e-4 * length * slope))[:, None]
            best = trial.where(better, best)
            residuals, gradient = r.where(better, residuals), g.where(better, gradient)
            pending, length = pending & ~better[:, 0], length / 3
            if not pending.any():
                break
        s, y = best - theta, gradient - state["g"]
        curved = _dot(s, y) > 1e-10 * s.norm(dim=1) * y.norm(dim=1)
        # A zero pair has no effect. A member that could not move forgets all its pairs.
        moved = (s != 0).any(1)[:, None, None]
        pairs = {
            name: torch.cat([state[name], (new * curved[:, None])[:, None]], 1)[:, -self.memory :]
            * moved
            for name, new in (("s", s), ("y", y))
        }
        gain = (_dot(s, y) / _squared(y)).where(curved, state["gain"])
        return (
            best + 0 * gradient,
            {"r": residuals, "g": gradient, "gain": gain, **pairs},
            state["r"],
        )

    def _inverse_hessian(self, state: State) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        s, y, g = state["s"], state["y"], state["g"][:, :, None]
        products = (s @ y.mT).triu()
        curvature = products.diagonal(dim1=1, dim2=2)
        curvature += curvature == 0
        alpha = torch.linalg.solve_triangular(products, s @ g, upper=True)
        q = state["gain"][:, None, None] * (g - y.mT @ alpha)
        target = curvature[:, :, None] * alpha - y @ q
        return (q + s.mT @ torch.linalg.solve_triangular(products.mT, target, upper=False))[:, :, 0]


OPTIMIZERS: dict[str, type[GaussNewton] | type[Adam] | type[LBFGS]] = {
    "gauss-newton": GaussNewton,
    "adam": Adam,
    "lbfgs": LBFGS,
}


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def _squared(a: Tensor) -> Tensor:
    return a.square().sum(1)
