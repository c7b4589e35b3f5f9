"""Standard problems on boxes, as Raissi et al., DeepXDE, PINNacle and PirateNet state them."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

import llhd
from llhd.pinn import Condition, Data, Field, Problem

PI = math.pi
UNIT_SQUARE, SQUARE = {"x": (0, 1), "y": (0, 1)}, {"x": (-1, 1), "y": (-1, 1)}
ZERO_WALLS = Condition("walls", lambda u, *_: u.value)
#: The standard deviation of the inverse problems' noise.
NOISE = 0.1


def allen_cahn() -> Problem:
    return Problem(
        {"x": (-1, 1), "t": (0, 1)},
        lambda u, x, t: u.d("t") - 1e-4 * u.d("x", "x") - 5 * u.value + 5 * u.value**3,
        [Condition({"t": 0}, lambda u, x, t: u.value - x**2 * cos(PI * x))],
        periodic=["x"],
    )


def nls() -> Problem:
    """The nonlinear Schrödinger equation i·hₜ + ½hₓₓ + |h|²h = 0."""

    def residual(h: Field, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        re, im, density = h["re"], h["im"], h.value.square().sum(1)
        return (
            -im.d("t") + re.d("x", "x") / 2 + density * re.value,
            re.d("t") + im.d("x", "x") / 2 + density * im.value,
        )

    start = Condition({"t": 0}, lambda h, x, t: (h["re"].value - 2 / x.cosh(), h["im"].value))
    space = {"x": (-5, 5), "t": (0, PI / 2)}
    return Problem(space, residual, [start], fields=("re", "im"), periodic=["x"])


def kdv_pirate() -> Problem:
    return Problem(
        {"x": (-1, 1), "t": (0, 1)},
        lambda u, x, t: u.d("t") + u.value * u.d("x") + 0.022**2 * u.d("x", "x", "x"),
        [Condition({"t": 0}, lambda u, x, t: u.value - cos(PI * x))],
        periodic=["x"],
    )


def helmholtz() -> Problem:
    exact = lambda x, y: sin(PI * x) * sin(4 * PI * y)
    residual = lambda u, x, y: u.laplacian("x", "y") + u.value - (1 - 17 * PI**2) * exact(x, y)
    return Problem(SQUARE, residual, [ZERO_WALLS], exact=exact)


def navier_stokes(nu: float) -> Callable[..., tuple[Tensor, ...]]:
    def residual(flow: Field, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        u, v, p = flow["u"], flow["v"], flow["p"]
        transport = lambda w: u.value * w.d("x") + v.value * w.d("y") - nu * w.laplacian("x", "y")
        return transport(u) + p.d("x"), transport(v) + p.d("y"), u.d("x") + v.d("y")

    return residual


def kovasznay() -> Problem:
    rate = 20 - math.sqrt(400 + 4 * PI**2)

    def exact(x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        wake = exp(rate * x)
        return (
            1 - wake * cos(2 * PI * y),
            rate * wake * sin(2 * PI * y) / (2 * PI),
            (1 - wake**2) / 2,
        )

    def velocity(flow: Field, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        u, v, _ = exact(x, y)
        return flow["u"].value - u, flow["v"].value - v

    outlet = Condition({"x": 1}, lambda flow, x, y: flow["p"].value - exact(x, y)[2], name="outlet")
    return Problem(
        {"x": (-0.5, 1), "y": (-0.5, 1.5)},
        navier_stokes(1 / 40),
        [Condition("walls", velocity), outlet],
        fields=("u", "v", "p"),
        exact=exact,
    )


def cavity() -> Problem:
    lid = lambda flow, x, y: (flow["u"].value - 4 * x * (1 - x), flow["v"].value)
    no_slip = lambda flow, x, y: (flow["u"].value, flow["v"].value)
    conditions = [
        Condition({"y": 1}, lid, name="lid"),
        Condition([{"x": 0}, {"x": 1}, {"y": 0}], no_slip),
        Condition({"x": 0, "y": 0}, lambda flow, x, y: flow["p"].value, name="pressure"),
    ]
    return Problem(UNIT_SQUARE, navier_stokes(0.01), conditions, fields=("u", "v", "p"))


def heat_multiscale() -> Problem:
    exact = lambda x, y, t: sin(20 * PI * x) * sin(PI * y) * exp(-(1 + (20 / 500) ** 2) * t)
    return Problem(
        UNIT_SQUARE | {"t": (0, 5)},
        lambda u, x, y, t: u.d("t") - u.d("x", "x") / (500 * PI) ** 2 - u.d("y", "y") / PI**2,
        [Condition({"t": 0}, lambda u, x, y, t: u.value - exact(x, y, t)), ZERO_WALLS],
        exact=exact,
    )


def euler_beam() -> Problem:
    return Problem(
        {"x": (0, 1)},
        lambda u, x: u.d(*"xxxx") + 1,
        [
            Condition({"x": 0}, lambda u, x: (u.value, u.d("x"))),
            Condition({"x": 1}, lambda u, x: (u.d(*"xx"), u.d(*"xxx"))),
        ],
        exact=lambda x: -(x**4) / 24 + x**3 / 6 - x**2 / 4,
    )


def lotka_volterra() -> Problem:
    def residual(u: Field, t: Tensor) -> tuple[Tensor, Tensor]:
        r, p = u["r"].value, u["p"].value
        return u["r"].d("t") - 40 * r + 160 * r * p, u["p"].d("t") - 80 * r * p + 21.2 * p

    start = Condition({"t": 0}, lambda u, t: (u["r"].value - 0.5, u["p"].value - 0.075))
    return Problem({"t": (0, 1)}, residual, [start], fields=("r", "p"))


def _diffusion(fields: Field, a: Tensor, slopes: tuple[Tensor, Tensor]) -> Tensor:
    """∇·(a∇u), given u's derivatives by x and y."""
    return fields.diff(a * slopes[0], "x") + fields.diff(a * slopes[1], "y")


