"""The paper's two equations, written with the public interface, and their exact solutions."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from llhd._checks import as_positive
from llhd.pinn.problem import Problem


def burgers(nu: float = 0.01 / math.pi) -> Problem:
    """uₜ + u·uₓ = ν·uₓₓ on [−1, 1] × [0, 1], with u(x, 0) = −sin πx and u(±1, t) = 0."""
    nu = as_positive(nu, "nu")
    problem = Problem(
        space={"x": (-1, 1), "t": (0, 1)},
        residual=lambda u, x, t: u.d("t") + u.value * u.d("x") - nu * u.d("x", "x"),
        output=lambda raw, x, t: -torch.sin(math.pi * x) + (1 - x**2) * t * raw,
        exact=lambda x, t: _cole_hopf(x, t, nu),
    )
    return _with_recipe(problem, "burgers", nu=nu)


def wave(speed: float = 2.0, ramp: float = 10.0) -> Problem:
    """uₜₜ = speed²·uₓₓ on [0, 1]², from rest at sin πx + ½ sin 4πx, with fixed ends.

    The network enters with the factor tanh²(ramp·t), which builds in the initial conditions.
    ``ramp=0`` gives the factor 20x(1 − x)t² of Wu et al. (2023), which trains more slowly.
    """
    speed = as_positive(speed, "speed")
    ramp = as_positive(ramp, "ramp") if ramp != 0 else 0.0

    def exact(x: Tensor, t: Tensor) -> Tensor:
        phase = math.pi * speed * t
        slow = torch.sin(math.pi * x) * torch.cos(phase)
        return slow + torch.sin(4 * math.pi * x) * torch.cos(4 * phase) / 2

    def output(raw: Tensor, x: Tensor, t: Tensor) -> Tensor:
        start = torch.sin(math.pi * x) + torch.sin(4 * math.pi * x) / 2
        return start + x * (1 - x) * (4 * torch.tanh(ramp * t) ** 2 if ramp else 20 * t**2) * raw

    problem = Problem(
        space={"x": (0, 1), "t": (0, 1)},
        residual=lambda u, x, t: u.d("t", "t") - speed**2 * u.d("x", "x"),
        output=output,
        exact=exact,
    )
    return _with_recipe(problem, "wave", speed=speed, ramp=ramp)


EQUATIONS: dict[str, Callable[..., Problem]] = {"burgers": burgers, "wave": wave}


def _with_recipe(problem: Problem, name: str, **constants: float) -> Problem:
    object.__setattr__(problem, "recipe", (name, constants))
    return problem


def _cole_hopf(x: Tensor, t: Tensor, nu: float) -> Tensor:
    """The Cole–Hopf integral by the trapezoid rule, summed in log space.

    The integrand's exponent spans 1/(πν), which sets how far and how finely to sample.
    """
    reach = math.sqrt(1 / (math.pi * nu) + 40)
    nodes = x.new_tensor(np.linspace(-reach, reach, int(2 * reach * (5 + 4 * nu**0.5))))
    parts = []
    for xs, ts in zip(x.split(1024), t.split(1024), strict=True):
        y = math.pi * (xs[:, None] - torch.sqrt(4 * nu * ts)[:, None] * nodes)
        weights = torch.softmax(-(nodes**2) - torch.cos(y) / (2 * math.pi * nu), 1)
        parts.append(-(weights * torch.sin(y)).sum(1))
    return torch.cat(parts)
