"""An initial-value problem, cut into windows of time that each start where the last one ended."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from llhd.pinn.geometry.sampling import Locus
from llhd.pinn.geometry.subdomains import Selector
from llhd.pinn.problem.field import Field, Key, closure
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.roles import orders
from llhd.pinn.problem.terms import (
    HANDOVER,
    HandoverTerm,
)

#: From points ``(n, d)`` and derivatives to the network's values of them ``(fields, keys, n)``.
Jets = Callable[[Tensor, Sequence[Key]], Tensor]


def continuing(window: Problem, k: int, before: Jets) -> Problem:
    """The window's problem, with the state that ``before`` ends in for its initial conditions."""
    state = [
        ((k,) * order, field)
        for field, highest in enumerate(orders(spec_of(window), window.terms[0], k))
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
    handover = HandoverTerm(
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
