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


def _laplacian(solution: Function) -> Function:
    @torch.enable_grad()
    def laplacian(x: Tensor) -> Tensor:
        leaves = [column.detach().requires_grad_() for column in x]
        true = derivatives(solution(torch.stack(leaves))[:, None], leaves)
        return torch.stack([true((k, k), 0) for k in range(len(x))]).sum(0).detach()

    return laplacian


def _manufactured(d: int, solution: Function) -> Problem:
    return _poisson(d, solution, _laplacian(solution))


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

    def solution(x: Tensor) -> Tensor:
        pairs = torch.sin(x[:-1] + torch.cos(x[1:]) + x[1:] * torch.cos(x[:-1]))
        return (1 - x.square().sum(0)) * (x.new_tensor(c) * pairs).sum(0)

    def residual(u: Field, *inputs: Tensor) -> Tensor:
        x = torch.stack(inputs)
        source = _laplacian(solution)(x) + torch.sin(solution(x))
        return u.laplacian(*names) + torch.sin(u.value) - source

    exact = lambda *x: solution(torch.stack(x))
    ball = Ball(dict.fromkeys(names, 0), 1)
    conditions = [Condition(ball, lambda u, *x: u.value)]
    return Problem(dict.fromkeys(names, (-1, 1)), residual, conditions, domain=ball, exact=exact)


def product_5() -> Problem:
    return _manufactured(5, lambda x: torch.sin(PI * x).prod(0))


def chain_7() -> Problem:
    return _manufactured(7, lambda x: torch.sin(x[:-1] * x[1:] + x[:-1]).sum(0))


def gaussian_6() -> Problem:
    return _manufactured(6, lambda x: torch.exp(-(x - 0.4).square().sum(0)))


def ridge_10() -> Problem:
    return _manufactured(10, lambda x: x.mean(0) ** 2 + torch.sin(x.mean(0)))


def control_6() -> Problem:
    """A Hamilton–Jacobi–Bellman equation, which −log u turns into the heat equation."""
    names = _names(6)

    def exact(*inputs: Tensor) -> Tensor:
        *x, t = inputs
        spread = 2 - t
        return -torch.log(
            torch.exp(-torch.stack(x).square().sum(0) / (4 * spread)) / spread**3 + 0.3
        )

    def residual(u: Field, *inputs: Tensor) -> Tensor:
        return u.d("t") + u.laplacian(*names) - sum(u.d(name) ** 2 for name in names)

    given = lambda u, *inputs: u.value - exact(*inputs)
    conditions = [Condition({"t": 1}, given), Condition("walls", given)]
    return Problem(dict.fromkeys(names, (-1, 1)) | {"t": (0, 1)}, residual, conditions, exact=exact)


#: The series was tuned on the first half alone.
TUNED = (poisson_5, product_5, chain_7, coupled_8, two_body_10, poisson_100)
HELD_OUT = (gaussian_6, control_6, fokker_planck_9, poisson_10, ridge_10)
MANY_INPUTS: dict[str, Callable[[], Problem]] = {
    make.__name__: make for make in (*TUNED, *HELD_OUT)
}
