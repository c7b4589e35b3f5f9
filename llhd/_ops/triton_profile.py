"""The kernel families' correlations, for the Triton forms of both sums."""

from __future__ import annotations

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl

from llhd._ops import families

RBF, IMQ, MATERN52, MATERN32 = (
    tl.constexpr(families.code_of(name)) for name in ("rbf", "imq", "matern52", "matern32")
)
LN2 = tl.constexpr(families.LN2)


def launching_on(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Make the tensors' GPU the current one, since Triton launches there."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


@triton.jit
def profile(family: tl.tensor, square: tl.tensor) -> tl.tensor:
    """The correlation at a block of squared distances, as ``Family.profile`` gives it."""
    if family == RBF:
        value = tl.exp2(-tl.minimum(square, 200))
    elif family == IMQ:
        value = 1 / tl.sqrt(1 + square)
    else:
        # Triton would take a bare Python float for a float32.
        ln2 = tl.full((1, 1), LN2, square.dtype)
        distance = tl.sqrt(tl.minimum(square, 40000))
        value = tl.exp2(-distance)
        r = ln2 * distance
        if family == MATERN52:
            value *= 1 + r + r * r / 3
        if family == MATERN32:
            value *= 1 + r
    return value


@triton.jit
def derivative(family: tl.tensor, square: tl.tensor) -> tl.tensor:
    """The derivative of ``profile`` by the squared distance."""
    ln2 = tl.full((1, 1), LN2, square.dtype)
    if family == RBF:
        value = -ln2 * tl.exp2(-tl.minimum(square, 200))
    elif family == IMQ:
        value = -0.5 / ((1 + square) * tl.sqrt(1 + square))
    else:
        distance = tl.sqrt(tl.minimum(square, 40000))
        value = -0.5 * ln2 * ln2 * tl.exp2(-distance)
        if family == MATERN52:
            value *= (1 + ln2 * distance) / 3
        elif family != MATERN32:
            value /= tl.maximum(ln2 * distance, 1e-7)
    return value
