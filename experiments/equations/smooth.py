"""Smooth problems in two to six inputs with exact solutions, for comparing collocation points."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, cos, exp, sin

from llhd.pinn import Condition, Field, Problem, burgers

from .everyday import cooling

PI = math.pi


def _cube(*names: str) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(names, (0.0, 1.0))


def _dirichlet(
    space: dict[str, Any], residual: Callable[..., Tensor], exact: Callable[..., Tensor]
) -> Problem:
    """The solution is given on the walls, and at the start if there is a time."""
    given = lambda u, *inputs: u.value - exact(*inputs)
    places: list[Any] = ["walls", {"t": 0}] if "t" in space else ["walls"]
    return Problem(space, residual, [Condition(place, given) for place in places], exact=exact)


def torus() -> Problem:
    """u + u³ − Δu = f, periodic in both inputs. So the loss is a periodic integral."""

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return exp(sin(x) * cos(y)) + sin(2 * x + 3 * y) / 2

    def residual(u: Field, x: Tensor, y: Tensor) -> Tensor:
        g, steepness = sin(x) * cos(y), (cos(x) * cos(y)) ** 2 + (sin(x) * sin(y)) ** 2
        laplacian = exp(g) * (steepness - 2 * g) - 6.5 * sin(2 * x + 3 * y)
        source = exact(x, y) + exact(x, y) ** 3 - laplacian
        return u.value + u.value**3 - u.laplacian("x", "y") - source

    space = dict.fromkeys(("x", "y"), (0.0, 2 * PI))
    return Problem(space, residual, periodic=["x", "y"], exact=exact)


def screened() -> Problem:
    exact = lambda x, y: sin(2 * PI * x + y) * cos(3 * PI * y)

    def residual(u: Field, x: Tensor, y: Tensor) -> Tensor:
        source = (13 * PI**2 + 2) * exact(x, y) + 6 * PI * cos(2 * PI * x + y) * sin(3 * PI * y)
        return u.value - u.laplacian("x", "y") - source

    return _dirichlet(_cube("x", "y"), residual, exact)


def membrane() -> Problem:
    """Two modes of a square drum, let go from rest."""

    def exact(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        mode = lambda a, b: sin(a * PI * x) * sin(b * PI * y) * cos(math.hypot(a, b) * PI * t)
        return mode(1, 1) + mode(1, 2) / 2

    def output(raw: Tensor, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        return exact(x, y, 0 * t) + 16 * x * (1 - x) * y * (1 - y) * t**2 * raw

    residual = lambda u, x, y, t: u.d("t", "t") - u.laplacian("x", "y")
    return Problem(_cube("x", "y", "t"), residual, output=output, exact=exact)


def rods() -> Problem:
    """Heat in a rod, over its diffusivity and the height of a second mode."""

    def exact(x: Tensor, t: Tensor, k: Tensor, a: Tensor) -> Tensor:
        mode = lambda m: sin(m * PI * x) * exp(-k * (m * PI) ** 2 * t)
        return mode(1) + a * mode(3)

    residual = lambda u, x, t, k, a: u.d("t") - k * u.d("x", "x")
    return _dirichlet(_cube("x", "t") | {"k": (0.01, 0.1), "a": (0, 1)}, residual, exact)


def bump() -> Problem:
    """Poisson's equation in five inputs, which a Gaussian couples."""
    names = ("a", "b", "c", "d", "e")
    square = lambda x: (torch.stack(x) - 0.3).square().sum(0)
    exact = lambda *x: exp(-square(x))
    residual = lambda u, *x: u.laplacian(*names) - (4 * square(x) - 10) * exact(*x)
    return _dirichlet(_cube(*names), residual, exact)


def front() -> Problem:
    return burgers(0.05)


def strings() -> Problem:
    """A plucked string, over its speed."""

    def exact(x: Tensor, t: Tensor, c: Tensor) -> Tensor:
        mode = lambda m: sin(m * PI * x) * cos(m * PI * c * t)
        return mode(1) + mode(2) / 3

    output = lambda raw, x, t, c: exact(x, 0 * t, c) + 4 * x * (1 - x) * t**2 * raw
    residual = lambda u, x, t, c: u.d("t", "t") - c**2 * u.d("x", "x")
    return Problem(_cube("x", "t") | {"c": (0.5, 1.5)}, residual, output=output, exact=exact)


def plume() -> Problem:
    """A puff that drifts and spreads."""

    def exact(x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        width = 0.1 + 0.08 * t
        return exp(-((x - 0.3 - 0.4 * t) ** 2 + (y - 0.4 - 0.2 * t) ** 2) / width) / width

    def residual(u: Field, *inputs: Tensor) -> Tensor:
        return u.d("t") + 0.4 * u.d("x") + 0.2 * u.d("y") - 0.02 * u.laplacian("x", "y")

    return _dirichlet(_cube("x", "y", "t"), residual, exact)


def room() -> Problem:
    """Sound in a cube, let go from rest."""
    shape = lambda x, y, z: sin(PI * x) * sin(PI * y) * sin(PI * z)
    exact = lambda x, y, z, t: shape(x, y, z) * cos(math.sqrt(3) * PI * t)

    def output(raw: Tensor, x: Tensor, y: Tensor, z: Tensor, t: Tensor) -> Tensor:
        return shape(x, y, z) + 64 * x * (1 - x) * y * (1 - y) * z * (1 - z) * t**2 * raw

    residual = lambda u, x, y, z, t: u.d("t", "t") - u.laplacian("x", "y", "z")
    return Problem(_cube("x", "y", "z", "t"), residual, output=output, exact=exact)


def diffusion() -> Problem:
    """The heat kernel in five inputs and time."""
    names = ("a", "b", "c", "d", "e")

    def exact(*inputs: Tensor) -> Tensor:
        *x, t = inputs
        square = (torch.stack(x) - 0.6).square().sum(0)
        return exp(-square / (1 + t)) / (1 + t) ** 2.5

    residual = lambda u, *inputs: u.d("t") - u.laplacian(*names) / 4
    return _dirichlet(_cube(*names, "t"), residual, exact)


#: The default points were tuned on the first half alone.
TUNED = {make.__name__: make for make in (screened, cooling, membrane, rods, bump)}
HELD_OUT = {make.__name__: make for make in (front, strings, plume, room, diffusion)}
