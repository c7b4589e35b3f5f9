"""Loss weights and weight decay for a problem with data, by MacKay's evidence approximation."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import balanced
from llhd.pinn.optim import data_weight
from llhd.pinn.optim.base import State
from llhd.pinn.optim.normal_equations import ByWeights
from llhd.pinn.problem.terms import (
    DataTerm,
)

#: The weights are updated every this many steps.
EVERY = 5
#: At first the data may weigh `LEAD` times their balanced factor, or the fields would converge to
#: zero. That cap falls to 1 over `LEAD_STEPS` steps.
LEAD = 1e3
LEAD_STEPS = 30
#: Weight decay starts at this step, when the fields roughly fit the data.
WAIT = 10
#: The loss of noisy data is scaled to at most this many times that of the equation and conditions.
SHARE = 10
#: If the equation leaves the fields undetermined, data keep at least 1/`YIELD` of their balanced
#: factor. With less, the network stops moving and an inferred field looks more certain than it is.
YIELD = 10
#: Beside exact data, noisy data keep at least this share of their balanced factor.
FAINTEST = 1e-6
#: With fewer measurements, the evidence cannot tell noise from signal.
MIN_FOR_DECAY = 50


def reweigh(objective: Objective, theta: Tensor, batch: Batch, old: State, step: int) -> State:
    """The next factors ``scales`` on the residuals, and the next weight ``decay``."""
    terms = objective.problem.terms
    even = balanced(objective, theta, batch, rescale=True)
    squares = [objective.plain(theta, k, x).square().mean(1) for k, x in enumerate(batch)]
    data = {k: term for k, term in enumerate(terms) if isinstance(term, DataTerm)}
    losses = [(scale**2 * square).sum(1) for scale, square in zip(even, squares, strict=True)]
    physics = torch.stack([loss for k, loss in enumerate(losses) if k not in data]).sum(0)
    count = sum(batch[k].shape[1] * terms[k].columns for k in data)
    # Every measurement is scaled to this variance, which makes the loss a Gaussian likelihood.
    variance = SHARE * physics / count
    if "variance" in old:
        variance = variance.clamp(min=old["variance"] / 10)
    new = {"firm": old["firm"]} if "firm" in old else {}
    if not new and step >= LEAD_STEPS and objective.problem.unknowns:  # decided once, and kept
        new["firm"] = data_weight.fixes_the_fields(objective, theta, batch, even).to(theta)
    is_determined = new.get("firm", torch.zeros_like(variance))[:, None] > 0
    noise = {k: _noise(objective, term, squares[k], is_determined) for k, term in data.items()}
    per_std = {k: (t.weight * batch[k].shape[1] / noise[k]).sqrt() for k, t in data.items()}
    lead = LEAD ** max(0.0, 1 - step / LEAD_STEPS)
    scales = list(even)
    for k in data:
        likelihood = variance.sqrt()[:, None] * per_std[k]
        scales[k] = likelihood.fmin(lead * even[k]).fmax(even[k] / YIELD)
    if is_determined.any():
        # One factor for all columns, so that they keep the proportions of their noise.
        largest = torch.cat([per_std[k] / even[k] for k in data], 1).amax(1)
        relative_weight = torch.full_like(variance, 1 / YIELD)
        if "strength" in old:
            now = weighted(objective, old), theta, batch, old["strength"]
            relative_weight = data_weight.next_weight(*now, variance.sqrt() * largest)
        new["strength"] = relative_weight
        for k in data:
            exact = ((relative_weight / largest)[:, None] * per_std[k]).fmin(even[k])
            scales[k] = exact.fmax(FAINTEST * even[k]).where(is_determined, scales[k])
    new["scales"] = torch.cat(scales, 1)
    new["variance"] = torch.cat([scales[k] ** 2 * noise[k] for k in data], 1).sum(1) / count
    new["decay"] = old.get("decay", torch.zeros_like(theta))
    if (
        count >= MIN_FOR_DECAY
        and step >= WAIT
        and objective.is_built_in
        and not is_determined.all()
    ):
        new["decay"] = _decay(weighted(objective, new), theta, batch, new["variance"], count)
    of_weights = new["decay"][:, : objective.network.size].where(~is_determined, 0.0)
    of_priors = new["variance"][:, None] * objective.coefficients.has_prior
    return new | {"decay": torch.cat([of_weights, of_priors], 1)}


def _noise(objective: Objective, term: DataTerm, misfit: Tensor, is_determined: Tensor) -> Tensor:
    """The noise variance ``(S, columns)``: as stated, or the mean squared misfit if none is stated.

    Where the equation does not determine the fields, the larger of the two counts.
    """
    if term.noise is None:
        return misfit
    given = objective.tensor(term.noise) ** 2
    return given.where(is_determined & (given > 0), misfit.maximum(given))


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
    """MacKay's update for each subnetwork: variance·γ/‖weights‖², for γ effective parameters."""
    assert objective.decay is not None
    system = ByWeights(objective, theta, batch)
    decay = objective.decay.clone()
    ridge = (variance / 1e3).maximum(1e3 * torch.finfo(theta.dtype).eps * system.scale)
    usable = system.factor(ridge)
    determined = 1 - (decay + ridge[:, None]) * system.inverse_diagonal()
    for span in objective.built_in.spans:
        number = determined[:, span].sum(1).clamp(1, count / 2)
        found = variance * number / theta[:, span].square().sum(1)
        decay[:, span] = found.where(usable, decay[:, span.start])[:, None]
    return decay
