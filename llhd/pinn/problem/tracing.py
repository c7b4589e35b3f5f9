"""Making a term of a user's function, and catching one that autograd cannot see through.

NumPy, SciPy and ``detach`` make a derivative count as zero, so training would solve another
equation. They are harmless on a quantity that nothing is differentiated by.
"""

from __future__ import annotations

import inspect
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.pinn.problem.field import InputRoles, Key, UntrackedError, closure, derivatives, gradient
from llhd.pinn.problem.mistakes import POINTWISE, REMEDY, OpaqueError, explained
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import (
    Term,
)

POINTS = 24
#: The forward Laplacian is used from this many inputs. In fewer it saves nothing.
FEWEST_SUMMED = 4
#: Relative steps for finite differences. Some pair suits any wavelength and precision.
STEPS = (1e-3, 1e-4, 1e-6, 1e-7)
#: Trial points, and a shuffled subset. A pointwise function gives the same values on both.
ALL = range(17)
SOME = (16, 3, 9, 13, 12, 5, 14, 7, 2, 11, 8, 15, 6)
#: From vectors ``(n,)`` to values ``(n, k)``, point by point.
Pointwise = Callable[[Sequence[Tensor]], Tensor]


@torch.inference_mode(False)
def make_term(
    spec: ProblemSpec,
    name: str,
    function: Callable[..., Any],
    normal: Mapping[int, float] | None = None,
    sides: int = 1,
    frame: InputRoles | None = None,
) -> Term:
    """Try ``function`` on made-up values, to learn its derivatives and check its shape."""
    call = f"({'u' if sides == 1 else 'inside, outside'}, {', '.join(spec.space.names)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function of {call}, not {function!r}")
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * sides, *spec.space.names)
    except TypeError:
        raise TypeError(f"{name} must take the arguments {call}, not {signature}") from None
    given = list(signature.parameters)[sides : spec.space.d + sides]
    if set(given) == set(spec.space.names) and tuple(given) != spec.space.names:
        raise ValueError(f"{name} takes its inputs in the order of the space: write {call}")

    term = Term(name, function, (), 0, normal=normal or {}, sides=sides, frame=frame)
    reads: list[tuple[Key, int]] = []
    laplacians: list[tuple[int, ...]] = []

    def attempt(rows: Sequence[int]) -> Tensor:
        ramp = (torch.tensor(rows, dtype=torch.float64, device=CPU) + 1) / 29

        def source(key: Key, field: int) -> Tensor:
            reads.append((key, field))
            return ramp * (1 + field + len(key) ** 2 / 7 + sum(key) / 3)

        axes = enumerate(spec.ranges)
        inputs = [axis.from_unit(ramp * (1 + k * 0.618) % 1) for k, axis in axes]
        unknowns = [torch.full_like(ramp, value) for value in spec.unknowns.values()]
        spec.transform(ramp[:, None].expand(len(rows), len(spec.fields)), inputs)
        return term.call(spec, source, inputs, unknowns, None, laplacians)[0].detach()

    while True:
        try:
            few, more = attempt(SOME), attempt(ALL)
            break
        except UntrackedError as error:  # the other inputs stay constants, which NumPy may read
            term = replace(term, tracked=term.tracked | set(error.args))
    if few.shape[1] != more.shape[1]:
        raise ValueError(f"{name} has the wrong shape (n, n); do not mix shapes (n,) and (n, 1)")
    if not torch.allclose(few, more[list(SOME)], rtol=1e-4, atol=1e-9, equal_nan=True):
        raise ValueError(f"{name} {POINTWISE}")
    keys = closure(key for key, _ in reads)
    term = replace(term, keys=keys, columns=few.shape[1], reads=frozenset(reads))
    if not term.tracked and len(keys[-1]) == 2:
        term = replace(term, summed=_summed(reads, laplacians))
    check_term(spec, term)
    if term.tracked:
        check_diff(spec, term)
    return term


def _summed(
    reads: Sequence[tuple[Key, int]], laplacians: Sequence[tuple[int, ...]]
) -> frozenset[int]:
    """The inputs of the one Laplacian that accounts for every read of its second derivatives."""
    inputs = frozenset(laplacians[0] if len(set(laplacians)) == 1 else ())
    counts = Counter(key for key, _ in reads)
    is_whole = all(counts[k, k] == len(laplacians) for k in inputs)
    return inputs if is_whole and len(inputs) >= FEWEST_SUMMED else frozenset()


@torch.inference_mode(False)
@torch.enable_grad()
def check_term(spec: ProblemSpec, term: Term) -> None:
    """Check that autograd sees the term's dependence on u, its derivatives and the unknowns."""
    rng = np.random.default_rng(0)
    inputs = _inputs(spec, rng, CPU)
    names = tuple(spec.fields) * term.sides
    jets = [(key, field) for key in term.keys for field in range(len(names))]
    sizes = [1.0] * len(jets) + [value or 1.0 for value in spec.unknowns.values()]
    values = [size * inputs[0].new_tensor(rng.uniform(0.1, 0.9, POINTS)) for size in sizes]

    def residual(values: Sequence[Tensor]) -> Tensor:
        source = lambda key, field: values[jets.index((key, field))]
        unknowns = [value.clone() for value in values[len(jets) :]]
        return term.apply(spec, source, [x.clone() for x in inputs], unknowns)

    labels = [_label(spec, names[field], key) for key, field in jets]
    for k, label in enumerate([*labels, *spec.unknowns]):
        if _is_blind(residual, values, k, abs(sizes[k]), range(len(values))):
            raise OpaqueError(f"autograd cannot see how {term.name} depends on {label}; {REMEDY}")


