"""What the noise in the data leaves uncertain, from the problem linearised at its solution."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from llhd.pinn.estimation.linearized import Correction
from llhd.pinn.loss.objective import Batch
from llhd.pinn.problem.terms import (
    DataTerm,
)


class Uncertainty(NamedTuple):
    #: The changes ``(size, draws)`` of the solution under simulated draws of the noise.
    draws: Tensor
    standard_errors: dict[str, float]
    #: By set of data: its noise per column, as given or estimated.
    noise_levels: dict[str, list[float]]


def uncertainty(correction: Correction, batch: Batch) -> Uncertainty:
    objective = correction.objective
    theta = correction.theta
    problem = objective.problem
    right_side = theta.new_zeros(correction.size, 1)
    known = True
    variances: list[float] = []
    noise_levels: dict[str, list[float]] = {}
    for (index, column), unit_noise in correction.noise_gradients.items():
        term = problem.terms[index]
        n = batch[index].shape[1]
        if isinstance(term, DataTerm) and term.noise is not None:
            level = term.noise[column]
        else:
            free = n - float((unit_noise * correction.inverse(unit_noise)).sum(0).mean())
            misfit = objective.plain(theta, index, batch[index])[0, :, column]
            level = float(misfit.norm()) / math.sqrt(max(free, 0.5))
            known &= free > 0.5
        noise_levels.setdefault(term.name, []).append(level)
        scaled = level * float(objective.scales[index][0, column]) / math.sqrt(n)
        right_side = right_side + scaled * unit_noise
        variances = [*variances, scaled**2]
    # Add a draw from the prior, so that directions without data keep their prior variance.
    variance = max(min(variances, default=0.0), 1e-30 * correction.total)
    guesses = objective.tensor(correction.rng.standard_normal(right_side.shape))
    draws = correction.inverse(right_side + (variance * correction.decay).sqrt()[:, None] * guesses)
    posterior = variance * correction.unknown_columns()[correction.unknowns].diagonal()
    spread = draws[correction.unknowns].square().mean(1).maximum(posterior)
    errors = (spread + correction.change[correction.unknowns] ** 2).sqrt()
    errors = errors * objective.unknown_derivatives(theta)[0].abs()
    found = errors.tolist() if known else [math.inf] * len(errors)
    return Uncertainty(draws, dict(zip(problem.unknowns, found, strict=True)), noise_levels)
