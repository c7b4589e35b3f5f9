"""Weights for a problem with data: the equation holds tightly, and the noise is left unfitted."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import balanced
from llhd.pinn.optim.base import State
from llhd.pinn.optim.normal_equations import NormalEquations
from llhd.pinn.problem.terms import (
    DataTerm,
)

#: Steps between updates.
EVERY = 5
#: The data lead by this factor for at most so many steps, or the fields settle on zero.
LEAD = 1e3
LEAD_STEPS = 30
#: The weights do not decay until the fields have a shape.
WAIT = 10
#: Noisy data are given at most this many times the loss of the equation and its conditions.
SHARE = 10
#: But their residuals are never scaled down by more than this. An equation that is any stiffer
#: holds the network where it is, and makes an inferred field look certain.
YIELD = 10
#: With fewer measurements, the evidence cannot tell noise from signal.
MIN_FOR_DECAY = 50


def reweigh(objective: Objective, theta: Tensor, batch: Batch, old: State, step: int) -> State:
    """The factors ``scales`` on the residuals and the ``decay`` of the weights."""
    terms = objective.problem.terms
    scales = balanced(objective, theta, batch, rescale=True)
    squares = [objective.plain(theta, k, x).square().mean(1) for k, x in enumerate(batch)]
    data = {k: term for k, term in enumerate(terms) if isinstance(term, DataTerm)}
    losses = [(scale**2 * square).sum(1) for scale, square in zip(scales, squares, strict=True)]
    physics = torch.stack([loss for k, loss in enumerate(losses) if k not in data]).sum(0)
    count = sum(batch[k].shape[1] * terms[k].columns for k in data)
    # The variance that every measurement is scaled to, which makes the loss a likelihood.
    variance = SHARE * physics / count
    if "variance" in old:
        variance = variance.clamp(min=old["variance"] / 10)
    lead = LEAD ** max(0.0, 1 - step / LEAD_STEPS)
    reached = torch.zeros_like(variance)
    for k, term in data.items():
        noise = squares[k]
        n = batch[k].shape[1]
        if term.noise is not None:
            noise = noise.maximum(objective.tensor(term.noise) ** 2)
        likelihood = (term.weight * n * variance[:, None] / noise).sqrt()
        scales[k] = likelihood.fmin(lead * scales[k]).fmax(scales[k] / YIELD)
        reached += (scales[k] ** 2 * noise).sum(1) / count
    new = {"scales": torch.cat(scales, 1), "variance": reached}
    new["decay"] = old.get("decay", torch.zeros_like(theta))
    if count >= MIN_FOR_DECAY and step >= WAIT and objective.is_built_in:
        new["decay"] = _decay(weighted(objective, new), theta, batch, reached, count)
    return new


def weighted(objective: Objective, weights: State) -> Objective:
    scales = weights["scales"].split([term.columns for term in objective.problem.terms], 1)
    return objective.weighted(scales=scales, decay=weights["decay"])


def _decay(
    objective: Objective,
    theta: Tensor,
    batch: Batch,
    variance: Tensor,
    count: int,
) -> Tensor:
    """MacKay's update by subnetwork: variance · (weights that are determined) / ‖weights‖²."""
    assert objective.decay is not None
    system = NormalEquations(objective, theta, batch)
    decay = objective.decay.clone()
    ridge = (variance / 1e3).maximum(1e3 * torch.finfo(theta.dtype).eps * system.scale)
    usable = system.factor(ridge)
    determined = 1 - (decay + ridge[:, None]) * system.inverse_diagonal()
    for span in objective.built_in.spans:
        number = determined[:, span].sum(1).clamp(1, count / 2)
        found = variance * number / theta[:, span].square().sum(1)
        decay[:, span] = found.where(usable, decay[:, span.start])[:, None]
    return decay
