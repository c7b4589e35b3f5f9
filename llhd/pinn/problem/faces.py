"""The faces of the box."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

from llhd.pinn.problem.spec import ProblemSpec, input_columns

#: The inputs that are held fixed, by position.
Face = dict[int, float]


def as_face(spec: ProblemSpec, where: Any) -> Face:
    if not isinstance(where, Mapping) or not where:
        raise ValueError(
            f"a condition needs a face such as {{'x': 0}}, a shape, a list of those or 'walls', "
            f"not {where!r}"
        )
    return dict(_side(spec, name, value) for name, value in where.items())


def face_normal(spec: ProblemSpec, face: Mapping[int, float]) -> dict[int, float]:
    return {k: -1.0 if at == spec.ranges[k].low else 1.0 for k, at in face.items()}


def face_label(spec: ProblemSpec, face: Mapping[int, float]) -> str:
    return ", ".join(f"{spec.space.names[k]}={at:g}" for k, at in face.items())


def _side(spec: ProblemSpec, name: str, value: Any) -> tuple[int, float]:
    (k,) = input_columns(spec.space, name)
    low, high = spec.ranges[k].low, spec.ranges[k].high
    for side in (low, high) if isinstance(value, numbers.Real) else ():
        if abs(value - side) <= 1e-7 * (high - low):
            return k, side
    raise ValueError(
        f"the condition at {name} = {value} is not on a face of the box; use "
        f"{name} = {low:g} or {high:g}, or Data for points inside"
    )
