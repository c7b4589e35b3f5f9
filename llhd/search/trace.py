"""What the paper's algorithms return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    """``best`` is a generator ``(d,)``, or from annealing the levels ``(n, d)`` in 0…n−1.

    ``trace[t]`` is the lowest value seen after t iterations, so ``trace[0]`` is the start.
    """

    best: np.ndarray
    value: float
    trace: np.ndarray
