"""Equations over ranges of parameters, with an exact or a classical solution for any member."""

from __future__ import annotations

import math

from torch import Tensor, cos, exp, sin

import llhd
from llhd.pinn import Condition, Field, Problem

PI = math.pi
RING = {"x": (0, 2 * PI), "t": (0, 1)}


def convection() -> Problem:
    exact = lambda x, t, beta: 1 + sin(x - beta * t)
    return Problem(
        RING | {"beta": (1, 20)},
        lambda u, x, t, beta: u.d("t") + beta * u.d("x"),
        [Condition({"t": 0}, lambda u, x, t, beta: u.value - 1 - sin(x))],
        periodic=["x"],
        parameters=["beta"],
        exact=exact,
    )


def reaction() -> Problem:
    start = lambda x: exp(-2 * (x - PI) ** 2 / PI**2)
    return Problem(
        RING | {"rho": (1, 20)},
        lambda u, x, t, rho: u.d("t") - rho * u.value * (1 - u.value),
        [Condition({"t": 0}, lambda u, x, t, rho: u.value - start(x))],
        parameters=["rho"],
        exact=lambda x, t, rho: 1 / (1 + (1 / start(x) - 1) * exp(-rho * t)),
    )


def burgers_family() -> Problem:
    return Problem(
        {"x": (-1, 1), "t": (0, 1), "nu": llhd.Log(0.003, 0.3)},
        lambda u, x, t, nu: u.d("t") + u.value * u.d("x") - nu * u.d("x", "x"),
        output=lambda raw, x, t, nu: -sin(PI * x) + (1 - x**2) * t * raw,
        parameters=["nu"],
    )


def klein_gordon() -> Problem:
    def residual(u: Field, x: Tensor, t: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        source = x * cos(t) - (x * cos(t)) ** 2
        return u.d("t", "t") + a * u.d("x", "x") + b * u.value + c * u.value**2 + source

    return Problem(
        {"x": (-1, 1), "t": (0, 5), "alpha": (-2, -1), "beta": (0, 1), "gamma": (0, 1)},
        residual,
        [
            Condition({"t": 0}, lambda u, x, *_: (u.value - x, u.d("t"))),
            Condition("walls", lambda u, x, t, *_: u.value - x * cos(t)),
        ],
        parameters=["alpha", "beta", "gamma"],
    )


def boundary_layers() -> Problem:
    return Problem(
        {"x": (0, 1), "width": llhd.Log(0.01, 1)},
        lambda u, x, width: u.d("x") - width * u.d("x", "x") - 1,
        [Condition("walls", lambda u, x, width: u.value)],
        parameters=["width"],
        exact=lambda x, w: x - (exp((x - 1) / w) - exp(-1 / w)) / (1 - exp(-1 / w)),
    )


def epidemics() -> Problem:
    """The susceptible and the infected of an SIR model."""

    def residual(u: Field, t: Tensor, spread: Tensor, cure: Tensor, first: Tensor) -> tuple:
        new = spread * u["s"].value * u["i"].value
        return u["s"].d("t") + new, u["i"].d("t") - new + cure * u["i"].value

    def start(u: Field, t: Tensor, spread: Tensor, cure: Tensor, first: Tensor) -> tuple:
        return u["s"].value - 1 + first, u["i"].value - first

    return Problem(
        {"t": (0, 40), "spread": (0.2, 0.6), "cure": (0.05, 0.15), "first": llhd.Log(0.01, 0.1)},
        residual,
        [Condition({"t": 0}, start)],
        fields=("s", "i"),
        parameters=["spread", "cure", "first"],
    )


FAMILIES = {
    make.__name__: make
    for make in (convection, reaction, burgers_family, klein_gordon, boundary_layers, epidemics)
}
