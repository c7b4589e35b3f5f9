"""Choosing the form of the network's layers."""

from __future__ import annotations

import torch

from llhd._ops.dispatch import Operation
from llhd._ops.taylor.reference import Layers

#: Its work is counted as points × steps × weights.
TAYLOR = Operation("llhd._ops.taylor", small_job=5e7)


def layers_for(device: torch.device, dtype: torch.dtype, work: float) -> type[Layers]:
    """The class of layers for a job of this size. The Numba form supports only float64."""
    is_unsupported = device.type == "cpu" and dtype != torch.float64
    return Layers if is_unsupported else TAYLOR.choose(device, work).Layers
