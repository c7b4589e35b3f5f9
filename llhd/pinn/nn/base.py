"""What training needs of a network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from llhd.pinn.problem.field import Key


class Network(Protocol):
    """It holds no weights. They are given as ``theta`` ``(S, P)``, a row for each member."""

    #: The number of weights, and about that of the units in a layer.
    size: int
    width: int

    def initial(self, rng: np.random.Generator) -> np.ndarray: ...

    def forward(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], summed: frozenset[int] = frozenset()
    ) -> tuple[Tensor, Any]:
        """The derivatives ``(S, fields, keys, n)`` at points ``(S, n, ·)``, and a tape.

        Of the second derivatives by the ``summed`` inputs, only the sum need be right.
        """

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Add the gradient of Σ cotangent·derivatives to ``out`` ``(S, P)``."""

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """The same for each point apart, written to ``out`` ``(S, P, n)``."""
