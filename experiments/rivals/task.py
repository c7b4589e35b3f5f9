"""What every emulator in the comparison is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

Predictor = Callable[[Tensor], Tensor]


class Task(NamedTuple):
    #: From points of the unit cube to outputs.
    simulate: Callable[[Tensor], Tensor]
    d: int
    runs: int
    window: int
    family: Any
    #: Whether NN and laGP fit hyperparameters for each query, as the R package does.
    local_fits: bool
    seed: int
    device: str


class Prepared(NamedTuple):
    """The simulator has run; ``fit()`` does the rest and returns the predictor."""

    runs: int
    fit: Callable[[], Predictor]
