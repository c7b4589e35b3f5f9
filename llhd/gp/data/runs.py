"""A simulator's runs as they come into an ``Emulator``."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from llhd._containers import Table
from llhd.designs.base import Design
from llhd.gp.data.encoding import Encoding
from llhd.space import Axis, Choice, Fixed

#: A plan, points, or a list of plans and points.
Runs = Design | Table
FEW_RUNS = 10
#: Wide intervals say enough, until extrapolation adds this share of the output's spread.
MUCH_UNKNOWN = 0.8


def read_runs(encoding: Encoding, x: Runs) -> Tensor:
    if isinstance(x, (list, tuple)) and any(isinstance(part, Design) for part in x):
        return torch.cat([read_runs(encoding, part) for part in x])
    return encoding.read(x.table() if isinstance(x, Design) else x, "x").detach().clone()


def warn_of_runs(encoding: Encoding, points: Tensor, values: Tensor) -> None:
    outside = encoding.count_outside(points)
    if outside:
        warnings.warn(
            f"{outside} of {len(points)} runs lie outside the bounds of the space; they are used, "
            "but check the units, or widen the bounds",
            stacklevel=5,
        )
    fewest = int((~values.isnan()).sum(0).min())
    if fewest < FEW_RUNS:
        warnings.warn(
            f"{fewest} runs are too few to judge an emulator's error; give at least {FEW_RUNS}",
            stacklevel=5,
        )


def doubt_of_runs(encoding: Encoding, points: Tensor, unknown: Tensor) -> str | None:
    """A warning, given the variance that extrapolation adds at new points, if that is much."""
    space = encoding.space
    constant = (points.amin(0) == points.amax(0)).tolist()
    unvaried = [
        name
        for name, axis, same in zip(space.names, space.axes, constant, strict=True)
        if same and _can_vary(axis)
    ]
    if unvaried:
        return (
            f"no run varies {', '.join(unvaried)}, so the emulator knows nothing of that effect, "
            "and its intervals can only guess; add runs that do, or give equal bounds to fix it"
        )
    if unknown.mean().sqrt() < MUCH_UNKNOWN:
        return None
    return (
        f"the runs do not fill the space: {(unknown > 0).double().mean():.0%} of it is unlike any "
        "run, as when inputs are tied, varied one at a time or kept to a part of their bounds. "
        "Intervals are wide there, and accuracy() and sensitivity() count that; narrow the bounds, "
        "drop a derived input, or add runs from suggest()"
    )


def _can_vary(axis: Axis) -> bool:
    return len(axis.values) > 1 if isinstance(axis, Choice) else not isinstance(axis, Fixed)
