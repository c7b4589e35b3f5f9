"""What training needs of a network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from llhd.pinn.problem.field import Key


class Network(Protocol):
    """A network without weights of its own.

    They are passed as ``theta`` ``(S, P)``, a row per seed.
    """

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
        """Write the gradient of Σ cotangent·derivatives at each point to ``out`` ``(S, P, n)``."""
