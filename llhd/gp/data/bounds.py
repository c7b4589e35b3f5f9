"""The bounds that a user has given for outputs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

#: The least and the most that an output can be. None is no bound.
Bounds = tuple[float | None, float | None]
#: One pair for all outputs, or a pair for some of them by name.
OutputBounds = Sequence[float | None] | Mapping[str, Sequence[float | None]]


def checked_bounds(given: OutputBounds | None) -> Bounds | dict[str, Bounds] | None:
    if isinstance(given, Mapping):
        return {str(name): _pair(pair) for name, pair in given.items()}
    return None if given is None else _pair(given)


def _pair(given: Any) -> Bounds:
    pair = given.tolist() if hasattr(given, "tolist") else given
    is_pair = isinstance(pair, (list, tuple)) and len(pair) == 2
    if not is_pair or not all(end is None or isinstance(end, numbers.Real) for end in pair):
        raise TypeError(
            "output_bounds must be a pair such as (0, 1) or (0, None), or a dict from an output's "
            f"name to its pair, not {given!r}"
        )
    lower = -math.inf if pair[0] is None else float(pair[0])
    upper = math.inf if pair[1] is None else float(pair[1])
    if not lower < upper:
        raise ValueError(f"output_bounds need low < high, not {given!r}")
    return lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None


def bounds_by_output(
    given: Bounds | dict[str, Bounds] | None, values: Tensor, names: Sequence[str]
) -> list[Bounds]:
    """Each output's bounds. It raises if ``values`` ``(runs, K)`` lie outside them."""
    if given is None:
        return []
    by_name = given if isinstance(given, dict) else dict.fromkeys(names, given)
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(
            f"output_bounds names {unknown[0]!r}, and the outputs are {', '.join(names)}; rename it"
        )
    bounds = [by_name.get(name, (None, None)) for name in names]
    for name, column, (lower, upper) in zip(names, values.T, bounds, strict=True):
        outside = column < (-math.inf if lower is None else lower)
        outside |= column > (math.inf if upper is None else upper)
        if outside.any():
            row = int(outside.byte().argmax())
            raise ValueError(
                f"{name} is {float(column[row])!r} in row {row}, outside its bounds {lower} and "
                f"{upper}; correct it, mark it with NaN, or widen output_bounds"
            )
    return bounds
