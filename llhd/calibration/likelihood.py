"""The likelihood of the measurements."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.calibration.model_error import LATENT, ModelError
from llhd.calibration.problem.statement import Statement


class Misfit(NamedTuple):
    """``(n, M)`` or ``(1, M)``, on the scale on which the noise is additive."""

    residuals: Tensor
    noise: Tensor
    #: The std of the surrogate's error, or None for an exact model.
    error: Tensor | None

    @property
    def std(self) -> Tensor:
        return self.noise if self.error is None else self.noise.hypot(self.error)


def misfit_at(statement: Statement, values: Tensor) -> Misfit:
    """The misfit at these parameters and noise sizes, with the surrogate's stated error."""
    count = len(statement.parameters)
    measured = statement.measurements.values
    mean, error = statement.forward.measured(values[:, :count], statement.measurements)
    if statement.noise.lognormal:
        measured = measured.log()
        mean, error = _logarithm(mean, error)
    # Keep the noise above rounding, or exact data would drive it to where the likelihood is rough.
    shares = torch.full_like(measured, 1e-14).where(statement.noise.group < 0, 1e-10)
    output = statement.measurements.output
    largest = measured.new_zeros(len(statement.surrogate.outputs))
    rounding = shares * largest.scatter_reduce(0, output, measured.abs(), "amax")[output] + 1e-150
    return Misfit(measured - mean, statement.noise.stds(values[:, count:]).maximum(rounding), error)


class Likelihood:
    """Scores ``(n, d)`` are those of the statement's priors, and then any of the model's error."""

    def __init__(self, statement: Statement, usual_noise: Tensor | None = None) -> None:
        self.statement = statement
        has_error = statement.surrogate.error_spread > 0
        self.model_error = ModelError(statement, usual_noise) if has_error else None
        self.bounded = [prior.is_bounded for prior in statement.priors.values()]
        self.bounded += [False] * (LATENT if self.model_error else 0)

    def misfit(self, scores: Tensor) -> Misfit:
        return misfit_at(self.statement, self.statement.values(scores))

    def __call__(self, scores: Tensor, floor: float = 0.0) -> Tensor:
        """The log likelihood. ``floor`` times the prior misfit is added to any inferred noise."""
        chunks = self.statement.forward.chunks(scores)
        parts = (self.squares_and_volume(chunk, floor) for chunk in chunks)
        found = torch.cat([-0.5 * (squares + volume) for squares, volume in parts])
        return found.where(found.isfinite(), -torch.inf)

    @cached_property
    def _prior_misfit(self) -> Tensor:
        """``(M,)``: twice the median RMS misfit under the prior where noise is inferred, and else
        0.
        """
        group = self.statement.noise.group
        scores = np.random.default_rng(0).standard_normal((64, len(self.bounded)))
        residuals = self.misfit(torch.from_numpy(scores).to(group.device)).residuals
        sizes = torch.zeros_like(residuals[0])
        for k in range(len(self.statement.noise.names)):
            usual = residuals[:, group == k].square().mean(1).nanmedian().sqrt()
            sizes = sizes.where(group != k, 2 * usual.nan_to_num(1.0, 1.0))
        return sizes

    def squares_and_volume(self, scores: Tensor, floor: float = 0.0) -> tuple[Tensor, Tensor]:
        """rᵀC⁻¹r and log det C."""
        residuals, noise, error = self.misfit(scores)
        if floor:
            noise = (noise.square() + (floor * self._prior_misfit).square()).sqrt()
        if error is None or self.model_error is None:
            return (residuals / noise).square_().sum(1), 2 * noise.log().sum(1)
        return self.model_error.squares_and_volume(residuals, noise, error, scores[:, -LATENT:])


def _logarithm(mean: Tensor, error: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The log of the mean, and its std.

    A mean near or below 0 is first made positive by its error.
    """
    if error is None:
        return mean.log(), None
    positive = (mean + mean.hypot(error)) / 2
    return positive.log(), error / positive
