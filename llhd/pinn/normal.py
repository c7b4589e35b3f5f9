"""The damped normal equations of one Gauss–Newton step."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._memory import require_memory
from llhd.pinn.objective import Batch, Objective

#: A Jacobian with more entries than this is never held whole.
KEEP = 2**24
BLOCK = 192


class NormalEquations:
    """Solves (JᵀJ + λ)δ = −Jᵀr. With fewer rows than weights it factors JJᵀ + λ instead."""

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        self.objective, self.theta, self.batch = objective, theta, batch
        (members, size), rows = theta.shape, sum(objective.lengths(batch))
        self.dual = rows < size
        require_memory(
            4 * members * size * min(rows, size) * theta.element_size(),
            f"Gauss–Newton with {size:,} weights",
            "use a smaller network, or optimizer='adam'",
            theta.device,
        )
        take, side = objective.workspace.take, min(rows, size)
        self.residuals = theta.new_empty(members, rows)
        whole = self.dual or members * size * rows <= KEEP
        self.transposed = take("J", theta, members, size, rows) if whole else None
        # Transposed, so that both are in LAPACK's layout.
        self.gram = take("gram", theta, members, side, side).zero_().mT
        self.lower = take("lower", theta, members, side, side).mT
        self.gradient = torch.zeros_like(theta)
        for piece in objective.pieces(theta, batch):
            self.residuals[:, piece.rows] = piece.residual
            if self.transposed is not None:
                piece.jacobian(self.transposed[:, :, piece.rows])
            else:
                part = take("J", theta, members, size, piece.residual.shape[1])
                piece.jacobian(part)
                _add_gram(self.gram, part)
                self.gradient += _apply(part, piece.residual)
        if self.transposed is not None:
            _add_gram(self.gram, self.transposed.mT if self.dual else self.transposed)
            self.gradient = _apply(self.transposed, self.residuals)
        #: The mean diagonal of JᵀJ.
        self.scale = self.gram.diagonal(dim1=1, dim2=2).sum(1) / size
        self._diagonal = self.gram.diagonal(dim1=1, dim2=2).clone()

    def factor(self, damping: Tensor) -> Tensor:
        """Factor for the damping λ ``(S,)``, and tell for each member whether that worked."""
        self.gram.diagonal(dim1=1, dim2=2).copy_(self._diagonal + damping[:, None])
        info = damping.new_empty(len(damping), dtype=torch.int32)
        torch.linalg.cholesky_ex(self.gram, out=(self.lower, info))
        return info == 0

    def step(self, vector: Tensor | None = None) -> Tensor:
        """−(JᵀJ + λ)⁻¹Jᵀ·vector, by default for the residuals."""
        if self.dual and self.transposed is not None:
            return -_apply(
                self.transposed, self._solve(self.residuals if vector is None else vector)
            )
        if vector is None:
            return -self._solve(self.gradient)
        if self.transposed is not None:
            return -self._solve(_apply(self.transposed, vector))
        return -self._solve(self.objective.pull_back(self.theta, self.batch, vector)[1])

    def _solve(self, vector: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, vector[:, :, None], upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True)[:, :, 0]


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    if len(matrix) == 1:
        return torch.mv(matrix[0], vector[0])[None]
    return torch.bmm(matrix, vector[:, :, None])[:, :, 0]


def _add_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rows·rowsᵀ to the lower triangle, which is all that Cholesky reads: half the work."""
    for at in range(0, rows.shape[1], BLOCK):
        end = at + BLOCK
        if len(rows) == 1:
            gram[0, at:, at:end].addmm_(rows[0, at:], rows[0, at:end].T)
        else:
            gram[:, at:, at:end] += torch.bmm(rows[:, at:], rows[:, at:end].mT)
