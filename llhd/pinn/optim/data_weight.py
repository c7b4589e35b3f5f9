"""The loss weight of data, when the equation determines the fields once the unknowns are given.

If the data weigh too much, noise pulls the fields off the equation, which biases the unknowns. If
they weigh too little, the network's own error moves the unknowns. So their weight is lowered until
the hat matrix H of the data is a projection, that is until tr H − tr H² is near 0.
"""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.normal_equations import ByWeights
from llhd.pinn.problem.problem import infers_a_field
from llhd.pinn.problem.terms import DataTerm

#: The usual and the lowest weight of the data, relative to the weight that balances their gradient.
USUAL = 1e-3
LEAST = 1e-4
#: The weight is divided by `PACE` at each update, while tr H − tr H² is above `SLACK`.
PACE = 3.0
SLACK = 0.03


def fixes_the_fields(
    objective: Objective, theta: Tensor, batch: Batch, even: list[Tensor]
) -> Tensor:
    """For each seed, whether the data's degrees of freedom, tr H, are about those of the unknowns.

    ``even`` holds the loss factors that balance the terms.
    """
    problem = objective.problem
    if infers_a_field(problem) or problem.space.d == 1:
        return torch.full_like(theta[:, 0], not infers_a_field(problem)).bool()
    pairs = zip(even, problem.terms, strict=True)
    scales = [USUAL * scale if isinstance(term, DataTerm) else scale for scale, term in pairs]
    leverage, _ = _traces(objective.weighted(scales=scales), theta, batch)
    return leverage < len(problem.unknowns) + 1.5


def next_weight(
    objective: Objective, theta: Tensor, batch: Batch, relative_weight: Tensor, harmless: Tensor
) -> Tensor:
    """The data's next relative weight.

    At ``harmless``, their loss is still far above the equation's.
    """
    if (relative_weight <= LEAST).all():
        return relative_weight
    leverage, square = _traces(objective, theta, batch)
    wanted = torch.where(leverage - square > SLACK, LEAST, harmless.clamp(min=USUAL))
    return wanted.clamp(relative_weight / PACE, relative_weight)


def _traces(objective: Objective, theta: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """tr H and tr H², without any prior. They are NaN if the matrix cannot be factored."""
    objective = objective.weighted(decay=torch.zeros_like(theta))
    system = ByWeights(objective, theta, batch)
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
