"""The faces of the box, and which input is time."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch

from llhd.pinn.problem.spec import ProblemSpec, input_columns
from llhd.pinn.problem.terms import Term, on_some_device

TIME_NAMES = ("t", "time")
#: The inputs that are held fixed, by position.
Face = dict[int, float]


def orders(spec: ProblemSpec, equation: Term, k: int) -> list[int]:
    """Each field's highest derivative by input k in the equation."""
    return [
        max((key.count(k) for key, field in equation.reads if field == number), default=0)
        for number in range(len(spec.fields))
    ]


def time_input(spec: ProblemSpec, terms: Sequence[Term]) -> int | None:
    """The input along which the problem is an initial-value problem, if there is one."""
    found = [k for k in range(spec.space.d) if starts_in(spec, terms, k)]
    named = [k for k in found if spec.space.names[k] in TIME_NAMES]
    return named[0] if named else found[0] if len(found) == 1 else None


def starts_in(spec: ProblemSpec, terms: Sequence[Term], k: int) -> bool:
    """Whether all that is given about input k is given at its low end, and is enough."""
    low, needed = spec.ranges[k].low, sum(orders(spec, terms[0], k))
    if not needed or spec.space.names[k] in spec.periodic or k in spec.geometry.shaped:
        return False
    if any(k in term.normal for term in terms if not term.face):
        return False
    if any(term.face.get(k, low) != low for term in terms):
        return False
    if spec.output is not None:
        built_in_at_low, built_in_at_high = on_some_device(partial(_built_in, spec, k))
        if built_in_at_high or built_in_at_low:
            return not built_in_at_high
    return sum(term.columns for term in terms if term.face.keys() == {k}) >= needed


def _built_in(spec: ProblemSpec, k: int, device: torch.device) -> list[bool]:
    """Whether ``output`` fixes some field at the low and at the high end of input k."""
    ramp = torch.linspace(0.13, 0.81, 7, dtype=torch.float64, device=device)
    inputs, raw = [axis.from_unit(ramp) for axis in spec.ranges], ramp[:, None]
    raw, responses = raw.expand(-1, len(spec.fields)), []
    for at in (0.0, 1.0, 0.37):
        inputs[k] = spec.ranges[k].from_unit(torch.full_like(ramp, at))
        change = spec.transform(raw, inputs) - spec.transform(raw / 2, inputs)
        responses.append(change.abs().amax(0))
    return [bool((at_end < 1e-10 * responses[2]).any()) for at_end in responses[:2]]


def walls(spec: ProblemSpec, terms: Sequence[Term]) -> list[Face]:
    time, found = time_input(spec, terms), []
    for k, (name, axis) in enumerate(zip(spec.space.names, spec.ranges, strict=True)):
        differentiated = any(k in key for key in terms[0].keys)
        if differentiated and k != time and name not in (*TIME_NAMES, *spec.periodic):
            found += [{k: axis.low}, {k: axis.high}]
    return found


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
