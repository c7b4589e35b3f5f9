"""Manufactured equations with parameters, shapes, data and unknowns. Some are ill-posed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from llhd.pinn import Ball, Box, Condition, Data, Mean, Problem, SignedDistance, solve
from llhd.pinn.problem.field import gradient

from .outcome import ROUNDING, Outcome, listening

#: An error under this share of the spread is a good result.
ACCURATE = 0.02
#: The estimated error at which training stops, so that a case takes seconds.
TOLERANCE = 1e-3


class Case(NamedTuple):
    """``problem.exact`` is the answer, or if it is ill-posed the one that was meant."""

    problem: Problem
    unknowns: dict[str, float] = {}
    well_posed: bool = True
    #: Whether the field's sign is open, as an eigenfunction's is.
    either_sign: bool = False


def wave(rng: Generator, d: int) -> Callable[..., Tensor]:
    """A smooth function of d inputs of about unit range, in odd units."""
    rates, phases = rng.uniform(-3, 3, (2, d)), rng.uniform(0, 6, 2)
    unit = 10 ** rng.uniform(-4, 4)
    level = rng.choice([0, 10])

    def function(*inputs: Tensor) -> Tensor:
        first, second = (torch.stack(inputs, 1) @ inputs[0].new_tensor(rates).T).unbind(1)
        return unit * (level + torch.sin(first + phases[0]) + torch.cos(second + phases[1]) / 2)

    return function


def derivative(function: Callable[..., Tensor], *by: int) -> Callable[..., Tensor]:
    @torch.enable_grad()
    def value(*inputs: Tensor) -> Tensor:
        leaves = [x.detach().requires_grad_() for x in inputs]
        found = function(*leaves)
        for k in by:
            (found,) = gradient(found, [leaves[k]], graph=True)
        return found.detach()

    return value


def equal_to(f: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda u, *inputs: u.value - f(*inputs)


def plain(rng: Generator) -> Case:
    """Convection, diffusion and reaction, steady or in time."""
    speed, decay = rng.uniform(-3, 3), rng.uniform(0, 3)
    nu = 10 ** rng.uniform(-1.5, 0)
    d = int(rng.integers(1, 3))
    f = wave(rng, d)
    f_x, f_xx, f_t = derivative(f, 0), derivative(f, 0, 0), derivative(f, d - 1)

    def residual(u: Any, *at: Tensor) -> Tensor:
        steady = speed * (u.d("x") - f_x(*at)) - nu * (u.d("x", "x") - f_xx(*at))
        rate = u.d("t") - f_t(*at) if d == 2 else 0
        return rate + steady + decay * (u.value - f(*at))

    conditions = [Condition("walls", equal_to(f)), Condition({"t": 0}, equal_to(f))][:d]
    return Case(Problem(dict.fromkeys("xt"[:d], (0, 1)), residual, conditions, exact=f))


def parameter(rng: Generator) -> Case:
    """A rod whose end moves with a parameter or with time, or a mean for each parameter value."""
    form, f = rng.integers(3), wave(rng, 2)
    f_x, f_xx, f_t = derivative(f, 0), derivative(f, 0, 0), derivative(f, 1)
    if form == 0:
        width = rng.uniform(0.5, 1.5)
        density = lambda x, k: (k / math.pi).sqrt() / width * torch.exp(-k * (x / width) ** 2)
        residual = lambda u, x, k: 2 * k * x * u.value + width**2 * u.d("x")
        mean = Mean(lambda u, x, k: u.value, 1 / (8 * width))
        space = {"x": (-4 * width, 4 * width), "k": (1, rng.uniform(1.5, 3))}
        return Case(Problem(space, residual, [mean], exact=density))
    name, growth = "Lt"[form - 1], rng.uniform(0.2, 0.6)
    space = {"x": (0, 1), name: (0, 1)}
    tip = SignedDistance(("x", name), lambda x, s: x - 0.35 - growth * s)

    def diffusion(u: Any, x: Tensor, s: Tensor) -> Tensor:
        rate = u.d("t") - f_t(x, s) if name == "t" else u.value - f(x, s)
        return rate - (u.d("x", "x") - f_xx(x, s))

    conditions = [
        Condition({"x": 0}, equal_to(f)),
        Condition(tip, lambda u, x, s: u.dn() - f_x(x, s)),
    ]
    conditions += [Condition({"t": 0}, equal_to(f))] * (name == "t")
    return Case(Problem(space, diffusion, conditions, domain=tip & Box(space), exact=f))


def shape(rng: Generator) -> Case:
    """Poisson's equation around a hole with a flux or a value."""
    f, (a, b), radius = wave(rng, 2), rng.uniform(0.35, 0.65, 2), rng.uniform(0.1, 0.25)
    f_x, f_y, f_xx, f_yy = (derivative(f, *by) for by in ([0], [1], [0, 0], [1, 1]))
    space, hole = {"x": (0, 1), "y": (0, 1)}, Ball({"x": a, "y": b}, radius)
    flux = lambda u, x, y: u.dn() + ((x - a) * f_x(x, y) + (y - b) * f_y(x, y)) / radius
    conditions = [
        Condition(Box(space), equal_to(f)),
        Condition(hole, flux if rng.random() < 0.6 else equal_to(f)),
    ]
    residual = lambda u, x, y: u.laplacian("x", "y") - f_xx(x, y) - f_yy(x, y)
    return Case(Problem(space, residual, conditions, domain=Box(space) - hole, exact=f))


