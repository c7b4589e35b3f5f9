"""The damped step as −Jᵀ(JJᵀ + λ)⁻¹r, whose matrix has a side for each row and not each weight."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from llhd._device.budget import budget_for, require_memory
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.jacobians import jacobian_of, times
from llhd.pinn.optim.normal_equations import LinearSolver, cholesky_into, solve_factored

#: Conjugate gradients end after so many iterations, or at this share of the first residual. The
#: host looks at the residual only every few iterations.
ITERATIONS = 60
TOLERANCE = 1e-3
LOOK_EVERY = 5


class _RowSolver(LinearSolver):
    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        super().__init__(objective, theta, batch)
        self.jacobian = jacobian_of(objective, theta, batch)
        self.residuals = self.jacobian.residuals
        self.gradient = self.jacobian.pull_back(self.residuals)

    def step(self, vector: Tensor | None = None) -> Tensor:
        return -self.jacobian.pull_back(self._solve(self.residuals if vector is None else vector))

    def corrected(self, trial: Tensor, residuals: Tensor, length: float | Tensor) -> Tensor:
        wanted = residuals - (1 - length) * self.residuals
        return self.theta + self.step(wanted - self.jacobian.apply(trial - self.theta))

    def _solve(self, vector: Tensor) -> Tensor:
        """(JJᵀ + λ)⁻¹·vector."""
        raise NotImplementedError


class ByRows(_RowSolver):
    """Cholesky's factor of JJᵀ + λ."""

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        seeds, size = theta.shape
        rows = sum(objective.lengths(batch))
        needed = 3 * seeds * rows**2 * theta.element_size()
        require_memory(needed, f"Gauss–Newton on {rows:,} rows", "use fewer points", theta.device)
        super().__init__(objective, theta, batch)
        # Transposed, so that both are in LAPACK's layout.
        self.gram = objective.workspace.take("gram", theta, seeds, rows, rows).mT
        self.lower = objective.workspace.take("lower", theta, seeds, rows, rows).mT
        self.jacobian.kernel(self.gram)
        self._diagonal = self.gram.diagonal(dim1=1, dim2=2).clone()
        self.scale = self._diagonal.sum(1) / size

    def factor(self, damping: Tensor) -> Tensor:
        return cholesky_into(self.lower, self.gram, self._diagonal + damping[:, None])

    def _solve(self, vector: Tensor) -> Tensor:
        return solve_factored(self.lower, vector)


class Iterative(_RowSolver):
    """Conjugate gradients on JJᵀ + λ, which is never formed.

    The preconditioner is FFᵀ + μ. FFᵀ is Nyström's approximation from evenly spaced columns of JJᵀ,
    and μ is λ plus the mean of the diagonal that it leaves out.
    """

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        seeds, size = theta.shape
        rows = sum(objective.lengths(batch))
        stride = math.ceil(rows / budget_for(theta.device).centres)
        rank = math.ceil(rows / stride)
        needed = 4 * seeds * rows * rank * theta.element_size()
        require_memory(needed, f"Gauss–Newton on {rows:,} rows", "use fewer points", theta.device)
        super().__init__(objective, theta, batch)
        columns = objective.workspace.take("gram", theta, seeds, rows, rank)
        self.jacobian.kernel(columns, stride)
        core = columns[:, ::stride].tril()
        core = core + core.tril(-1).mT
        diagonal = core.diagonal(dim1=1, dim2=2)
        jitter = 10 * torch.finfo(theta.dtype).eps * diagonal.sum(1, keepdim=True)
        self.lower = torch.empty_like(core)
        columns[:, ::stride] = core
        cholesky_into(self.lower, core, diagonal + jitter)
        self.features = torch.linalg.solve_triangular(self.lower, columns.mT, upper=False)
        self.gram = self.features @ self.features.mT
        self._diagonal = self.gram.diagonal(dim1=1, dim2=2).clone()
        trace = self.jacobian.trace()
        self._left_out = (trace - self._diagonal.sum(1)).clamp(min=0)[:, None] / rows
        self.scale = trace / size

    def factor(self, damping: Tensor) -> Tensor:
        self._damping = damping[:, None]
        return cholesky_into(self.lower, self.gram, self._diagonal + self._damping + self._left_out)

    def _preconditioned(self, vector: Tensor) -> Tensor:
        """μ(FFᵀ + μ)⁻¹·vector, by Woodbury's identity."""
        inner = solve_factored(self.lower, times(self.features, vector))
        return vector - times(self.features.mT, inner)

    def _solve(self, vector: Tensor) -> Tensor:
        dot = lambda a, b: (a * b).sum(1, keepdim=True)
        found = torch.zeros_like(vector)
        left = vector
        direction = self._preconditioned(left)
        energy = dot(left, direction)
        goal = TOLERANCE**2 * energy
        for iteration in range(1, ITERATIONS + 1):
            image = self.jacobian.apply(self.jacobian.pull_back(direction))
            image = image + self._damping * direction
            # A seed that has converged stands still, so that it does not depend on the others.
            length = (energy / dot(direction, image)).where(energy > goal, 0.0)
            found = found + length * direction
            left = left - length * image
            smoothed = self._preconditioned(left)
            before, energy = energy, dot(left, smoothed)
            direction = smoothed + (energy / before).nan_to_num(0.0) * direction
            if not iteration % LOOK_EVERY and not (energy > goal).any():
                break
        return found
