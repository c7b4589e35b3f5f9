"""Problems on shapes: PINNacle's six, and smooth ones with exact solutions."""

from __future__ import annotations

import functools
import math
import operator

import torch
from torch import Tensor, cos, exp, sin

from llhd.pinn import Ball, Box, Condition, Field, Interface, Mean, Polygon, Problem, Shape

from .boxes import SQUARE, navier_stokes

PI = math.pi
#: The holes of each case, as centres and then a radius.
HOLES: dict[str, list[tuple[float, ...]]] = {
    "poisson_holes": [(x, y, 0.1) for x in (-0.3, 0.3) for y in (-0.3, 0.3)],
    "poisson_boltzmann": [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)],
    "hot tubes": [
        *((x, y, 1.0) for x in (-4, 4) for y in (-9, -3, 3, 9)),
        *((0, y, 1.0) for y in (-6, 0, 6)),
    ],
    "cool tubes": [(x, y, 0.4) for x in (-3.2, 3.2) for y in (-6, 0, 6)],
    "poisson_3d": [
        *((0.4, 0.3, 0.6, 0.2), (0.6, 0.7, 0.6, 0.2)),
        *((0.2, 0.8, 0.7, 0.1), (0.6, 0.2, 0.3, 0.1)),
    ],
}


def _holes(name: str) -> Shape:
    balls = (Ball(dict(zip("xyz", centre, strict=False)), r) for *centre, r in HOLES[name])
    return functools.reduce(operator.or_, balls)


def poisson_holes() -> Problem:
    space, holes = {"x": (-0.5, 0.5), "y": (-0.5, 0.5)}, _holes("poisson_holes")
    conditions = [
        Condition(Box(space), lambda u, x, y: u.value - 1, name="square"),
        Condition(holes, lambda u, x, y: u.value, name="holes"),
    ]
    laplace = lambda u, x, y: u.laplacian("x", "y")
    return Problem(space, laplace, conditions, domain=Box(space) - holes)


def boltzmann_source(x: Tensor, y: Tensor) -> Tensor:
    return 10 * (17 + x**2 + y**2) * sin(PI * x) * sin(4 * PI * y)


def poisson_boltzmann() -> Problem:
    holes = _holes("poisson_boltzmann")
    conditions = [
        Condition(Box(SQUARE), lambda u, x, y: u.value - 0.2, name="square"),
        Condition(holes, lambda u, x, y: u.value - 1, name="holes"),
    ]
    residual = lambda u, x, y: 64 * u.value - u.laplacian("x", "y") - boltzmann_source(x, y)
    return Problem(SQUARE, residual, conditions, domain=Box(SQUARE) - holes)


def back_step() -> Problem:
    """p = 0 alone leaves the outflow undetermined, so it is also normal, as in PINNacle's data."""
    space = {"x": (0, 4), "y": (0, 2)}
    inlet = lambda flow, x, y: (flow["u"].value - 4 * y * (1 - y), flow["v"].value)
    no_slip = lambda flow, x, y: (flow["u"].value, flow["v"].value)
    conditions = [
        Condition({"x": 0}, inlet, name="inlet"),
        Condition({"x": 4}, lambda flow, x, y: (flow["p"].value, flow["v"].value), name="outlet"),
        Condition("walls", no_slip, part=lambda x, y: (x > 0) & (x < 4), name="wall"),
    ]
    domain = Box(space) - Box({"x": (0, 2), "y": (1, 2)})
    return Problem(space, navier_stokes(0.01), conditions, domain=domain, fields=("u", "v", "p"))


def heat_exchanger() -> Problem:
    shell, hot, cool = (
        Box({"x": (-8, 8), "y": (-12, 12)}),
        _holes("hot tubes"),
        _holes("cool tubes"),
    )

    def bathed(shape: Shape, name: str, level: float) -> Condition:
        return Condition(shape, lambda u, x, y, t: u.dn() + u.value - level, name=name)

    return Problem(
        shell.bounds | {"t": (0, 3)},
        lambda u, x, y, t: u.d("t") - u.laplacian("x", "y"),
        [
            Condition({"t": 0}, lambda u, x, y, t: u.value),
            *(bathed(hot, "hot", 5), bathed(cool, "cool", 1), bathed(shell, "shell", 0.1)),
        ],
        domain=shell - hot - cool,
    )


