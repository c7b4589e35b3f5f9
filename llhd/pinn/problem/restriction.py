"""A problem on a span of time."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from llhd.pinn.problem.problem import Problem
from llhd.space import Space


def on_window(problem: Problem, k: int | None, span: Sequence[float]) -> Problem:
    """The problem with input k held to ``span``. Its terms are not touched."""
    if k is None:
        return problem
    bounds: dict[str, Any] = dict(zip(problem.space.names, problem.space.axes, strict=True))
    window = copy.copy(problem)
    object.__setattr__(window, "space", Space.of(bounds | {problem.space.names[k]: tuple(span)}))
    return window


def within(problem: Problem, k: int | None, span: Sequence[float]) -> Problem:
    """``on_window``, with each term's points in the window. One that has none there is left out."""
    window = on_window(problem, k, span)
    if k is not None:
        moved = [t._replace(locus=t.locus.on(window.space)) if t.locus else t for t in window.terms]
        object.__setattr__(window, "terms", tuple(t for t in moved if t.locus is None or t.locus))
    return window
