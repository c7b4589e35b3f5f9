"""Weights for data under an equation that fixes the fields, once the unknowns are given.

Any give in such an equation lets noise bend the solution, which biases the unknowns and widens
their errors. So the data are scaled down until it has none, and no further, or the network's own
error would take their place. The give shows in the hat matrix H of the data: it is
tr H − tr H², since a direction is then neither the data's alone nor the equation's.
"""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.normal_equations import NormalEquations
from llhd.pinn.problem.problem import infers_a_field
from llhd.pinn.problem.terms import DataTerm

#: The data's strength is their factor as a share of the one that would balance them.
USUAL = 1e-3
WEAKEST = 1e-4
#: It falls by this factor at a time, while the give is above this.
PACE = 3.0
GIVE = 0.03


def fixes_the_fields(
    objective: Objective, theta: Tensor, batch: Batch, even: list[Tensor]
) -> Tensor:
    """``(S,)``: whether the data settle only a few numbers. ``even`` are balanced factors."""
    problem = objective.problem
    if infers_a_field(problem) or problem.space.d == 1:
        return torch.full_like(theta[:, 0], not infers_a_field(problem)).bool()
    pairs = zip(even, problem.terms, strict=True)
    scales = [USUAL * scale if isinstance(term, DataTerm) else scale for scale, term in pairs]
    leverage, _ = _traces(objective.weighted(scales=scales), theta, batch)
    return leverage < len(problem.unknowns) + 1.5


def next_strength(
    objective: Objective, theta: Tensor, batch: Batch, strength: Tensor, harmless: Tensor
) -> Tensor:
    """Down to ``harmless``, the data's loss stays far above the equation's."""
    if (strength <= WEAKEST).all():
        return strength
    leverage, square = _traces(objective, theta, batch)
    wanted = torch.where(leverage - square > GIVE, WEAKEST, harmless.clamp(min=USUAL))
    return wanted.clamp(strength / PACE, strength)


def _traces(objective: Objective, theta: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """tr H and tr H², without any prior. They are NaN if the matrix cannot be factored."""
    objective = objective.weighted(decay=torch.zeros_like(theta))
    system = NormalEquations(objective, theta, batch)
    usable = system.factor(1e3 * torch.finfo(theta.dtype).eps * system.scale)
    hat = torch.zeros_like(system.lower)
    for piece in objective.pieces(theta, batch):
        if isinstance(objective.problem.terms[piece.term], DataTerm):
            rows = theta.new_empty(*theta.shape, piece.residual.shape[1])
            piece.jacobian(rows)
            whitened = torch.linalg.solve_triangular(system.lower, rows, upper=False)
            hat += whitened @ whitened.mT
    hat = hat.where(usable[:, None, None], torch.nan)
    return hat.diagonal(dim1=1, dim2=2).sum(1), hat.square().sum((1, 2))