def source_3d(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    waves, square = (
        torch.stack([sin(PI * x), sin(10 * PI * y), sin(5 * PI * z)]),
        x**2 + y**2 + z**2,
    )
    return 20 * exp(waves.sum(0)) * (square - 1) / (square + 1) + 100 * waves.prod(0)


def poisson_3d() -> Problem:
    def residual(u: Field, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        decay = torch.where(z < 0.5, 8**2, 10**2)
        return decay * u.value - u.laplacian("x", "y", "z") - source_3d(x, y, z)

    space, insulated = dict.fromkeys("xyz", (0, 1)), Condition("walls", lambda u, *_: u.dn())
    return Problem(space, residual, [insulated], domain=Box(space) - _holes("poisson_3d"))


def heat_ball() -> Problem:
    names = [f"x{k}" for k in range(1, 6)]
    square = lambda inputs: sum(x**2 for x in inputs[:-1])
    exact = lambda *inputs: exp(square(inputs) / 2 + inputs[-1])
    ball = Ball(dict.fromkeys(names, 0), 1)
    return Problem(
        dict.fromkeys(names, (-1, 1)) | {"t": (0, 1)},
        lambda u, *x: u.d("t") - (u.laplacian(*names) - square(x) * exact(*x)) / 5,
        [
            Condition(ball, lambda u, *x: u.dn() - exact(*x), name="sphere"),
            Condition({"t": 0}, lambda u, *x: u.value - exact(*x)),
        ],
        domain=ball,
        exact=exact,
    )


def annulus() -> Problem:
    """Flow past a spinning cylinder: its stream function, with the slip given on the cylinder."""
    centre = {"x": 0, "y": 0}
    outer, inner = Ball(centre, 1), Ball(centre, 0.25)
    exact = lambda x, y: y - y / (16 * (x**2 + y**2)) + (x**2 + y**2).log() / 4
    conditions = [
        Condition(outer, lambda u, x, y: u.value - exact(x, y)),
        Condition(inner, lambda u, x, y: u.dn() + 8 * y + 2),
    ]
    laplace = lambda u, x, y: u.laplacian("x", "y")
    return Problem(SQUARE, laplace, conditions, domain=outer - inner, exact=exact)


def star() -> Problem:
    """Poisson's equation on a concave polygon, with only fluxes given and a mean."""
    corners = [((1 - k % 2 / 2), PI * k / 5) for k in range(10)]
    outline = Polygon(("x", "y"), [(r * math.cos(a), r * math.sin(a)) for r, a in corners])
    exact = lambda x, y: exp(x) * sin(3 * y)

    def flux(u: Field, x: Tensor, y: Tensor) -> Tensor:
        return u.dn() - u.normal("x") * exact(x, y) - u.normal("y") * 3 * exp(x) * cos(3 * y)

    residual = lambda u, x, y: u.laplacian("x", "y") + 8 * exact(x, y)
    centred = Mean(lambda u, x, y: u.value)
    return Problem(
        SQUARE, residual, [Condition(outline, flux), centred], domain=outline, exact=exact
    )


def inclusion(contrast: float = 100.0, radius: float = 0.4) -> Problem:
    """A disc of another conductivity in a uniform field."""
    conductivity = lambda u: u.by_region(disc=contrast, rest=1)

    def exact(x: Tensor, y: Tensor) -> Tensor:
        dipole = (radius**2 / (x**2 + y**2)).clamp(max=1)
        return x * (1 - dipole * (contrast - 1) / (contrast + 1))

    def joined(inside: Field, outside: Field, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        flux = lambda u: conductivity(u) * u.dn()
        return inside.value - outside.value, flux(inside) - flux(outside)

    return Problem(
        SQUARE,
        lambda u, x, y: conductivity(u) * u.laplacian("x", "y"),
        [Condition("walls", lambda u, x, y: u.value - exact(x, y)), Interface("disc", joined)],
        regions={"disc": Ball({"x": 0, "y": 0}, radius)},
        exact=exact,
    )


def drum() -> Problem:
    """The lowest mode of a disc, with a mean square of 1. Its eigenvalue is 5.783186."""
    root, bessel = 2.404825557695773, torch.special.bessel_j0
    disc, size = Ball({"x": 0, "y": 0}, 1), 1 / 0.5191474972894669
    return Problem(
        SQUARE,
        lambda u, x, y: u.laplacian("x", "y") + u.unknown("eigenvalue") * u.value,
        [Condition(disc, lambda u, x, y: u.value), Mean(lambda u, x, y: u.value**2, 1)],
        domain=disc,
        unknowns={"eigenvalue": 4},
        exact=lambda x, y: size * bessel(root * x.hypot(y)),
    )
