"""An initial-value problem, cut into windows of time that each start where the last one ended."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.faces import orders
from llhd.pinn.field import Field, Key, closure
from llhd.pinn.locus import Locus
from llhd.pinn.problem import Problem
from llhd.pinn.selection import Selector
from llhd.pinn.terms import Term
from llhd.space import Space

HANDOVER = "handover"
#: From points ``(n, d)`` and derivatives to the network's values of them ``(fields, keys, n)``.
Jets = Callable[[Tensor, Sequence[Key]], Tensor]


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


def continuing(window: Problem, k: int, before: Jets) -> Problem:
    """The window's problem, with the state that ``before`` ends in for its initial conditions."""
    state = [
        ((k,) * order, field)
        for field, highest in enumerate(orders(window, window.terms[0], k))
        for order in range(highest)
    ]
    keys = closure(key for key, _ in state)

    last: list[Tensor] = []

    def target(x: Tensor) -> Tensor:
        if last and window.space.d == 1:  # the face is one point
            return last[0][:1].to(x)
        jets = before(x, keys)
        last[:] = [torch.stack([jets[field, keys.index(key)] for key, field in state], 1).to(x)]
        return last[0]

    face = {k: window.space.axes[k].low}
    handover = Term(
        HANDOVER,
        partial(_read, [([window.space.names[j] for j in key], field) for key, field in state]),
        keys,
        len(state),
        face=face,
        locus=window.interior and Locus(Selector(window.geometry, face), window.space),
        reads=frozenset(state),
        target=target,
    )
    window = copy.copy(window)
    object.__setattr__(window, "terms", (*(t for t in window.terms if k not in t.face), handover))
    return window


def _read(state: Sequence[tuple[list[str], int]], u: Field, *inputs: Tensor) -> list[Tensor]:
    return [u[field].d(*names) for names, field in state]
