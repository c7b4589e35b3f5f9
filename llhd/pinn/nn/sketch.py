"""A random subspace of a network's weights, for dense algebra on a network that is too large."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


class Sketch:
    """A count sketch: weight i joins direction i mod ``size``, with a random sign.

    Every weight takes part, and the directions are orthogonal. If all ``length`` weights fit in
    ``most`` directions, it is the identity.
    """

    def __init__(self, length: int, most: int, rng: np.random.Generator, like: Tensor) -> None:
        self.length = length
        self.size = min(length, most)
        self.signs = None
        if length > most:
            signs = rng.choice([-1.0, 1.0], length) / math.sqrt(math.ceil(length / most))
            self.signs = like.new_tensor(signs)

    def expand(self, coefficients: Tensor) -> Tensor:
        """The change of the weights ``(length,)`` for coefficients ``(size,)``."""
        if self.signs is None:
            return coefficients
        return coefficients.repeat(math.ceil(self.length / self.size))[: self.length] * self.signs

    def reduce(self, values: Tensor, power: int = 1) -> Tensor:
        """From ``(length, n)`` to ``(size, n)``. The power 2 reduces a diagonal matrix."""
        if self.signs is None:
            return values
        total = values.new_zeros(self.size, values.shape[1])
        parts = zip(values.split(self.size), (self.signs**power).split(self.size), strict=True)
        for part, signs in parts:
            total[: len(part)].addcmul_(part, signs[:, None])
        return total

    def project(self, write: Callable[[Tensor], None], out: Tensor) -> None:
        """Fill ``out`` ``(1, size, n)`` from a function that writes ``(1, length, n)``."""
        if self.signs is None:
            write(out)
            return
        whole = torch.empty(1, self.length, out.shape[2], dtype=out.dtype, device=out.device)
        write(whole)
        out[0] = self.reduce(whole[0])
