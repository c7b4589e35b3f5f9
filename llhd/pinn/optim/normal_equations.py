"""The damped normal equations of one Gauss–Newton step."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._device.budget import budget_for, require_memory
from llhd.pinn.loss.coefficients import into_limits
from llhd.pinn.loss.objective import Batch, Objective

#: JᵀJ is made in strips of so many columns: few for a CPU's cache, and many for a GPU's launches.
BLOCK = 192
GPU_BLOCK = 2048


class NormalEquations:
    """Solves (JᵀJ + λ)δ = −Jᵀr. With fewer rows than weights it factors JJᵀ + λ instead."""

    def __init__(
        self, objective: Objective, theta: Tensor, batch: Batch, whole: bool = False
    ) -> None:
        """``whole`` keeps the Jacobian however large it is, and always factors JᵀJ."""
        self.objective = objective
        self.theta = theta
        self.batch = batch
        seeds, size = theta.shape
        rows = sum(objective.lengths(batch))
        is_plain = objective.decay is None and objective.limits is None
        self.dual = rows < size and is_plain and not whole
        require_memory(
            4 * seeds * size * (rows if self.dual else size) * theta.element_size(),
            f"Gauss–Newton with {size:,} weights",
            "use a smaller network, or optimizer='adam'",
            theta.device,
        )
        take = objective.workspace.take
        side = rows if self.dual else size
        self.residuals = theta.new_empty(seeds, rows)
        fits = seeds * size * rows <= budget_for(theta.device).jacobian_entries
        whole = whole or self.dual or fits
        self.transposed = take("J", theta, seeds, size, rows) if whole else None
        # Transposed, so that both are in LAPACK's layout.
        self.gram = take("gram", theta, seeds, side, side).zero_().mT
        self.lower = take("lower", theta, seeds, side, side).mT
        self.gradient = torch.zeros_like(theta)
        for piece in objective.pieces(theta, batch):
            self.residuals[:, piece.rows] = piece.residual
            if self.transposed is not None:
                piece.jacobian(self.transposed[:, :, piece.rows])
            else:
                part = take("J", theta, seeds, size, piece.residual.shape[1])
                piece.jacobian(part)
                add_gram(self.gram, part)
                self.gradient += _apply(part, piece.residual)
        if self.transposed is not None:
            add_gram(self.gram, self.transposed.mT if self.dual else self.transposed)
            self.gradient = _apply(self.transposed, self.residuals)
        self._diagonal = self.gram.diagonal(dim1=1, dim2=2).clone()
        #: The mean diagonal of JᵀJ.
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
        """Factor for the damping λ ``(S,)``, and return for each seed whether that succeeded."""
        self._damping = damping[:, None] * self._metric
        self.gram.diagonal(dim1=1, dim2=2).copy_(self._diagonal + self._damping)
        info = damping.new_empty(len(damping), dtype=torch.int32)
        torch.linalg.cholesky_ex(self.gram, out=(self.lower, info))
        return info == 0

    def step(self, vector: Tensor | None = None) -> Tensor:
        """−(JᵀJ + λ)⁻¹Jᵀ·vector, by default for the residuals."""
        if self.dual and self.transposed is not None:
            return -_apply(
                self.transposed, self._solve(self.residuals if vector is None else vector)
            )
        return -self._solve(self.gradient if vector is None else self._pull_back(vector))

    def corrected(self, trial: Tensor, residuals: Tensor, length: float) -> Tensor:
        """A chord iteration: the step again, knowing the true ``residuals`` at the ``trial``.

        ``length`` is the share of the whole step that is wanted.
        """
        move = trial - self.theta
        wanted = residuals - (1 - length) * self.residuals
        if self.dual and self.transposed is not None:
            return self.theta + self.step(wanted - _apply(self.transposed.mT, move))
        gradient = self._pull_back(wanted) + self._damping * move
        if self.objective.decay is not None:
            gradient += self.objective.decay * (move + length * self.theta)
        return self.within_limits(trial - self._solve(gradient))

    def within_limits(self, trial: Tensor) -> Tensor:
        """The best weights, by the linear model, that keep the unknowns to their bounds."""
        limits = self.objective.limits
        if limits is None:
            return trial
        place = slice(self.objective.network.size, None)
        chosen = trial.new_zeros(*trial.shape, limits.shape[2])
        chosen[:, place].diagonal(dim1=1, dim2=2).fill_(1)
        return into_limits(trial, place, limits, torch.cholesky_solve(chosen, self.lower))

    def _pull_back(self, vector: Tensor) -> Tensor:
        if self.transposed is not None:
            return _apply(self.transposed, vector)
        return self.objective.pull_back(self.theta, self.batch, vector)[1]

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of the inverse of the matrix that was last factored."""
        identity = torch.eye(self.lower.shape[1], dtype=self.theta.dtype, device=self.theta.device)
        return torch.linalg.solve_triangular(self.lower, identity, upper=False).square().sum(1)

    def _solve(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, vector[:, :, None], upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)[:, :, 0]


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    if len(matrix) == 1:
        return torch.mv(matrix[0], vector[0])[None]
    return torch.bmm(matrix, vector[:, :, None])[:, :, 0]


def add_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rows·rowsᵀ to the lower triangle, which is all that Cholesky reads: half the work."""
    block = BLOCK if budget_for(rows.device).is_host else GPU_BLOCK
    for at in range(0, rows.shape[1], block):
        end = at + block
        if len(rows) == 1:
            gram[0, at:, at:end].addmm_(rows[0, at:], rows[0, at:end].T)
        else:
            gram[:, at:, at:end] += torch.bmm(rows[:, at:], rows[:, at:end].mT)
