"""The problem of the other inputs, when some parameters are held at given values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from llhd._common.checks import is_finite_number
from llhd.pinn.geometry.shapes import Shape, sliced
from llhd.pinn.problem.conditions import Condition, Mean
from llhd.pinn.problem.problem import Problem, parameter_names, unchecked
from llhd.space import Space


@dataclass(frozen=True)
class HeldFunction:
    """A function of all inputs, called with the free ones. Other arguments come before those."""

    function: Callable[..., Any]
    #: For each input its value, or None if it is free.
    values: tuple[float | None, ...]

    def __call__(self, *arguments: Any) -> Any:
        first = len(arguments) - self.values.count(None)
        free = iter(arguments[first:])
        like = arguments[-1]
        inputs = [next(free) if at is None else torch.full_like(like, at) for at in self.values]
        return self.function(*arguments[:first], *inputs)


def held_values(problem: Problem, given: Mapping[str, Any]) -> dict[str, float]:
    """Check the values given to ``at()``, and return them as floats within their ranges."""
    space = problem.space
    parameters = parameter_names(problem)
    if not given or not set(given) <= set(parameters) or len(given) == space.d:
        known = f"some of {', '.join(parameters)}" if parameters else "parameters, and it has none"
        remedy = "" if problem.terms or parameters else "; load the file with its problem"
        raise ValueError(
            f"at() takes values for {known}, and leaves at least one input free, not for "
            f"{', '.join(given) or 'nothing'}{remedy}. For any other slice, call the solution"
        )
    values = {}
    for name, value in given.items():
        axis = space.axes[space.names.index(name)]
        number = value.item() if getattr(value, "shape", None) in ((), (1,)) else value
        if not is_finite_number(number):
            raise TypeError(f"{name} must be one finite number, not {value!r}")
        rounding = 1e-7 * abs(number)
        if not axis.low - rounding <= number <= axis.high + rounding:
            raise ValueError(
                f"{name} = {number:g} is outside the family's range [{axis.low:g}, {axis.high:g}]; "
                "solve it over a wider one"
            )
        values[name] = min(max(float(number), axis.low), axis.high)
    return values


def held_problem(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with these parameters held. Its data are dropped, as they span many members."""
    names = problem.space.names
    axes = zip(names, problem.space.axes, strict=True)
    free = {name: axis for name, axis in axes if name not in values}
    by_input = tuple(map(values.get, names))
    held = lambda function: function and HeldFunction(function, by_input)
    shape = cache(lambda whole: sliced(whole, values, next(iter(free))))

    def place(where: Any) -> Any:
        if isinstance(where, (list, tuple)):
            return list(map(place, where))
        return shape(where) if isinstance(where, Shape) else where

    def held_condition(condition: Any) -> Any:
        if isinstance(condition, Mean):
            return replace(condition, expression=held(condition.expression))
        if isinstance(condition, Condition):
            condition = replace(condition, where=place(condition.where))
        return replace(condition, residual=held(condition.residual), part=held(condition.part))

    depends = {
        field: tuple(name for name in inputs if name in free)
        for field, inputs in problem.depends.items()
    }
    return unchecked(
        problem,
        space=Space.of(free),
        residual=held(problem.residual),
        conditions=tuple(map(held_condition, problem.conditions)),
        domain=place(problem.domain),
        regions={name: shape(region) for name, region in problem.regions.items()},
        depends=depends,
        periodic=tuple(name for name in problem.periodic if name in free),
        parameters=tuple(name for name in problem.parameters if name in free),
        data=(),
        output=held(problem.output),
        exact=held(problem.exact),
    )
