"""The damped normal equations of one Gauss–Newton step, and their dense solution by weights."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._device.budget import budget_for, require_memory
from llhd.pinn.loss.coefficients import into_limits
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.jacobians import TOO_LARGE, WholeJacobian, add_gram, times


class LinearSolver:
    """Solves (JᵀJ + λ)δ = −Jᵀr for each seed, with the Jacobian J at ``theta``."""

    #: r ``(S, rows)``, Jᵀr ``(S, P)``, and the mean diagonal of JᵀJ ``(S,)``.
    residuals: Tensor
    gradient: Tensor
    scale: Tensor

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        self.objective = objective
        self.theta = theta
        self.batch = batch

    def factor(self, damping: Tensor) -> Tensor:
        """Factor for the damping λ ``(S,)``, and return for each seed whether that succeeded."""
        raise NotImplementedError

    def step(self, vector: Tensor | None = None) -> Tensor:
        """−(JᵀJ + λ)⁻¹Jᵀ·vector, by default for the residuals."""
        raise NotImplementedError

    def corrected(self, trial: Tensor, residuals: Tensor, length: float | Tensor) -> Tensor:
        """A chord iteration: the step again, knowing the true ``residuals`` at the ``trial``.

        ``length`` is the share of the whole step that is wanted.
        """
        raise NotImplementedError

    def within_limits(self, trial: Tensor) -> Tensor:
        """The best weights, by the linear model, that keep the unknowns to their bounds."""
        return trial


class ByWeights(LinearSolver):
    """Cholesky's factor of JᵀJ + λ. It alone takes a weight decay, and bounds on the unknowns."""

    def __init__(
        self, objective: Objective, theta: Tensor, batch: Batch, whole: bool = False
    ) -> None:
        """``whole`` keeps the Jacobian however large it is."""
        super().__init__(objective, theta, batch)
        seeds, size = theta.shape
        rows = sum(objective.lengths(batch))
        needed = 4 * seeds * size**2 * theta.element_size()
        require_memory(needed, f"Gauss–Newton with {size:,} weights", TOO_LARGE, theta.device)
        take = objective.workspace.take
        # Transposed, so that both are in LAPACK's layout.
        self.gram = take("gram", theta, seeds, size, size).zero_().mT
        self.lower = take("lower", theta, seeds, size, size).mT
        self.transposed = None
        if whole or seeds * size * rows <= budget_for(theta.device).jacobian_entries:
            jacobian = WholeJacobian(objective, theta, batch)
            self.residuals, self.transposed = jacobian.residuals, jacobian.transposed
            add_gram(self.gram, self.transposed)
            self.gradient = times(self.transposed, self.residuals)
        else:
            self.residuals = theta.new_empty(seeds, rows)
            self.gradient = torch.zeros_like(theta)
            for piece in objective.pieces(theta, batch):
                self.residuals[:, piece.rows] = piece.residual
                part = take("J", theta, seeds, size, piece.residual.shape[1])
                piece.jacobian(part)
                add_gram(self.gram, part)
                self.gradient += times(part, piece.residual)
        self._diagonal = self.gram.diagonal(dim1=1, dim2=2).clone()
        self.scale = self._diagonal.sum(1) / size
        self._metric: Tensor | float = 1.0
        if objective.decay is not None:
            self._add_decay(objective.decay)

    def _add_decay(self, decay: Tensor) -> None:
        weights = self.objective.network.size
        self.scale = self._diagonal[:, :weights].mean(1)
        # Marquardt's scaling damps an unknown by its own curvature, so its units do not matter.
        own = (self._diagonal[:, weights:] / self.scale[:, None]).clamp(min=1e-30)
        self._metric = torch.cat([torch.ones_like(self.theta[:, :weights]), own], 1)
        self._diagonal += decay
        self.gradient += decay * self.theta

    def factor(self, damping: Tensor) -> Tensor:
        self._damping = damping[:, None] * self._metric
        return cholesky_into(self.lower, self.gram, self._diagonal + self._damping)

    def step(self, vector: Tensor | None = None) -> Tensor:
        gradient = self.gradient if vector is None else self._pull_back(vector)
        return -solve_factored(self.lower, gradient)

    def corrected(self, trial: Tensor, residuals: Tensor, length: float | Tensor) -> Tensor:
        move = trial - self.theta
        wanted = residuals - (1 - length) * self.residuals
        gradient = self._pull_back(wanted) + self._damping * move
        if self.objective.decay is not None:
            gradient += self.objective.decay * (move + length * self.theta)
        return self.within_limits(trial - solve_factored(self.lower, gradient))

    def within_limits(self, trial: Tensor) -> Tensor:
        limits = self.objective.limits
        if limits is None:
            return trial
        place = slice(self.objective.network.size, None)
        chosen = trial.new_zeros(*trial.shape, limits.shape[2])
        chosen[:, place].diagonal(dim1=1, dim2=2).fill_(1)
        return into_limits(trial, place, limits, torch.cholesky_solve(chosen, self.lower))

    def _pull_back(self, vector: Tensor) -> Tensor:
        if self.transposed is not None:
            return times(self.transposed, vector)
        return self.objective.pull_back(self.theta, self.batch, vector)[1]

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of the inverse of the matrix that was last factored."""
        identity = torch.eye(self.lower.shape[1], dtype=self.theta.dtype, device=self.theta.device)
        return torch.linalg.solve_triangular(self.lower, identity, upper=False).square().sum(1)


def cholesky_into(lower: Tensor, gram: Tensor, diagonal: Tensor) -> Tensor:
    """Give ``gram`` this diagonal and factor it. Returns for each seed whether that succeeded."""
    gram.diagonal(dim1=1, dim2=2).copy_(diagonal)
    info = diagonal.new_empty(len(diagonal), dtype=torch.int32)
    torch.linalg.cholesky_ex(gram, out=(lower, info))
    return info == 0


def solve_factored(lower: Tensor, vector: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, vector[:, :, None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[:, :, 0]
