"""A simulator's runs as they come into an ``Emulator``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.containers import Table, default_names, named_columns, numbered_labels
from llhd.designs.base import Design
from llhd.designs.columns import as_columns
from llhd.gp.data.encoding import Encoding
from llhd.gp.data.kinds import space_of
from llhd.space import Axis, Choice, Fixed, Integer, Space
from llhd.warnings import DesignWarning, OutOfBoundsWarning, warn

#: A plan, points, or a list of plans and points.
Runs = Design | Table
FEW_RUNS = 10
#: A fit warns once the extrapolation's RMS standard deviation is this share of the output's spread.
MUCH_UNKNOWN = 0.8


class RunTable(NamedTuple):
    """Runs that have been read and checked."""

    encoding: Encoding
    points: Tensor
    #: ``(runs, K)``, as any known ``stds`` are.
    values: Tensor
    names: tuple[str, ...]
    plan: Design | None
    stds: Tensor | None = None


def encoding_for(space: Space | None, x: Runs, more: Runs | None, device: torch.device) -> Encoding:
    """Without a ``space`` it takes a plan's, or reads one off ``x`` and ``more``."""
    parts = [*_parts(x), *([] if more is None else _parts(more))]
    if space is None:
        space = next((part.space for part in parts if isinstance(part, Design)), None)
    if space is None:
        space = space_of(parts)
        runs = len(Encoding(space, device).read(_by_place(x), "x"))
        slack = slack_for(runs)
    else:
        slack = 0.0
    numbered = numbered_labels(x)
    has_labels = len(numbered) == space.d and space.names == default_names(space.d)
    named = space if slack else _named(space, x)
    return Encoding(named, device, slack=slack, labels=numbered if has_labels else ())


def slack_for(runs: int) -> float:
    """The share of the runs' range by which one more such run hardly ever exceeds that range."""
    return min(1.0, 0.2 + 8 / runs)


def _by_place(x: Any) -> Table:
    columns = list((named_columns(x, "x") or {}).values())
    return dict(zip(default_names(len(columns)), columns, strict=True)) if numbered_labels(x) else x


def _named(space: Space, x: Runs) -> Space:
    """Inputs that have no names of their own take those of the runs."""
    names = tuple((x.space.names if isinstance(x, Design) else named_columns(x, "x")) or ())
    unnamed = space.names == default_names(space.d)
    foreign = all(isinstance(name, str) for name in names) and set(names) != set(space.names)
    return Space(names, space.axes) if unnamed and foreign and len(names) == space.d else space


def _parts(x: Runs) -> list[Any]:
    listed = isinstance(x, (list, tuple)) and any(isinstance(part, Design) for part in x)
    return list(x) if listed else [x]  # type: ignore[arg-type]


def as_given(space: Space, points: Tensor) -> Tensor | dict[str, Any]:
    """The inputs' own values ``(n, d)``, or with text categories a dict of columns."""
    columns = as_columns(space, points.cpu().numpy())
    if all(axis.numeric for axis in space.axes if isinstance(axis, Choice)):
        return points.new_tensor(np.stack(list(columns.values()), 1))
    pairs = zip(columns.items(), space.axes, strict=True)
    return {k: v.astype(np.int64) if isinstance(axis, Integer) else v for (k, v), axis in pairs}


def read_runs(encoding: Encoding, x: Runs) -> Tensor:
    if isinstance(x, (list, tuple)) and any(isinstance(part, Design) for part in x):
        return torch.cat([read_runs(encoding, part) for part in x])
    return encoding.read(x.table() if isinstance(x, Design) else x, "x").detach().clone()


def read_coarse_runs(encoding: Encoding, x: Runs, seed: int) -> Tensor:
    """A coarse simulator may lack some named inputs. They get random values, which it ignores."""
    names = encoding.space.names
    columns = x.table() if isinstance(x, Design) else named_columns(x, "the coarse x")
    if not columns or not set(columns) < set(names):
        return read_runs(encoding, x)
    count = len(next(iter(columns.values())))
    filler = encoding.uniform(count, np.random.default_rng(seed)).cpu().numpy()
    return read_runs(encoding, as_columns(encoding.space, filler) | columns)


def warn_of_runs(encoding: Encoding, points: Tensor, values: Tensor) -> None:
    outside = encoding.count_outside(points)
    if outside:
        warn(
            f"{outside} of {len(points)} runs lie outside the bounds of the space; they are used, "
            "but check the units, or widen the bounds",
            OutOfBoundsWarning,
        )
    fewest = int((~values.isnan()).sum(0).min())
    if fewest < FEW_RUNS:
        warn(
            f"{fewest} runs are too few to judge an emulator's error; give at least {FEW_RUNS}",
            DesignWarning,
        )


def caveat_of_runs(
    encoding: Encoding, points: Tensor, unknown: Tensor, like_runs: bool
) -> str | None:
    """The caveat for runs that do not fill the space, or None.

    ``unknown`` is the variance that extrapolation adds at points drawn from the space.
    """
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
    if unknown.mean().sqrt() < MUCH_UNKNOWN or encoding.slack:
        return None
    scope = "accuracy() and sensitivity() "
    scope += "speak only of points like the runs" if like_runs else "count that"
    return (
        f"the runs do not fill the space: {(unknown > 0).double().mean():.0%} of it is unlike any "
        "run, as when inputs are tied, varied one at a time or kept to a part of their bounds. "
        f"Intervals are wide there, and {scope}; narrow the bounds, leave them out, or add runs "
        "from suggest()"
    )


def _can_vary(axis: Axis) -> bool:
    return len(axis.values) > 1 if isinstance(axis, Choice) else not isinstance(axis, Fixed)
