"""What the paper's algorithms return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    """What one of the paper's searches found.

    Attributes:
        best: a generator ``(d,)``, or from annealing the levels ``(n, d)`` from 0 to n − 1.
        value: its criterion.
        trace: the lowest value seen after each number of iterations, so ``trace[0]`` is the start.
    """

    best: np.ndarray
    value: float
    trace: np.ndarray
