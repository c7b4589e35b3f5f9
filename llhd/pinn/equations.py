"""The paper's two equations, written with the public interface, and their exact solutions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_positive
from llhd.pinn.problem.field import Field
from llhd.pinn.problem.problem import Problem, derived


def burgers(nu: float = 0.01 / math.pi) -> Problem:
    """Pose uₜ + u·uₓ = ν·uₓₓ on [−1, 1] × [0, 1], with u(x, 0) = −sin πx and u(±1, t) = 0.

    Args:
        nu: the viscosity ν. The default, 0.01/π, makes a steep front.

    Returns:
        A ``Problem`` of x and t, with its exact solution.

    >>> import llhd
    >>> llhd.pinn.burgers(0.1).space.names
    ('x', 't')
    """
    nu = as_positive(nu, "nu")
    problem = Problem(
        space={"x": (-1, 1), "t": (0, 1)},
        residual=partial(_burgers_residual, nu=nu),
        output=_burgers_output,
        exact=partial(_cole_hopf, nu=nu),
    )
    return _with_recipe(problem, "burgers", nu=nu)


def wave(speed: float = 2.0, ramp: float = 10.0) -> Problem:
    """Pose uₜₜ = speed²·uₓₓ on [0, 1]², from rest at sin πx + ½ sin 4πx, with fixed ends.

    Args:
        speed: of the waves.
        ramp: the network enters with the factor tanh²(ramp·t), which builds in the initial
            conditions. 0 gives the factor 20x(1 − x)t² of Wu et al. (2023), which trains more
            slowly.

    Returns:
        A ``Problem`` of x and t, with its exact solution.

    >>> import llhd
    >>> llhd.pinn.wave().fields
    ('u',)
    """
    speed = as_positive(speed, "speed")
    ramp = as_positive(ramp, "ramp") if ramp != 0 else 0.0
    problem = Problem(
        space={"x": (0, 1), "t": (0, 1)},
        residual=partial(_wave_residual, speed=speed),
        output=partial(_wave_output, ramp=ramp),
        exact=partial(_wave_exact, speed=speed),
    )
    return _with_recipe(problem, "wave", speed=speed, ramp=ramp)


EQUATIONS: dict[str, Callable[..., Problem]] = {"burgers": burgers, "wave": wave}


def _with_recipe(problem: Problem, name: str, **constants: float) -> Problem:
    return derived(problem, recipe=(name, constants))


# Named functions, unlike lambdas, let a problem and its solutions be pickled.
def _burgers_residual(u: Field, x: Tensor, t: Tensor, nu: float) -> Tensor:
    return u.d("t") + u.value * u.d("x") - nu * u.d("x", "x")


def _burgers_output(raw: Tensor, x: Tensor, t: Tensor) -> Tensor:
    return -torch.sin(math.pi * x) + (1 - x**2) * t * raw


def _wave_residual(u: Field, x: Tensor, t: Tensor, speed: float) -> Tensor:
    return u.d("t", "t") - speed**2 * u.d("x", "x")


def _wave_output(raw: Tensor, x: Tensor, t: Tensor, ramp: float) -> Tensor:
    start = torch.sin(math.pi * x) + torch.sin(4 * math.pi * x) / 2
    return start + x * (1 - x) * (4 * torch.tanh(ramp * t) ** 2 if ramp else 20 * t**2) * raw


def _wave_exact(x: Tensor, t: Tensor, speed: float) -> Tensor:
    phase = math.pi * speed * t
    slow = torch.sin(math.pi * x) * torch.cos(phase)
    return slow + torch.sin(4 * math.pi * x) * torch.cos(4 * phase) / 2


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
