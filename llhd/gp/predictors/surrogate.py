"""An emulator, frozen or not, as calibration and propagation see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._statistics.surrogate import Surrogate, smooth_correlation
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.fitted import Request
from llhd.gp.predictors.uneven_noise import UnevenNoise

#: From so many queries, freezing first takes less time than it saves.
WORTH_FREEZING = 200_000
#: A model is frozen only if its RMSE is under `HARMLESS` times the noise, or from `TOO_SLOW`
#: queries times runs.
HARMLESS = 0.3
TOO_SLOW = 1e9


class ErrorShape(NamedTuple):
    """The correlation of an emulator's errors, between outputs and between points."""

    #: ``(K, r)``, whose product with its transpose is the correlation between the outputs.
    factor: Tensor
    #: ``(D,)``: the correlation length along each encoded input.
    lengths: Tensor
    #: ``(K,)``: the share of the variance that is not the simulator's own noise.
    systematic: Tensor
    #: ``(1,)``: the number of runs.
    runs: Tensor


class Understatement(NamedTuple):
    """The RMS of the held-out errors over their stds, at least 1, in strata of the prediction.

    A std that is right for most runs can be far too small on a peak, which is where a tail lies.
    """

    #: ``(K, S − 1)`` in the user's units, and ``(K, S)``.
    edges: Tensor
    factors: Tensor

    def at(self, values: Tensor) -> Tensor:
        strata = torch.searchsorted(self.edges.to(values), values.contiguous())
        return self.factors.to(values).gather(1, strata)


@dataclass(eq=False)
class EmulatorSurrogate(Surrogate):
    encoding: Encoding
    outputs: tuple[str, ...]
    #: From encoded points to the standardised mean ``(K, q)`` of a new run and, if asked, its std.
    moments: Callable[[Tensor, bool], tuple[Tensor, Any]]
    transform: OutputTransform
    noise: UnevenNoise | None
    region: Extrapolation | None
    shape: ErrorShape
    caveat: str | None
    #: It gives None for a frozen model from before that was stored.
    understatement: Callable[[], Understatement | None] = lambda: None
    #: These three are None for a frozen model, which has no runs.
    rmse: Tensor | None = None
    pick: Callable[[Tensor, int, int], Tensor] | None = None
    frozen: Callable[[], EmulatorSurrogate] | None = None

    def __post_init__(self) -> None:
        space = self.encoding.space
        self.inputs = dict(zip(space.names, space.axes, strict=True))
        self.device = self.encoding.low.device
        self.noise_share = 1 - float(self.shape.systematic.max())
        self.errors_seen = float(self.shape.runs)
        # From few runs, the size of the error is itself poorly known.
        self.error_spread = (0.5**2 + 4 / self.errors_seen) ** 0.5

    def _encoded(self, points: Tensor) -> Tensor:
        encoding = self.encoding
        unit = encoding(points) if encoding.takes_quantiles else encoding.scaled(points)
        return unit.clamp(-1e4, 1e4)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        z, spread = self.moments(self._encoded(points.flatten(0, 1)), True)
        if self.transform.linear:
            mean, std = self.transform.inverse(z, spread)
            assert std is not None
        else:  # a transformed output's error is skewed, so take its longer side
            ends = torch.stack([z - 2 * spread, z, z + 2 * spread])
            low, mean, high = self.transform.inverse(ends, None)[0]
            std = (high - mean).abs().maximum((mean - low).abs()) / 2
        return mean.T.unflatten(0, points.shape[:2]), std.T.unflatten(0, points.shape[:2])

    def response(self, points: Tensor) -> Tensor:
        unit = self._encoded(points)
        return Request(noise=False).answer(
            self.transform, self.noise, unit, *self.moments(unit, False)
        )[0]

    def bounds(self, points: Tensor, reach: float) -> Tensor:
        z, spread = self.moments(self._encoded(points), True)
        if (understated := self.understatement()) is not None:
            spread = spread * understated.at(self.transform.inverse(z, None)[0])
        ends = torch.stack([z - reach * spread, z + reach * spread])
        return self.transform.inverse(ends, None)[0].sort(0).values

    def error_correlation(
        self, points: Tensor, outputs: Tensor, rows: Tensor, others: Tensor
    ) -> Tensor:
        factor, lengths, systematic = (part.to(points) for part in self.shape[:3])
        near = smooth_correlation(self._encoded(points) / lengths, others)
        share = systematic[outputs]
        shared = (share[:, None] * share[others]).sqrt() * near
        # The noise is correlated only between the outputs of one run.
        noise = ((1 - share[:, None]) * (1 - share[others])).sqrt() * (
            rows[:, None] == rows[others]
        )
        return (factor[outputs] @ factor[outputs[others]].T) * (shared + noise)

    def check_settings(self, points: Tensor) -> None:
        self.encoding.require_positive(points)

    def outside(self, points: Tensor) -> Tensor:
        unit = self._encoded(points)
        beyond = self.encoding.outside(points) | ((unit - 0.5).abs() > 1).any(1)
        if self.region is None or not self.region.has_border:
            return beyond
        return beyond | self.region.outside(unit)

    def most_useful(self, points: Tensor, n: int, seed: int) -> Tensor | None:
        return None if self.pick is None else self.pick(points, n, seed)

    def for_many(self, queries: int, outputs: Tensor, noise: Tensor) -> Surrogate:
        """The surrogate for this many queries: the frozen model, where that is faster and harmless.

        Freezing bounds the mean error over the whole space, so it can lose accuracy that runs near
        the posterior have gained.
        """
        if self.frozen is None or self.rmse is None or queries < WORTH_FREEZING:
            return self
        is_harmless = bool((self.rmse[outputs] < HARMLESS * noise).all())
        if not is_harmless and queries * self.errors_seen < TOO_SLOW:
            return self
        return replace(self.frozen(), pick=self.pick)
