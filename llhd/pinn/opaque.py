"""Catching a user's function that autograd cannot see through, by finite differences.

NumPy, SciPy and ``detach`` make a derivative count as zero, so training would solve another
equation. They are harmless on a quantity that nothing is differentiated by.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.field import Key, derivatives, gradient

if TYPE_CHECKING:
    from llhd.pinn.problem import Problem
    from llhd.pinn.terms import Term

POINTS = 24
#: Relative steps. Some pair of them suits a function of any wavelength or precision.
STEPS = (1e-3, 1e-4, 1e-6, 1e-7)
REMEDY = (
    "write it with torch functions, without NumPy, SciPy, math or detach(). A table that is not "
    "differentiated may stay, as torch.as_tensor(table(x.cpu().numpy()), device=x.device); "
    "give tabulated initial or boundary values as a Condition"
)
POINTWISE = (
    "must treat each point by itself: no sums, means, integrals, sorting or random draws. For a "
    "mean over the domain use Mean; for a running integral add a field whose derivative is the "
    "integrand"
)
#: Made-up points, and some of them in another order, on which a function must give the same.
ALL, SOME = range(17), (16, 3, 9, 13, 12, 5, 14, 7, 2, 11, 8, 15, 6)
#: How torch's errors read when a tensor is taken for an array or a number.
_LEFT_TORCH = re.compile(r"numpy|ndarray|one element tensor|converted to Scalar", re.IGNORECASE)
#: Other mistakes, by how Python and torch report them.
_MISTAKES = {
    "Boolean value of Tensor": "branches on a tensor of many points; in place of if, max or min, "
    "write torch.where(x > 0, a, b), torch.maximum or clamp",
    "'Field' object is not callable": "calls u, but must treat each point by itself; write "
    "u.value. A delay or a value elsewhere cannot be expressed",
    r"\bField\b(?!' object has no attribute)": "takes u for a tensor; write u.value",
    "does not require grad|not have been used in the graph": "differentiates by autograd; write "
    "u.d('x'), or u.diff(expression, 'x')",
}

#: From vectors ``(n,)`` to values ``(n, k)``, point by point.
Pointwise = Callable[[Sequence[Tensor]], Tensor]


class OpaqueError(TypeError, ValueError):
    """A function whose derivatives autograd cannot give."""


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Replace torch's advice to detach, which would hide the fault, with ours."""
    try:
        yield
    except OpaqueError:
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        for pattern, cause in _MISTAKES.items():
            if type(error) in (RuntimeError, TypeError) and re.search(pattern, str(error)):
                raise type(error)(f"{name} {cause}") from error
        if not _LEFT_TORCH.search(str(error)):
            raise
        raise OpaqueError(f"{name} takes a tensor out of torch; {REMEDY}") from error


def require_real(values: Tensor, name: str) -> None:
    if values.is_complex():
        raise TypeError(
            f"{name} is complex; use two real fields, as in fields=('re', 'im'), "
            "and return the real and imaginary parts as a tuple"
        )


@torch.inference_mode(False)
@torch.enable_grad()
def check_term(problem: Problem, term: Term, device: torch.device) -> None:
    """A term is differentiated by u, its derivatives and the unknowns, but not by the inputs."""
    rng = np.random.default_rng(0)
    inputs = _inputs(problem, rng, device)
    names = tuple(problem.fields) * term.sides
    jets = [(key, field) for key in term.keys for field in range(len(names))]
    sizes = [1.0] * len(jets) + [value or 1.0 for value in problem.unknowns.values()]
    values = [size * inputs[0].new_tensor(rng.uniform(0.1, 0.9, POINTS)) for size in sizes]

    def residual(values: Sequence[Tensor]) -> Tensor:
        source = lambda key, field: values[jets.index((key, field))]
        unknowns = [value.clone() for value in values[len(jets) :]]
        return term.apply(problem, source, [x.clone() for x in inputs], unknowns)

    labels = [_label(problem, names[field], key) for key, field in jets]
    for k, label in enumerate([*labels, *problem.unknowns]):
        if _is_blind(residual, values, k, abs(sizes[k]), range(len(values))):
            raise OpaqueError(f"autograd cannot see how {term.name} depends on {label}; {REMEDY}")


@torch.inference_mode(False)
@torch.enable_grad()
def check_output(problem: Problem, device: torch.device) -> None:
    rng, d = np.random.default_rng(0), problem.space.d
    values = _inputs(problem, rng, device)
    values += [values[0].new_tensor(rng.uniform(0.1, 0.9, POINTS)) for _ in problem.fields]
    output: Pointwise = lambda v: problem.transform(torch.stack(list(v[d:]), 1), v[:d])
    every, some = (output([value[list(rows)] for value in values]) for rows in (ALL, SOME))
    if not torch.allclose(every[list(SOME)], some, rtol=1e-4, atol=1e-9, equal_nan=True):
        raise ValueError(f"output {POINTWISE}")
    for k in range(d, len(values)):
        if _is_blind(output, values, k, 1.0, [k]):
            raise OpaqueError(f"autograd cannot see how output depends on the network; {REMEDY}")
    _check_derivatives(problem, output, values, "output")


