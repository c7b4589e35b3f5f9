"""Problems as engineers and scientists bring them: in their own units, long, stiff or noisy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

from llhd.pinn import Condition, Data, Field, Problem

from .boxes import UNIT_SQUARE, ZERO_WALLS

PI = math.pi
#: For systems of ODEs: the rates as a function of the fields, their start, and the last time.
SYSTEMS: dict[str, tuple[Callable[..., Sequence[Any]], tuple[float, ...], float]] = {
    "van_der_pol": (lambda x, v: (v, 5 * (1 - x**2) * v - x), (2, 0), 25),
    "robertson": (
        lambda a, b, c: (1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2),
        (1, 0, 0),
        40,
    ),
}


def _system(name: str, fields: Sequence[str]) -> Problem:
    rates, start, end = SYSTEMS[name]

    def residual(u: Field, t: Tensor) -> Tensor:
        return u.d("t") - torch.stack(list(rates(*u.value.unbind(1))), 1)

    initial = Condition({"t": 0}, lambda u, t: u.value - t.new_tensor(start))
    return Problem({"t": (0, end)}, residual, [initial], fields=fields)


def van_der_pol() -> Problem:
    return _system("van_der_pol", ("x", "v"))


def robertson() -> Problem:
    """Stiff chemical kinetics. The second species stays below 4·10⁻⁵."""
    return _system("robertson", ("a", "b", "c"))


def spring() -> Problem:
    """Thirteen periods."""
    return Problem(
        {"t": (0, 60)},
        lambda u, t: u.d("t", "t") + 2 * u.value,
        [Condition({"t": 0}, lambda u, t: (u.value - 1, u.d("t")))],
        exact=lambda t: cos(2**0.5 * t),
    )


def ringing() -> Problem:
    """A damping of 0.6 and a stiffness of 16.09, each guessed 100 times off, from noisy data."""
    exact = lambda t: exp(-0.3 * t) * cos(4 * t)
    times = torch.linspace(0, 5, 80, dtype=torch.float64)
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.02, len(times)))
    return Problem(
        {"t": (0, 5)},
        lambda u, t: u.d("t", "t") + u.unknown("c") * u.d("t") + u.unknown("k") * u.value,
        data=Data(times, exact(times) + noise),
        unknowns={"c": 60, "k": 0.16},
        exact=exact,
    )


def boundary_layer() -> Problem:
    return Problem(
        {"x": (0, 1)},
        lambda u, x: 1e-3 * u.d("x", "x") - u.d("x") + 1,
        [ZERO_WALLS],
        exact=lambda x: x - exp((x - 1) / 1e-3),
    )


def wafer() -> Problem:
    """Heat in 0.1 mm of silicon near 1,000 K, in SI units."""
    depth, capacity, conductivity = 1e-4, 2330 * 700, 150

    def exact(x: Tensor, t: Tensor) -> Tensor:
        decay = exp(-conductivity / capacity * (PI / depth) ** 2 * t)
        return 1000 + 5 * x / depth + 20 * sin(PI * x / depth) * decay

    given = lambda u, x, t: u.value - exact(x, t)
    return Problem(
        {"x": (0, depth), "t": (0, 5e-5)},
        lambda u, x, t: capacity * u.d("t") - conductivity * u.d("x", "x"),
        [Condition({"t": 0}, given), Condition("walls", given)],
        exact=exact,
    )


def steel_rod() -> Problem:
    """Five periods of a longitudinal wave, in SI units."""
    exact = lambda x, t: 1e-4 * sin(PI * x / 2) * cos(PI * 2500 * t)
    return Problem(
        {"x": (0, 2), "t": (0, 4e-3)},
        lambda u, x, t: 8000 * u.d("t", "t") - 2e11 * u.d("x", "x"),
        [Condition({"t": 0}, lambda u, x, t: (u.value - exact(x, t), u.d("t"))), ZERO_WALLS],
        exact=exact,
    )


def advection() -> Problem:
    return Problem(
        {"x": (0, 2 * PI), "t": (0, 1)},
        lambda u, x, t: u.d("t") + 40 * u.d("x"),
        [Condition({"t": 0}, lambda u, x, t: u.value - sin(x))],
        periodic=["x"],
        exact=lambda x, t: sin(x - 40 * t),
    )


def fisher() -> Problem:
    """A front that invades an unstable state."""
    exact = lambda x, t: (1 + exp((x - 5 / 6**0.5 * t) / 6**0.5)) ** -2
    given = lambda u, x, t: u.value - exact(x, t)
    return Problem(
        {"x": (-20, 60), "t": (0, 20)},
        lambda u, x, t: u.d("t") - u.d("x", "x") - u.value * (1 - u.value),
        [Condition({"t": 0}, given), Condition("walls", given)],
        exact=exact,
    )


def plate() -> Problem:
    """A simply supported plate under a sine load."""
    shape = lambda x, y: sin(PI * x) * sin(PI * y)
    bending = lambda u: u.d(*"xxxx") + 2 * u.d(*"xxyy") + u.d(*"yyyy")
    return Problem(
        UNIT_SQUARE,
        lambda u, x, y: 2e4 * bending(u) - 1e4 * shape(x, y),
        [Condition("walls", lambda u, x, y: (u.value, u.laplacian("x", "y")))],
        exact=lambda x, y: shape(x, y) / (8 * PI**4),
    )


def hot_spot() -> Problem:
    """Poisson's equation with a narrow source."""
    square = lambda x, y: (x - 0.4) ** 2 + (y - 0.55) ** 2
    exact = lambda x, y: exp(-400 * square(x, y))
    source = lambda x, y: 1600 * (1 - 400 * square(x, y)) * exact(x, y)
    residual = lambda u, x, y: u.laplacian("x", "y") + source(x, y)
    return Problem(UNIT_SQUARE, residual, [ZERO_WALLS], exact=exact)


def cooling() -> Problem:
    """Two modes of heat in a square. The start and the walls are built into the output."""

    def exact(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        mode = lambda a, b: sin(a * PI * x) * sin(b * PI * y) * exp(-(a**2 + b**2) * PI**2 * t / 50)
        return mode(1, 1) + mode(2, 3) / 2

    def output(raw: Tensor, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        return exact(x, y, 0 * t) + 16 * x * (1 - x) * y * (1 - y) * t * raw

    residual = lambda u, x, y, t: u.d("t") - u.laplacian("x", "y") / 50
    return Problem(UNIT_SQUARE | {"t": (0, 1)}, residual, output=output, exact=exact)
