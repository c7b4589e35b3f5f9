"""Which inputs are space, which are time, and which are parameters."""

from __future__ import annotations

from collections.abc import Sequence

from llhd.pinn.problem.faces import TIME_NAMES, orders
from llhd.pinn.problem.field import Frame
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import Term


def differentiated(term: Term) -> set[int]:
    return {k for key in term.keys for k in key} | term.tracked


def parameters(spec: ProblemSpec, terms: Sequence[Term]) -> list[int]:
    """The inputs that no term differentiates by, and on whose faces no condition is named."""
    used = {k for term in terms for k in (*differentiated(term), *term.face)}
    return [k for k in range(spec.space.d) if k not in used]


def frame(spec: ProblemSpec, terms: Sequence[Term]) -> Frame | None:
    """Space is what the equation differentiates by, but for time.

    None unless the shapes lie in space and in some other input.
    """
    inputs, shaped = differentiated(terms[0]), spec.geometry.shaped
    time = frozenset(k for k in inputs if _is_time(spec, terms, k))
    space = frozenset(inputs - time)
    return Frame(space, time) if shaped & space and shaped - space else None


def _is_time(spec: ProblemSpec, terms: Sequence[Term], k: int) -> bool:
    """A name is not enough: t may be an angle in Laplace's equation, and time may be tau."""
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