@torch.inference_mode(False)
def check_diff(problem: Problem, term: Term, device: torch.device) -> None:
    """Each ``u.diff`` against differences of its expression, for made-up exponential fields."""
    inputs, axes = _inputs(problem, np.random.default_rng(0), device), problem.space.axes
    unknowns = [torch.full_like(inputs[0], value) for value in problem.unknowns.values()]

    def results(x: Sequence[Tensor]) -> list[tuple[Tensor, int, Tensor]]:
        exponent = sum(axis.to_unit(column) for axis, column in zip(axes, x, strict=True))

        def source(key: Key, field: int) -> Tensor:
            growth = 1 / (len(axes) + field)
            rates = math.prod(growth / (axes[k].high - axes[k].low) for k in key)
            return rates * torch.exp(growth * torch.as_tensor(exponent)) / 3

        trail = term.call(problem, source, [column.clone() for column in x], unknowns)[1]
        return trail.results if trail else []

    for number, (_, k, claimed) in enumerate(results(inputs)):
        expression: Pointwise = lambda x, number=number: results(x)[number][0][:, None]  # type: ignore[misc]
        if _disagrees(expression, inputs, k, axes[k].high - axes[k].low, claimed[:, None]):
            raise OpaqueError(
                f"autograd cannot see how an expression that {term.name} gives to diff depends "
                f"on {problem.space.names[k]}; {REMEDY}"
            )


def check_network(
    problem: Problem, network: Callable[[Tensor], Tensor], device: torch.device, dtype: torch.dtype
) -> None:
    values = _inputs(problem, np.random.default_rng(0), device)
    with explained("the network"):
        function: Pointwise = lambda v: network(torch.stack(list(v), 1).to(dtype))
        _check_derivatives(problem, function, values, "the network")


def _check_derivatives(
    problem: Problem, function: Pointwise, values: Sequence[Tensor], name: str
) -> None:
    """Each derivative that a term asks for, against differences of the one below it."""
    keys = {key for term in problem.terms for key in term.keys if key}
    for key in sorted(keys, key=lambda key: (len(key), key)):

        def below(values: Sequence[Tensor], key: Key = key) -> Tensor:
            source = derivatives(function(values), values)
            return torch.stack([source(key[:-1], k) for k in range(len(problem.fields))], 1)

        axis = problem.space.axes[key[-1]]
        if _is_blind(below, values, key[-1], axis.high - axis.low, key):
            label = _label(problem, name, key)
            raise OpaqueError(f"autograd cannot see {label}, which the problem needs; {REMEDY}")


def _is_blind(
    function: Pointwise, values: Sequence[Tensor], k: int, size: float, tracked: Sequence[int]
) -> bool:
    """Whether autograd misses the dependence on variable k."""

    def followed(values: Sequence[Tensor]) -> Tensor:
        for j in tracked:
            values[j].requires_grad_()
        return function(values)

    leaves = [value.clone() for value in values]
    slopes = [gradient(column, [leaves[k]])[0] for column in followed(leaves).unbind(1)]
    return _disagrees(followed, values, k, size, torch.stack(slopes, 1))


def _disagrees(
    function: Pointwise, values: Sequence[Tensor], k: int, size: float, claimed: Tensor
) -> bool:
    """Whether differences by variable k agree with each other, and ``claimed`` with none."""

    def at(step: float) -> tuple[Tensor, Tensor]:
        moved = [value.clone() for value in values]
        moved[k] += step * size
        return function(moved).detach(), moved[k].detach()

    estimates = []
    for step in STEPS:
        (ahead, high), (behind, low) = at(step), at(-step)
        change, rounding = ahead - behind, 1e4 * torch.finfo(ahead.dtype).eps * ahead.abs()
        estimates.append((change / (high - low)[:, None]).where(change.abs() > rounding, torch.nan))
    slopes = torch.stack(estimates)
    steady = ((slopes[1:] - slopes[:-1]).abs() < 1e-4 * slopes[1:].abs()).any(0)
    confirmed = ((slopes - claimed).abs() < 1e-2 * slopes.abs()).any(0)
    # One point may lie on a kink.
    return int((steady & ~confirmed & claimed.isfinite()).any(1).sum()) > 1


def _inputs(problem: Problem, rng: np.random.Generator, device: torch.device) -> list[Tensor]:
    levels = np.linspace(0.02, 0.98, POINTS)
    return [
        axis.from_unit(torch.from_numpy(rng.permutation(levels)).to(device))
        for axis in problem.space.axes
    ]


def _label(problem: Problem, name: str, key: Key) -> str:
    inputs = ", ".join(problem.space.names[k] for k in key)
    return f"the derivative of {name} by {inputs}" if key else name
