"""How far a frozen model may be from the model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_positive
from llhd._common.containers import on_host
from llhd._statistics.limits import limits_from


class Allowance(NamedTuple):
    #: The share by which an output's RMSE may grow.
    tolerance: float
    #: ``(K,)``: in place of that, the RMS gap in the user's units. It is NaN where none is given.
    error: Tensor

    @classmethod
    def of(
        cls, tolerance: float, error: Any, names: Sequence[str], device: torch.device
    ) -> Allowance:
        if error is not None and not isinstance(error, Mapping):
            given = np.ravel(on_host(error)).tolist()
            if len(given) not in (1, len(names)):
                raise ValueError(f"error has {len(given)} numbers; give 1, or {len(names)}")
            error = dict(zip(names, given * (len(names) // len(given)), strict=True))
        gaps = [math.nan] * len(names)
        for output, gap in limits_from(error, names, "error"):
            gaps[output] = as_positive(gap, "error")
        errors = torch.tensor(gaps, dtype=torch.float64, device=device)
        return cls(as_positive(tolerance, "tolerance"), errors)
