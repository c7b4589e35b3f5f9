"""The field's standard hard problems: flows at high Reynolds numbers, and patterns in a plane."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, exp, sin

from llhd.pinn import Condition, Field, Problem

from .boxes import PI, SQUARE, UNIT_SQUARE, navier_stokes

#: The waves of Kolmogorov flow's first stream function: two wave numbers, a speed and a phase.
WAVES = (
    *((1, 0, 0.20, 0.3), (1, 1, 0.25, 1.9), (2, -1, 0.30, 4.1), (1, -2, 0.25, 2.6)),
    *((3, 1, 0.25, 5.3), (2, 3, 0.20, 0.8), (4, -1, 0.15, 3.4)),
)
PINNED = Condition({"x": 0, "y": 0}, lambda flow, *_: flow["p"].value, name="pressure")


def smooth_lid(x: Tensor) -> Tensor:
    return 16 * x**2 * (1 - x) ** 2


def cosh_lid(x: Tensor) -> Tensor:
    return 1 - (exp(50 * (x - 1)) + exp(-50 * x))


def _cavity(speed: Callable[[Tensor], Tensor], reynolds: float) -> Problem:
    lid = lambda flow, x, y: (flow["u"].value - speed(x), flow["v"].value)
    no_slip = lambda flow, x, y: (flow["u"].value, flow["v"].value)
    conditions = [
        Condition({"y": 1}, lid, name="lid"),
        Condition([{"x": 0}, {"x": 1}, {"y": 0}], no_slip),
        PINNED,
    ]
    return Problem(UNIT_SQUARE, navier_stokes(1 / reynolds), conditions, fields=("u", "v", "p"))


def cavity_smooth(reynolds: float = 1000) -> Problem:
    return _cavity(smooth_lid, reynolds)


def cavity_cosh(reynolds: float = 5000) -> Problem:
    return _cavity(cosh_lid, reynolds)


def ginzburg_landau_start(x: Tensor, y: Tensor) -> Tensor:
    spot = 10 * exp(-25 * (x**2 + y**2))
    return torch.stack([y * spot, x * spot], -1)


def ginzburg_landau() -> Problem:
    """Aₜ = 0.004·ΔA + 10A − 10(1 + 1.5i)|A|²A, for A = u + iv."""

    def residual(a: Field, x: Tensor, y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        u, v, density = a["u"], a["v"], a.value.square().sum(1)
        linear = lambda w: w.d("t") - 0.004 * w.laplacian("x", "y") - 10 * w.value
        return (
            linear(u) + 10 * density * (u.value - 1.5 * v.value),
            linear(v) + 10 * density * (v.value + 1.5 * u.value),
        )

    start = Condition({"t": 0}, lambda a, x, y, t: a.value - ginzburg_landau_start(x, y))
    space = SQUARE | {"t": (0, 1)}
    return Problem(space, residual, [start], fields=("u", "v"), periodic=["x", "y"])


def gray_scott_2_start(x: Tensor, y: Tensor) -> Tensor:
    bump = lambda s: exp(-10 * (s - 2) ** 2) + exp(-10 * s**2) + exp(-10 * (s + 2) ** 2)
    return torch.stack([1 - bump(x + 0.05) * bump(y + 0.02), bump(x - 0.05) * bump(y - 0.02)], -1)


def gray_scott_2() -> Problem:
    def residual(w: Field, x: Tensor, y: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        u, v = w["u"], w["v"]
        reaction = 1000 * u.value * v.value**2
        return (
            u.d("t") - 0.2 * u.laplacian("x", "y") - 40 * (1 - u.value) + reaction,
            v.d("t") - 0.1 * v.laplacian("x", "y") + 100 * v.value - reaction,
        )

    start = Condition({"t": 0}, lambda w, x, y, t: w.value - gray_scott_2_start(x, y))
    space = SQUARE | {"t": (0, 2)}
    return Problem(space, residual, [start], fields=("u", "v"), periodic=["x", "y"])


def kolmogorov_start(x: Tensor, y: Tensor) -> Tensor:
    """The velocity (ψ_y, −ψ_x) of ψ = Σ a·cos(2π(px + qy) + φ)/(2π√(p² + q²))."""
    waves = [a * sin(2 * PI * (p * x + q * y) + f) / (p * p + q * q) ** 0.5 for p, q, a, f in WAVES]
    return torch.stack(
        [torch.stack([-q * w, p * w], -1) for (p, q, *_), w in zip(WAVES, waves, strict=True)]
    ).sum(0)


def kolmogorov(reynolds: float = 2000) -> Problem:
    """Navier–Stokes on a periodic square, under the force (2·sin 4πy, 0)."""
    steady = navier_stokes(1 / reynolds)

    def residual(flow: Field, x: Tensor, y: Tensor, t: Tensor) -> tuple[Tensor, ...]:
        along, across, divergence = steady(flow, x, y)
        return flow["u"].d("t") + along - 2 * sin(4 * PI * y), flow["v"].d("t") + across, divergence

    start = Condition({"t": 0}, lambda flow, x, y, t: flow.value[:, :2] - kolmogorov_start(x, y))
    space = UNIT_SQUARE | {"t": (0, 1)}
    return Problem(space, residual, [start, PINNED], fields=("u", "v", "p"), periodic=["x", "y"])
