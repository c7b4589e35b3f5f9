"""Which inputs are space, which are time, and which are parameters."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from llhd._common.checks import CPU
from llhd.pinn.problem.faces import Face
from llhd.pinn.problem.field import InputRoles
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import Term
from llhd.space import Log

TIME_NAMES = ("t", "time")


def orders(spec: ProblemSpec, equation: Term, k: int) -> list[int]:
    """Each field's highest derivative by input k in the equation."""
    return [
        max((key.count(k) for key, field in equation.reads if field == number), default=0)
        for number in range(len(spec.fields))
    ]


def time_input(spec: ProblemSpec, terms: Sequence[Term]) -> int | None:
    """The input in which the problem is an initial-value problem, if there is one."""
    found = [k for k in range(spec.space.d) if starts_in(spec, terms, k)]
    named = [k for k in found if spec.space.names[k] in TIME_NAMES]
    return named[0] if named else found[0] if len(found) == 1 else None


def starts_in(spec: ProblemSpec, terms: Sequence[Term], k: int) -> bool:
    """Whether input k has conditions only at its low end, and as many as the equation's order
    needs.
    """
    low = spec.ranges[k].low
    needed = sum(orders(spec, terms[0], k))
    if not needed or spec.space.names[k] in spec.periodic or k in spec.geometry.shaped:
        return False
    if any(k in term.normal for term in terms if not term.face):
        return False
    if any(term.face.get(k, low) != low for term in terms):
        return False
    if spec.output is not None:
        built_in_at_low, built_in_at_high = _built_in(spec, k, CPU)
        if built_in_at_high or built_in_at_low:
            return not built_in_at_high
    return sum(term.columns for term in terms if term.face.keys() == {k}) >= needed


def _built_in(spec: ProblemSpec, k: int, device: torch.device) -> list[bool]:
    """Whether ``output`` fixes some field at the low and at the high end of input k."""
    ramp = torch.linspace(0.13, 0.81, 7, dtype=torch.float64, device=device)
    inputs = [axis.from_unit(ramp) for axis in spec.ranges]
    raw = ramp[:, None]
    raw = raw.expand(-1, len(spec.fields))
    responses = []
    for at in (0.0, 1.0, 0.37):
        inputs[k] = spec.ranges[k].from_unit(torch.full_like(ramp, at))
        change = spec.transform(raw, inputs) - spec.transform(raw / 2, inputs)
        responses.append(change.abs().amax(0))
    return [bool((at_end < 1e-10 * responses[2]).any()) for at_end in responses[:2]]


def walls(spec: ProblemSpec, terms: Sequence[Term]) -> list[Face]:
    time = time_input(spec, terms)
    found = []
    for k, (name, axis) in enumerate(zip(spec.space.names, spec.ranges, strict=True)):
        differentiated = any(k in key for key in terms[0].keys)
        if differentiated and k != time and name not in (*TIME_NAMES, *spec.periodic):
            found += [{k: axis.low}, {k: axis.high}]
    return found


def differentiated(term: Term) -> set[int]:
    return {k for key in term.keys for k in key} | term.tracked


def parameters(spec: ProblemSpec, terms: Sequence[Term]) -> list[int]:
    """The inputs that no term differentiates by, and on whose faces no condition is named."""
    used = {k for term in terms for k in (*differentiated(term), *term.face)}
    return [k for k in range(spec.space.d) if k not in used]


def require_parameters(spec: ProblemSpec, terms: Sequence[Term], named: Sequence[str]) -> None:
    """The named inputs must be parameters, and so must any with a ``Log`` range."""
    for k, (name, axis) in enumerate(zip(spec.space.names, spec.ranges, strict=True)):
        is_log = isinstance(axis, Log)
        if is_log and name in spec.periodic:
            raise ValueError(f"{name} is periodic, so it takes no Log range; give (low, high)")
        if not is_log and name not in named:
            continue
        for term in terms:
            if k in differentiated(term) or k in term.face:
                use = "lies on a face of" if k in term.face else "differentiates by"
                remedy = "give it as (low, high)" if is_log else "leave it out of parameters"
                raise ValueError(
                    f"{term.name} {use} {name}, so that is no parameter"
                    f"{', and only those take Log ranges' * is_log}; {remedy}"
                )


def frame(spec: ProblemSpec, terms: Sequence[Term]) -> InputRoles | None:
    """The inputs of space and of time, if a shape moves with time or a parameter, and else None.

    Space is every input that the equation differentiates by, except time.
    """
    inputs = differentiated(terms[0])
    shaped = spec.geometry.shaped
    time = frozenset(k for k in inputs if _is_time(spec, terms, k))
    space = frozenset(inputs - time)
    return InputRoles(space, time) if shaped & space and shaped - space else None


def _is_time(spec: ProblemSpec, terms: Sequence[Term], k: int) -> bool:
    """Whether input k is time. Its name does not decide: t may be an angle, and time may be tau."""
    highest = [max(orders(spec, terms[0], j)) for j in range(spec.space.d)]
    named = spec.space.names[k] in TIME_NAMES
    if named and highest[k] == 1:
        return True
    on_faces = [term for term in terms if term.face.keys() == {k}]
    if any(term.face[k] != spec.ranges[k].low for term in on_faces):
        return False
    has_start = sum(term.columns for term in on_faces) >= highest[k]
    if named:
        return has_start or spec.output is not None
    return has_start and highest[k] == 1 and max(highest) > 1
