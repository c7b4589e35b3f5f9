"""The size of values that may hold NaN, or whose squares would overflow."""

from __future__ import annotations

from torch import Tensor


def rms(values: Tensor) -> Tensor:
    """The root mean square along the last axis, ignoring NaN and safe from overflow."""
    size = values.abs().nan_to_num(0.0).amax(-1).clamp(min=1e-300)
    return (values / size[..., None]).square().nanmean(-1).sqrt() * size


def spread(values: Tensor) -> Tensor:
    """The standard deviation along the last axis, in the same way."""
    return rms(values - values.nanmean(-1, keepdim=True))
