"""All that calibration and propagation ask of a model. Emulators and PINNs each provide it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import singledispatch
from typing import Any

import torch
from torch import Tensor

from llhd.space import Axis


class Surrogate(ABC):
    """Points hold the inputs' values in the order of ``inputs``, and for a category its place."""

    #: Each input's kind and range. It is None where any value will do.
    inputs: Mapping[str, Axis | None]
    outputs: tuple[str, ...]
    device: torch.device
    #: The inputs that a measurement must give, unless they have a prior.
    coordinates: tuple[str, ...] = ()
    #: The prior std of log(true error / stated error). It is 0 for an exact model.
    error_spread: float = 0.0
    #: The number of errors that their correlation was estimated from.
    errors_seen: float = math.inf
    #: The share of its variance that is the simulator's own noise.
    noise_share: float = 0.0
    #: Why its stated error cannot be trusted.
    caveat: str | None = None

    @abstractmethod
    def predict(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """From ``(n, r, d)`` to the means ``(n, r, K)`` and the stds of their errors.

        The r points of each set differ in the controlled inputs alone.
        """

    def response(self, points: Tensor) -> Tensor:
        """The mean response ``(K, n)`` at points ``(n, d)``, with no work spent on its error."""
        return self.predict(points[:, None])[0][:, 0].T

    def bounds(self, points: Tensor, reach: float) -> Tensor:
        """The ends ``(2, K, n)`` of the interval that reaches so many stds of the error."""
        mean, std = self.predict(points[:, None])
        assert std is not None, "an exact model has no error"
        return torch.stack([mean - reach * std, mean + reach * std])[:, :, 0].mT

    def error_correlation(
        self, points: Tensor, outputs: Tensor, rows: Tensor, others: Tensor
    ) -> Tensor:
        """``(m, s)``, between the errors at m measurements and at the ``others`` among them.

        Each has its point, the number of its output, and the row of the data that it stands in.
        """
        raise NotImplementedError("an exact model has no error")

    def check_settings(self, points: Tensor) -> None:
        """Raise if the model has no value at the controlled inputs of these points ``(r, d)``."""
        return None

    def outside(self, points: Tensor) -> Tensor:
        """Which of the points ``(n, d)`` are extrapolations."""
        return torch.zeros_like(points[:, 0]).bool()

    def most_useful(self, points: Tensor, n: int, seed: int) -> Tensor | None:
        """The rows of the n points at which new runs would help it most, if it can tell."""
        return None

    def for_many(self, queries: int, outputs: Tensor, noise: Tensor) -> Surrogate:
        """A surrogate for about this many queries: a faster one, if its error is small beside
        ``noise``.

        ``noise`` has each measurement's std, or 0 if unknown, and ``outputs`` the number of its
        output.
        """
        return self


@singledispatch
def surrogate_of(model: Any) -> Surrogate | None:
    """Each kind of model registers its own. It is None for anything else, such as a function."""
    return None


def smooth_correlation(scaled: Tensor, others: Tensor) -> Tensor:
    """Gaussian correlations between points, scaled by their lengths, and their rows ``others``."""
    return (-0.5 * torch.cdist(scaled, scaled[others]).square()).exp()