@torch.inference_mode(False)
@torch.enable_grad()
def check_output(spec: ProblemSpec, terms: Sequence[Term]) -> None:
    rng = np.random.default_rng(0)
    d = spec.space.d
    values = _inputs(spec, rng, CPU)
    values += [values[0].new_tensor(rng.uniform(0.1, 0.9, POINTS)) for _ in spec.fields]
    output: Pointwise = lambda v: spec.transform(torch.stack(list(v[d:]), 1), v[:d])
    every, some = (output([value[list(rows)] for value in values]) for rows in (ALL, SOME))
    if not torch.allclose(every[list(SOME)], some, rtol=1e-4, atol=1e-9, equal_nan=True):
        raise ValueError(f"output {POINTWISE}")
    for k in range(d, len(values)):
        if _is_blind(output, values, k, 1.0, [k]):
            raise OpaqueError(f"autograd cannot see how output depends on the network; {REMEDY}")
    _check_derivatives(spec, terms, output, values, "output")


@torch.inference_mode(False)
def check_diff(spec: ProblemSpec, term: Term) -> None:
    """Check each ``u.diff`` against finite differences, for exponential trial fields."""
    inputs = _inputs(spec, np.random.default_rng(0), CPU)
    axes = spec.ranges
    unknowns = [torch.full_like(inputs[0], value) for value in spec.unknowns.values()]

    def results(x: Sequence[Tensor]) -> list[tuple[Tensor, int, Tensor]]:
        exponent = sum(axis.to_unit(column) for axis, column in zip(axes, x, strict=True))

        def source(key: Key, field: int) -> Tensor:
            growth = 1 / (len(axes) + field)
            rates = math.prod(growth / (axes[k].high - axes[k].low) for k in key)
            return rates * torch.exp(growth * torch.as_tensor(exponent)) / 3

        trace = term.call(spec, source, [column.clone() for column in x], unknowns)[1]
        found = trace.results if trace else []
        return [(expression.cpu(), k, claimed.cpu()) for expression, k, claimed in found]

    for number, (_, k, claimed) in enumerate(results(inputs)):
        expression: Pointwise = lambda x, number=number: results(x)[number][0][:, None]  # type: ignore[misc]
        if _disagrees(expression, inputs, k, axes[k].high - axes[k].low, claimed[:, None]):
            raise OpaqueError(
                f"autograd cannot see how an expression that {term.name} gives to diff depends "
                f"on {spec.space.names[k]}; {REMEDY}"
            )


def check_network(
    spec: ProblemSpec,
    terms: Sequence[Term],
    network: Callable[[Tensor], Tensor],
    device: torch.device,
    dtype: torch.dtype,
) -> None:
    values = _inputs(spec, np.random.default_rng(0), device)
    with explained("the network"):
        function: Pointwise = lambda v: network(torch.stack(list(v), 1).to(dtype))
        _check_derivatives(spec, terms, function, values, "the network")


def _check_derivatives(
    spec: ProblemSpec,
    terms: Sequence[Term],
    function: Pointwise,
    values: Sequence[Tensor],
    name: str,
) -> None:
    """Check each derivative that a term reads against finite differences of the next lower one."""
    keys = {key for term in terms for key in term.keys if key}
    for key in sorted(keys, key=lambda key: (len(key), key)):

        def below(values: Sequence[Tensor], key: Key = key) -> Tensor:
            source = derivatives(function(values), values)
            return torch.stack([source(key[:-1], k) for k in range(len(spec.fields))], 1)

        axis = spec.ranges[key[-1]]
        if _is_blind(below, values, key[-1], axis.high - axis.low, key):
            label = _label(spec, name, key)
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
    partials = [gradient(column, [leaves[k]])[0] for column in followed(leaves).unbind(1)]
    return _disagrees(followed, values, k, size, torch.stack(partials, 1))


def _disagrees(
    function: Pointwise, values: Sequence[Tensor], k: int, size: float, claimed: Tensor
) -> bool:
    """Whether finite differences in variable k converge to something other than ``claimed``."""

    def at(step: float) -> tuple[Tensor, Tensor]:
        moved = [value.clone() for value in values]
        moved[k] += step * size
        return function(moved).detach(), moved[k].detach()

    estimates = []
    for step in STEPS:
        ahead, high = at(step)
        behind, low = at(-step)
        change = ahead - behind
        rounding = 1e4 * torch.finfo(ahead.dtype).eps * ahead.abs()
        estimates.append((change / (high - low)[:, None]).where(change.abs() > rounding, torch.nan))
    partials = torch.stack(estimates)
    steady = ((partials[1:] - partials[:-1]).abs() < 1e-4 * partials[1:].abs()).any(0)
    confirmed = ((partials - claimed).abs() < 1e-2 * partials.abs()).any(0)
    # One point may lie on a kink.
    return int((steady & ~confirmed & claimed.isfinite()).any(1).sum()) > 1


def _inputs(spec: ProblemSpec, rng: np.random.Generator, device: torch.device) -> list[Tensor]:
    levels = np.linspace(0.02, 0.98, POINTS)
    return [
        axis.from_unit(torch.from_numpy(rng.permutation(levels)).to(device)) for axis in spec.ranges
    ]


def _label(spec: ProblemSpec, name: str, key: Key) -> str:
    inputs = ", ".join(spec.space.names[k] for k in key)
    return f"the derivative of {name} by {inputs}" if key else name
