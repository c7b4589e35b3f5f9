"""The distributions of a model's inputs, as a map from the unit cube to the model's points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from llhd._statistics.priors import UNBOUNDED, as_prior, is_constant, limits_of
from llhd.space import Axis, Choice, Fixed


class InputMap:
    """Each input follows its given law, or else its axis. A category is its place on the axis."""

    def __init__(
        self,
        axes: Mapping[str, Axis | None],
        laws: Mapping[str, Any],
        device: torch.device,
        truncate: bool = False,
    ) -> None:
        """With ``truncate``, a law is cut off at the bounds of its axis."""
        for name in laws.keys() - axes.keys():
            raise ValueError(f"inputs names {name!r}; choose from {', '.join(axes)}")
        self._columns: list[Callable[[Tensor], Tensor] | float] = [
            _column(name, axis, laws.get(name, axis), device, truncate)
            for name, axis in axes.items()
        ]
        #: The number of inputs that vary.
        self.d = sum(map(callable, self._columns))
        if not self.d:
            raise ValueError("every input is held at one value; give one a distribution or a range")

    def __call__(self, cube: Tensor) -> Tensor:
        """From places ``(d, q)`` in the open unit cube to points ``(q, inputs)``."""
        places = iter(cube)
        points = cube.new_empty(len(self._columns), cube.shape[1])
        for row, column in zip(points, self._columns, strict=True):
            row[:] = column(next(places)) if callable(column) else column
        return points.T


def _column(
    name: str, axis: Axis | None, law: Any, device: torch.device, truncate: bool
) -> Callable[[Tensor], Tensor] | float:
    law = law.low if isinstance(law, Fixed) else law
    if not isinstance(axis, Choice):
        if isinstance(law, str):
            raise ValueError(f"input {name} takes numbers, not {law!r}")
        if is_constant(law):
            return float(law)
        limits = limits_of(axis) if truncate and axis is not None else UNBOUNDED
        prior = as_prior(law, name, limits, "distribution").refined()
        if not isinstance(prior.axis, Choice):
            return prior.quantile
        if not prior.axis.numeric:
            raise ValueError(f"input {name} takes numbers, not {prior.axis.values[0]!r}")
        return prior.axis.from_unit
    given = [law] if is_constant(law) else getattr(law, "values", law)
    if not isinstance(given, list | tuple) or not given or not set(given) <= set(axis.values):
        raise ValueError(
            f"input {name} takes the categories {', '.join(map(str, axis.values))}; give one of "
            "them, or a list"
        )
    places = [float(axis.values.index(value)) for value in given]
    if is_constant(law):
        return places[0]
    table = torch.tensor(places, dtype=torch.float64, device=device)
    return lambda u: table[(u * len(places)).long().clamp(max=len(places) - 1)]