def _measured(rng: Generator, f: Callable[[Tensor], Tensor], end: float) -> Data:
    t = torch.from_numpy(rng.uniform(0, end, rng.integers(25, 200)))
    noise = rng.choice([0, 1e-3, 1e-2]) * float(f(t).std())
    values = f(t) + noise * torch.from_numpy(rng.normal(size=len(t)))
    return Data(t[:, None], values, noise=noise if rng.random() < 0.3 else None)


def inverse(rng: Generator) -> Case:
    """The coefficients of logistic growth or of a damped spring, from clean or noisy data."""
    a, b = rng.uniform(1, 3), rng.uniform(1.5, 3)
    if rng.random() < 0.5:
        f = lambda t: b / (1 + (10 * b - 1) * torch.exp(-a * t))
        residual = lambda u, t: u.d("t") - u.unknown("a") * u.value * (1 - u.value / u.unknown("b"))
        start = lambda u, t: u.value - 0.1
        truth = {"a": a, "b": b}
    else:
        f = lambda t: torch.exp(-a * t / 4) * torch.cos(b * t)
        residual = lambda u, t: u.d("t", "t") + u.unknown("a") * u.d("t") + u.unknown("b") * u.value
        start = lambda u, t: (u.value - 1, u.d("t") + a / 4)
        truth = {"a": a / 2, "b": b**2 + a**2 / 16}
    guesses = {name: value * 3 ** rng.uniform(-1, 1) for name, value in truth.items()}
    options: dict[str, Any] = {"unknowns": guesses, "data": _measured(rng, f, 4), "exact": f}
    return Case(Problem({"t": (0, 4)}, residual, [Condition({"t": 0}, start)], **options), truth)


def eigenvalue(rng: Generator) -> Case:
    """A state of a box or of a harmonic well, started near its energy."""
    k = int(rng.integers(4))
    if rng.random() < 0.5:
        end, stiffness = rng.uniform(0.5, 5), 0.0
        energy = ((k + 1) * math.pi / (2 * end)) ** 2
        gap = energy * (1 - (k / (k + 1)) ** 2)
        f = lambda x: torch.sin((k + 1) * math.pi * (x + end) / (2 * end)) / end**0.5
    else:
        end, stiffness, energy, gap = rng.uniform(6, 10), 1.0, 2.0 * k + 1, 2.0
        size = math.sqrt(2**k * math.factorial(k) * math.sqrt(math.pi))
        f = lambda x: torch.special.hermite_polynomial_h(x, k) * torch.exp(-(x**2) / 2) / size
    problem = Problem(
        {"x": (-end, end)},
        lambda u, x: u.d("x", "x") + (u.unknown("E") - stiffness * x**2) * u.value,
        [Condition("walls", lambda u, x: u.value), Mean(lambda u, x: u.value**2, 0.5 / end)],
        unknowns={"E": energy + gap * rng.uniform(-0.2, 0.2)},
        exact=f,
    )
    return Case(problem, {"E": energy}, either_sign=True)


