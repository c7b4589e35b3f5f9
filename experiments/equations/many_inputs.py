"""Problems in five to a hundred inputs, with exact solutions."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from llhd.pinn import Ball, Condition, Field, Problem
from llhd.pinn.problem.field import derivatives

PI = math.pi
#: Of the inputs, stacked as ``(d, n)``.
Function = Callable[[Tensor], Tensor]


def _names(d: int) -> list[str]:
    return [f"x{k + 1}" for k in range(d)]


def _poisson(d: int, solution: Function, laplacian: Function) -> Problem:
    names = _names(d)
    exact = lambda *x: solution(torch.stack(x))
    return Problem(
        dict.fromkeys(names, (0, 1)),
        lambda u, *x: u.laplacian(*names) - laplacian(torch.stack(x)),
        [Condition("walls", lambda u, *x: u.value - exact(*x))],
        exact=exact,
    )


def poisson_5() -> Problem:
    waves = lambda x: torch.cos(PI * x).sum(0)
    return _poisson(5, waves, lambda x: -(PI**2) * waves(x))


def poisson_10() -> Problem:
    return _poisson(10, lambda x: (x[::2] * x[1::2]).sum(0), lambda x: 0 * x[0])


def poisson_100(d: int = 100) -> Problem:
    return _poisson(d, lambda x: x.square().sum(0), lambda x: 2 * d + 0 * x[0])


def coupled_8() -> Problem:
    """A multiquadric, which is no sum or product of parts in fewer inputs."""
    root = lambda x: (1 + (x - 0.2).square().sum(0)).sqrt()
    return _poisson(8, root, lambda x: 7 / root(x) + root(x) ** -3)


def fokker_planck_9() -> Problem:
    """The log density of an Ornstein–Uhlenbeck process, given at the start and on the walls."""
    names = _names(9)

    def exact(*inputs: Tensor) -> Tensor:
        *x, t = inputs
        variance = 2 - torch.exp(-t)
        return -torch.stack(x).square().sum(0) / (2 * variance) - 4.5 * torch.log(2 * PI * variance)

    def residual(q: Field, *inputs: Tensor) -> Tensor:
        slopes = torch.stack([q.d(name) for name in names])
        drift = (slopes * (torch.stack(inputs[:-1]) / 2 + slopes)).sum(0)
        return q.d("t") - 4.5 - drift - q.laplacian(*names)

    given = lambda q, *inputs: q.value - exact(*inputs)
    conditions = [Condition({"t": 0}, given), Condition("walls", given)]
    return Problem(dict.fromkeys(names, (-5, 5)) | {"t": (0, 1)}, residual, conditions, exact=exact)


def two_body_10() -> Problem:
    names = _names(10)
    c = np.random.default_rng(0).standard_normal((9, 1))

    def exact(*inputs: Tensor) -> Tensor:
        x = torch.stack(inputs)
        pairs = torch.sin(x[:-1] + torch.cos(x[1:]) + x[1:] * torch.cos(x[:-1]))
        return (1 - x.square().sum(0)) * (x.new_tensor(c) * pairs).sum(0)

    def residual(u: Field, *x: Tensor) -> Tensor:
        leaves = [column.detach().requires_grad_() for column in x]
        true = derivatives(exact(*leaves)[:, None], leaves)
        source = sum((true((k, k), 0) for k in range(10)), torch.sin(true((), 0)))
        return u.laplacian(*names) + torch.sin(u.value) - source.detach()

    ball = Ball(dict.fromkeys(names, 0), 1)
    conditions = [Condition(ball, lambda u, *x: u.value)]
    return Problem(dict.fromkeys(names, (-1, 1)), residual, conditions, domain=ball, exact=exact)


MANY_INPUTS = {
    make.__name__: make
    for make in (poisson_5, coupled_8, poisson_10, two_body_10, fokker_planck_9, poisson_100)
}