def _noisy(values: Tensor, seed: int) -> Tensor:
    return values + NOISE * torch.from_numpy(np.random.default_rng(seed).normal(size=len(values)))


def poisson_inverse(seed: int = 0) -> Problem:
    """The conductivity a(x, y) from noisy values of u. ``seed`` draws the noise."""

    def exact(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return sin(PI * x) * sin(PI * y), 1 / (1 + x**2 + y**2 + (x - 1) ** 2 + (y - 1) ** 2)

    def residual(w: Field, x: Tensor, y: Tensor) -> Tensor:
        true = exact(x, y)[1], (PI * cos(PI * x) * sin(PI * y), PI * sin(PI * x) * cos(PI * y))
        return _diffusion(w, w["a"].value, (w["u"].d("x"), w["u"].d("y"))) - _diffusion(w, *true)

    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 50, dtype=torch.float64)] * 2)
    return Problem(
        UNIT_SQUARE,
        residual,
        [Condition("walls", lambda w, x, y: w["a"].value - exact(x, y)[1])],
        fields=("u", "a"),
        data=Data(grid, _noisy(exact(*grid.T)[0], seed), field="u"),
        exact=exact,
    )


def heat_inverse(seed: int = 0) -> Problem:
    """The diffusivity a(x, y) from noisy values of u. ``seed`` draws their places and noise."""

    def exact(x: Tensor, y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return exp(-t) * sin(PI * x) * sin(PI * y), 2 + sin(PI * x) * sin(PI * y)

    def residual(w: Field, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        (u, a), size = exact(x, y, t), PI * exp(-t)
        slopes = size * cos(PI * x) * sin(PI * y), size * sin(PI * x) * cos(PI * y)
        source = -u - _diffusion(w, a, slopes)
        return w["u"].d("t") - _diffusion(w, w["a"].value, (w["u"].d("x"), w["u"].d("y"))) - source

    space = SQUARE | {"t": (0, 1)}
    points = llhd.sample("iid", 2500, space, seed=np.random.default_rng([seed, 1]))
    return Problem(
        space,
        residual,
        [Condition("walls", lambda w, x, y, t: w["a"].value - 2)],
        fields=("u", "a"),
        depends={"a": ("x", "y")},
        data=Data(points, _noisy(exact(*points.T)[0], seed), field="u"),
        exact=exact,
    )


def kuramoto_sivashinsky() -> Problem:
    def residual(u: Field, x: Tensor, t: Tensor) -> Tensor:
        spatial = u.value * u.d("x") / 16 + u.d(*"xx") / 16**2 + u.d(*"xxxx") / 16**4
        return u.d("t") + 100 * spatial

    start = Condition({"t": 0}, lambda u, x, t: u.value - cos(x) * (1 + sin(x)))
    return Problem({"x": (0, 2 * PI), "t": (0, 1)}, residual, [start], periodic=["x"])


def gray_scott_start(x: Tensor, y: Tensor) -> Tensor:
    spot = lambda a, b: exp(-80 * ((x - a) ** 2 + (y - b) ** 2))
    return torch.stack([1 - spot(-0.05, -0.02), spot(0.05, 0.02)], -1)


def gray_scott() -> Problem:
    def residual(w: Field, x: Tensor, y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        u, v = w["u"], w["v"]
        reaction = u.value * v.value**2
        return (
            u.d("t") - 1e-5 * u.laplacian("x", "y") - 0.04 * (1 - u.value) + reaction,
            v.d("t") - 5e-6 * v.laplacian("x", "y") + 0.1 * v.value - reaction,
        )

    start = Condition({"t": 0}, lambda w, x, y, t: w.value - gray_scott_start(x, y))
    space = SQUARE | {"t": (0, 200)}
    return Problem(space, residual, [start], fields=("u", "v"), periodic=["x", "y"])


def heat_long_time() -> Problem:
    def residual(u: Field, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        forcing = 5 * (1 + 2 * sin(PI * t / 4)) * sin(4 * PI * x) * sin(2 * PI * y)
        return u.d("t") - 0.001 * u.laplacian("x", "y") - sin(u.value**2) * forcing

    start = Condition({"t": 0}, lambda u, x, y, t: u.value - sin(4 * PI * x) * sin(3 * PI * y))
    return Problem(UNIT_SQUARE | {"t": (0, 100)}, residual, [start, ZERO_WALLS])


def diffusivity_table(path: str) -> Callable[[Tensor, Tensor], Tensor]:
    """The nearest entry of the array ``a`` in an .npz file, indexed [y, x], on the unit square."""
    try:
        with np.load(path) as stored:
            table = torch.from_numpy(stored["a"].astype(float))
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile):
        table = torch.empty(0)
    if table.ndim != 2 or not table.numel() or not ((table > 0) & table.isfinite()).all():
        raise ValueError(f"{path} must be an .npz file with a positive 2-D array named a")
    nearest = lambda x, size: (x * (size - 1)).round().long()
    return lambda x, y: table.to(x.device)[nearest(y, table.shape[0]), nearest(x, table.shape[1])]


def heat_varying(table: str) -> Problem:
    """``table`` is the path of the diffusivity, as ``diffusivity_table`` reads it."""
    diffusivity = diffusivity_table(table)

    def residual(u: Field, x: Tensor, y: Tensor, t: Tensor) -> Tensor:
        source = 200 * sin(PI * x) * sin(5 * PI * y) * sin(PI * t)
        return u.d("t") - diffusivity(x, y) * u.laplacian("x", "y") - source

    start = Condition({"t": 0}, lambda u, x, y, t: u.value)
    return Problem(UNIT_SQUARE | {"t": (0, 5)}, residual, [start, ZERO_WALLS])
