"""The forward Laplacian: a sum of second derivatives, carried through the layers as one vector.

Its key is ``(inputs, inputs)``, with the set of the inputs that it sums over.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.pinn.problem.field import Key


class Contraction(NamedTuple):
    """How a term that reads second derivatives only as a sum gets their mean in place of each."""

    #: The derivatives that the network computes, with the sum last.
    keys: tuple[Key, ...]
    #: For each of the term's derivatives, its position in ``keys``.
    places: list[int]
    #: How many second derivatives are summed.
    parts: int

    def spread(self, jets: Tensor) -> Tensor:
        """From ``(S, fields, carried, n)`` to the term's derivatives."""
        if not self.parts:
            return jets
        *others, total = jets.unbind(2)
        rows = [*others, total / self.parts]
        return torch.stack([rows[place] for place in self.places], 2)

    def gather(self, cotangent: Tensor) -> Tensor:
        """The adjoint of ``spread``."""
        if not self.parts:
            return cotangent
        last = len(self.keys) - 1
        rows = list(zip(self.places, cotangent.unbind(2), strict=True))
        mean = torch.stack([row for place, row in rows if place == last]).mean(0)
        return torch.stack([*(row for place, row in rows if place != last), mean], 2)


@cache
def contraction(keys: tuple[Key, ...], summed: frozenset[int]) -> Contraction:
    """The contraction of ``keys``. If any inputs are ``summed``, no key may be above order 2."""
    squares = {(k, k) for k in summed}
    kept: list[Any] = [key for key in keys if key not in squares]
    places = [len(kept) if key in squares else kept.index(key) for key in keys]
    if summed:
        kept.append((summed, summed))
    return Contraction(tuple(kept), places, len(summed))
