"""Distances, and the correlations of a family at them."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._common.containers import carries_derivatives, is_symbolic
from llhd._ops.families import FAMILIES


def stretch(family: str, lengthscale: Tensor) -> Tensor:
    """The factors on the inputs for these length scales, or the length scales for such factors."""
    return FAMILIES[family].stretch / lengthscale


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``(…, n, m)`` between points ``(…, n, d)`` and ``(…, m, d)``, by one matrix product."""
    same = a is b
    # Shift the origin into the points, to limit cancellation in ‖a‖² − 2a·b + ‖b‖².
    some = b[..., :32, :].detach()
    origin = some.sum(-2, keepdim=True) / some.shape[-2]  # mean() would get a clashing name in ONNX
    a = a - origin
    b = b - origin
    left, right = (x.square().sum(-1, keepdim=True) for x in (a, b))
    a = torch.cat([a, left, torch.ones_like(left)], -1)
    square = a @ torch.cat([-2 * b, torch.ones_like(right), right], -1).mT
    if same:
        square.diagonal(dim1=-2, dim2=-1).zero_()
    return square


def profile_of(family: str, square: Tensor) -> Tensor:
    """The correlation. It overwrites ``square`` unless that carries derivatives."""
    if is_symbolic(square) or carries_derivatives(square):
        return FAMILIES[family].profile(square)
    return FAMILIES[family].profile_(square)
