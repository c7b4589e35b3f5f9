"""Limited-memory BFGS."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from llhd._common.checks import as_count
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.base import Optimizer, State, Step, squared


@dataclass(frozen=True)
class LBFGS(Optimizer, name="lbfgs"):
    """L-BFGS with a backtracking line search, which suits a large network after ``Adam``.

    It keeps one draw of the points throughout.

    Args:
        steps: how many.
        memory: the earlier steps that shape each new one.

    >>> import llhd
    >>> optimizer = [llhd.pinn.Adam(5000), llhd.pinn.LBFGS(2000)]
    """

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
        slope = 2 * _dot(direction, state["g"])
        loss = squared(state["r"])
        best = theta
        residuals = state["r"]
        gradient = state["g"]
        pending = slope < 0
        length = 1.0
        for _ in range(12):
            trial = theta + length * direction
            r, g = objective.pull_back(trial, batch)
            better = (pending & (squared(r) <= loss + 1e-4 * length * slope))[:, None]
            best = trial.where(better, best)
            residuals = r.where(better, residuals)
            gradient = g.where(better, gradient)
            pending = pending & ~better[:, 0]
            length = length / 3
            if not pending.any():
                break
        s = best - theta
        y = gradient - state["g"]
        curved = _dot(s, y) > 1e-10 * s.norm(dim=1) * y.norm(dim=1)
        # A zero pair has no effect. A seed whose line search failed forgets all its pairs.
        moved = (s != 0).any(1)[:, None, None]
        pairs = {
            name: torch.cat([state[name], (new * curved[:, None])[:, None]], 1)[:, -self.memory :]
            * moved
            for name, new in (("s", s), ("y", y))
        }
        gain = (_dot(s, y) / squared(y)).where(curved, state["gain"])
        new_state = {"r": residuals, "g": gradient, "gain": gain, **pairs}
        return best + 0 * gradient, new_state, state["r"]

    def _inverse_hessian(self, state: State) -> Tensor:
        """The two-loop recursion, with each loop written as one triangular solve."""
        s = state["s"]
        y = state["y"]
        g = state["g"][:, :, None]
        products = (s @ y.mT).triu()
        curvature = products.diagonal(dim1=1, dim2=2)
        curvature += curvature == 0
        alpha = torch.linalg.solve_triangular(products, s @ g, upper=True)
        q = state["gain"][:, None, None] * (g - y.mT @ alpha)
        target = curvature[:, :, None] * alpha - y @ q
        return (q + s.mT @ torch.linalg.solve_triangular(products.mT, target, upper=False))[:, :, 0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)