def underdetermined(rng: Generator) -> Case:
    """A condition or a normalisation is missing."""
    form, zero = rng.integers(5), lambda u, x: u.value
    if form == 0:
        k = int(rng.integers(1, 3))
        unknowns = {"E": (k * math.pi) ** 2 * rng.uniform(0.8, 1.2)}
        residual = lambda u, x: u.d("x", "x") + u.unknown("E") * u.value
        options: dict[str, Any] = {"unknowns": unknowns, "exact": lambda x: (k * math.pi * x).sin()}
        problem = Problem({"x": (0, 1)}, residual, [Condition("walls", zero)], **options)
        return Case(problem, well_posed=False)
    f = wave(rng, 1 if form == 1 else 2)
    f_x, f_xx = derivative(f, 0), derivative(f, 0, 0)
    if form == 1:  # a flux at both ends
        flux = Condition("walls", lambda u, x: u.d("x") - f_x(x))
        problem = Problem({"x": (0, 1)}, lambda u, x: u.d("x", "x") - f_xx(x), [flux], exact=f)
        return Case(problem, well_posed=False)
    f_t, nu = derivative(f, 1), 10 ** rng.uniform(-1, 0)
    heat = lambda u, x, t: u.d("t") - f_t(x, t) - nu * (u.d("x", "x") - f_xx(x, t))
    faces: list[dict[str, float]] = [{"t": 0}, {"x": 0}, {"x": 1}]
    del faces[form - 2]
    problem = Problem(dict.fromkeys("xt", (0, 1)), heat, [Condition(faces, equal_to(f))], exact=f)
    return Case(problem, well_posed=False)


def misspecified(rng: Generator) -> Case:
    """The data tell only a product or a sum of unknowns, or they follow another law."""
    form, a, b = rng.integers(3), rng.uniform(0.6, 1.2), rng.uniform(1, 2)
    guesses = {"a": a * 2 ** rng.uniform(-1, 1), "b": b * 2 ** rng.uniform(-1, 1)}
    truth = {"a": a, "b": b}
    if form == 2:
        share = rng.uniform(0.1, 0.4)
        f = lambda t: (1 - share) * torch.exp(-2 * a * t) + share * torch.exp(-a * t / 3)
        rate = lambda u: 2 * u.unknown("a")
        del guesses["b"], truth["b"]
    else:
        combine = torch.add if form else torch.mul
        f = lambda t: torch.exp(-combine(t.new_tensor(a), b) * t)
        rate = lambda u: combine(u.unknown("a"), u.unknown("b"))
    residual = lambda u, t: u.d("t") + rate(u) * u.value
    start = Condition({"t": 0}, lambda u, t: u.value - 1)
    options: dict[str, Any] = {"unknowns": guesses, "data": _measured(rng, f, 3), "exact": f}
    return Case(Problem({"t": (0, 3)}, residual, [start], **options), truth, well_posed=False)


def density(rng: Generator) -> Case:
    """A stationary Fokker–Planck equation in a well, written without its normalisation."""
    depth, tilt, reach = rng.uniform(0, 1.5), rng.uniform(-0.3, 0.3), rng.uniform(2.6, 3.4)
    drift = lambda x: depth * x - x**3 + tilt
    exact = lambda x: torch.exp(depth * x**2 - x**4 / 2 + 2 * tilt * x)
    residual = lambda u, x: u.diff(drift(x) * u.value, "x") - u.d("x", "x") / 2
    ends = [Condition("walls", lambda u, x: u.value)]
    return Case(Problem({"x": (-reach, reach)}, residual, ends, exact=exact), {}, well_posed=False)


KINDS = {
    make.__name__: make
    for make in (
        *(plain, parameter, shape, inverse, eigenvalue, underdetermined, misspecified),
        density,
    )
}


def case(kind: str, seed: int, device: str = "cpu") -> Outcome:
    rng = np.random.default_rng([seed, 100 + list(KINDS).index(kind)])
    with listening() as said:
        problem, unknowns, well_posed, either_sign = KINDS[kind](rng)
        tolerance = None if problem.data else TOLERANCE
        solution = solve(problem, seed=seed, tolerance=tolerance, device=device, progress=False)
    x = problem.space.from_unit(torch.from_numpy(rng.random((4000, problem.space.d))))
    x = x[problem.contains(x)]
    found, truth = solution(x), solution.exact(x)
    if either_sign:
        found = found * (found @ truth).sign()
    assert solution.estimated_error is not None
    pairs = [
        (float((found - truth).square().mean().sqrt() / truth.std()), solution.estimated_error)
    ]
    # An eigenvalue has no noise, and is as good as its mode.
    for name, value in unknowns.items():
        claimed = solution.standard_errors[name] / value if problem.data else pairs[0][1]
        pairs.append((abs(solution.unknowns[name] / value - 1), claimed))
    error, claimed = max(
        pairs, key=lambda pair: (pair[0] > ROUNDING) * pair[0] / (pair[1] + 1e-300)
    )
    accurate = well_posed and max(error for error, _ in pairs) < ACCURATE
    return Outcome(error, claimed, coverage=1.0, accurate=accurate, warnings=said)
