"""Orthonormal functions of single inputs, and the products of them that make up a series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: A product of basis functions, as pairs of an input and a degree, sorted by input.
Product = tuple[tuple[int, int], ...]


class Basis(NamedTuple):
    """Gegenbauer's polynomials in s = (x − centre)/radius, or waves if the input is periodic.

    They are orthonormal under the density (1 − s²)^(alpha − ½), so ½ gives Legendre's.
    """

    centre: float
    radius: float
    alpha: float = 0.5

    @classmethod
    def of_sample(cls, values: Tensor) -> Basis:
        """The basis whose density has the sample's variance. In a ball, most values are central."""
        centre = float(values.mean())
        radius = float((values - centre).abs().max())
        return cls(centre, radius, max(0.5, radius**2 / (2 * float(values.var())) - 1))


@dataclass(frozen=True)
class Series:
    """A constant and some ``products``, with a basis for each of the problem's inputs."""

    bases: tuple[Basis, ...]
    products: tuple[Product, ...]

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> Series:
        bases = tuple(Basis(*basis) for basis in described["bases"])
        products = (tuple((k, degree) for k, degree in own) for own in described["products"])
        return cls(bases, tuple(products))


def singles(d: int, degree: int) -> tuple[Product, ...]:
    """All products of a single factor, up to a degree."""
    return tuple(((k, j),) for k in range(d) for j in range(1, degree + 1))


def polynomials(s: Tensor, alpha: Tensor, degree: int, order: int) -> Tensor:
    """From ``(S, d, n)`` to the derivatives ``(S, order + 1, degree, d, n)``, from degree 1 up.

    The recurrence is s·pⱼ = bⱼ₊₁·pⱼ₊₁ + bⱼ·pⱼ₋₁.
    """
    before: Sequence[Tensor] = [torch.zeros_like(s)] * (order + 1)
    now: Sequence[Tensor] = [torch.ones_like(s), *before[1:]]
    b_before = torch.zeros_like(alpha)
    rows = []
    for j in range(1, degree + 1):
        b = (j * (j + 2 * alpha - 1) / (4 * (j + alpha) * (j + alpha - 1))).sqrt()
        times_s = [s * now[0], *(s * now[m] + m * now[m - 1] for m in range(1, order + 1))]
        following = [(own - b_before * old) / b for own, old in zip(times_s, before, strict=True)]
        before, now = now, following
        b_before = b
        rows.append(torch.stack(following, 1))
    return torch.stack(rows, 2)


def waves(s: Tensor, degree: int, order: int) -> Tensor:
    """As ``polynomials``, for the Fourier basis √2·sin πs, √2·cos πs, √2·sin 2πs and so on."""
    rows = []
    for j in range(degree):
        rate = math.pi * (j // 2 + 1)
        angles = (rate * s + (j % 2 + m) * math.pi / 2 for m in range(order + 1))
        parts = [math.sqrt(2) * rate**m * angle.sin() for m, angle in enumerate(angles)]
        rows.append(torch.stack(parts, 1))
    return torch.stack(rows, 2)
