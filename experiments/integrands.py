"""Integrands of the quasi-Monte Carlo literature on the unit cube, with their exact means."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from scipy import special, stats
from torch import Tensor

from llhd.space import Space

from .functions import FUNCTIONS


class Integrand(NamedTuple):
    call: Callable[[Tensor], Tensor]
    d: int
    mean: float
    #: The inputs' importance, where a user would know it.
    weights: list[float] | None = None


def keister(d: int) -> Integrand:
    """∫ cos‖x‖·exp(−‖x‖²) over ℝᵈ (Keister, 1996)."""
    size = math.pi ** (d / 2)
    call = lambda u: size * torch.cos(torch.special.ndtri(u).norm(dim=1) / 2**0.5)
    return Integrand(call, d, size * float(special.hyp1f1(d / 2, 0.5, -0.25)))


def asian(d: int, principal: bool = False) -> Integrand:
    """A call at the money on the geometric mean of d prices in a year: 20% volatility, 5% interest.

    The path is built step by step, or from its ``principal`` components.
    """
    times = torch.arange(1, d + 1, dtype=torch.float64) / d
    covariance = 0.2**2 * times.minimum(times[:, None])
    values, vectors = torch.linalg.eigh(covariance)
    root = (vectors * values.sqrt()).flip(1) if principal else torch.linalg.cholesky(covariance)
    drift, spread = float((0.05 - 0.2**2 / 2) * times.mean()), float(covariance.mean().sqrt())

    def call(u: Tensor) -> Tensor:
        growth = drift + torch.special.ndtri(u) @ root.mean(0).to(u.device)
        return 100 * math.exp(-0.05) * torch.expm1(growth).clamp(min=0)

    gain = math.exp(drift + spread**2 / 2) * stats.norm.cdf(drift / spread + spread)
    return Integrand(call, d, 100 * math.exp(-0.05) * (gain - stats.norm.cdf(drift / spread)))


def decaying(d: int, power: float) -> Integrand:
    """exp(Σ xⱼ/jᵖᵒʷᵉʳ), in which each input matters less than the one before."""
    slopes = torch.arange(1, d + 1, dtype=torch.float64) ** -power
    call = lambda u: torch.exp(u @ slopes.to(u.device))
    return Integrand(call, d, float((slopes.expm1() / slopes).prod()), (slopes**2).tolist())


def of_the_paper(name: str) -> Integrand:
    f, bounds, mean = FUNCTIONS[name]
    assert mean is not None
    space = Space.of(bounds)
    return Integrand(lambda u: f(space.from_unit(u)), space.d, mean())


INTEGRANDS: dict[str, Callable[[], Integrand]] = {
    "keister 3": lambda: keister(3),
    "keister 6": lambda: keister(6),
    "keister 12": lambda: keister(12),
    "asian 4": lambda: asian(4),
    "asian 12": lambda: asian(12),
    "asian 52": lambda: asian(52),
    "asian 12, principal": lambda: asian(12, True),
    "decaying 20": lambda: decaying(20, 1),
    "decaying 50": lambda: decaying(50, 2),
    **{name: partial(of_the_paper, name) for name in ("prpeak", "gfunction", "borehole", "oscil")},
}
