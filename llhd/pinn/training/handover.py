"""An initial-value problem, cut into slabs of time that each start where the last one ended."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.problem.field import Field, Key, closure
from llhd.pinn.problem.problem import Problem, derived, spec_of
from llhd.pinn.problem.roles import orders
from llhd.pinn.problem.terms import (
    HANDOVER,
    HandoverTerm,
)

#: From points ``(n, d)`` and derivatives to the network's values of them ``(fields, keys, n)``.
Jets = Callable[[Tensor, Sequence[Key]], Tensor]


def continuing(slab: Problem, k: int, before: Jets) -> Problem:
    """The slab's problem, with the state that ``before`` ends in for its initial conditions."""
    state = [
        ((k,) * order, field)
        for field, highest in enumerate(orders(spec_of(slab), slab.terms[0], k))
        for order in range(highest)
    ]
    keys = closure(key for key, _ in state)

    last: list[Tensor] = []

    def target(x: Tensor) -> Tensor:
        if last and slab.space.d == 1:  # with time as the only input, the start is a single point
            return last[0][:1].to(x)
        jets = before(x, keys)
        last[:] = [torch.stack([jets[field, keys.index(key)] for key, field in state], 1).to(x)]
        return last[0]

    face = {k: slab.space.axes[k].low}
    handover = HandoverTerm(
        HANDOVER,
        partial(_read, [([slab.space.names[j] for j in key], field) for key, field in state]),
        keys,
        len(state),
        face=face,
        sampler=slab.interior and SubdomainSampler(Subdomain(slab.geometry, face), slab.space),
        reads=frozenset(state),
        target=target,
    )
    return derived(slab, terms=(*(t for t in slab.terms if k not in t.face), handover))


def _read(state: Sequence[tuple[list[str], int]], u: Field, *inputs: Tensor) -> list[Tensor]:
    return [u[field].d(*names) for names, field in state]
