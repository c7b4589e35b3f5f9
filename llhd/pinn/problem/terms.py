"""One part of the loss: the equation, a condition or a set of measurements."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from llhd._checks import CPU, raise_if_out_of_memory
from llhd.pinn.geometry.lattices import face_points, unit_lattice
from llhd.pinn.geometry.sampling import Locus
from llhd.pinn.problem.field import (
    Field,
    Frame,
    Key,
    Site,
    Source,
    Trail,
    through_output,
)
from llhd.pinn.problem.mistakes import explained, require_real
from llhd.pinn.problem.spec import ProblemSpec
from llhd.space import Space

T = TypeVar("T")
#: The name of the term that starts a span of time where the one before has ended.
HANDOVER = "handover"


class Term(NamedTuple):
    name: str
    function: Callable[..., Any]
    #: The derivatives that the network must supply.
    keys: tuple[Key, ...]
    columns: int
    weight: float = 1.0
    #: The inputs that are held fixed, by position.
    face: Mapping[int, float] = {}
    #: For measurements: where, and what is subtracted from the function.
    points: Tensor | None = None
    values: Tensor | None = None
    #: Their noise's standard deviation per column, if it is given.
    noise: tuple[float, ...] | None = None
    #: The derivatives that the function reads, each with its field.
    reads: frozenset[tuple[Key, int]] = frozenset()
    #: The inputs by which the function differentiates an expression.
    tracked: frozenset[int] = frozenset()
    #: The outward normal's components that are not zero.
    normal: Mapping[int, float] = {}
    #: From points to what is subtracted from the function, which then sees no ``output``.
    target: Callable[[Tensor], Tensor] | None = None
    #: Where its points lie, unless that is the whole box or a whole face.
    locus: Locus | None = None
    #: 2 on an interface, whose derivatives list all fields inside and then all outside.
    sides: int = 1
    #: The value that the function's mean must have. The last column of ``points`` is their weight.
    mean: float | None = None
    #: Another rule for that mean, with which a verdict sees the first one's error.
    spare: Tensor | None = None
    #: The number of means, each over an equal share of the points: one for each parameter value.
    slices: int = 1
    #: Only on a surface that moves with time or with a parameter.
    frame: Frame | None = None

    def sizes(self, rates: np.ndarray) -> list[float]:
        """Of each derivative, for a wave of height 1 with these radians per unit of each input."""
        return [float(rates[list(key)].prod()) for key in self.keys]

    def drawn(self, n: int, d: int, dense: bool = True) -> int:
        """The points drawn at each step beside n in the domain, without the concentrated ones."""
        if self.points is not None:
            return 0
        if self.name == "residual":
            return n
        return (
            sum(self.locus.counts(n)) if self.locus else face_points(n, d - len(self.face), dense)
        )

    def sample(self, space: Space, n: int) -> Tensor:
        """About n lattice points of its own, on the host."""
        if self.locus is not None:
            sheets = len(self.locus.sheets)
            return self.locus.draw([math.ceil(n / sheets)] * sheets)
        x = space.from_unit(unit_lattice(n, space.d))
        for k, at in self.face.items():
            x[:, k] = at
        return x

    def evaluate(
        self, spec: ProblemSpec, jets: Tensor, x: Tensor, unknowns: Sequence[Tensor]
    ) -> Tensor:
        """The residuals ``(n, columns)`` from the network's derivatives ``(keys, n, fields)``."""
        d, fields = spec.space.d, len(spec.fields)
        inputs = list(x[:, :d].T.clone(memory_format=torch.contiguous_format))
        sources = []
        for side in jets.split(fields, 2) if self.sides > 1 else [jets]:
            by_key = dict(zip(self.keys, side.unbind(0), strict=True))
            if spec.output and self.target is None:
                sources.append(through_output(spec.transform, by_key, inputs))
            else:
                sources.append(partial(_column, by_key))
        source: Source = lambda key, field: sources[field // fields](key, field % fields)
        marks = x[:, d:] if self.locus is not None and self.locus.selector.oriented else None
        residuals = self.apply(spec, source, inputs, unknowns, marks)
        if self.target is not None:
            return residuals - self.target(x)
        return residuals if self.mean is None else residuals - self.mean

    def apply(
        self,
        spec: ProblemSpec,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None = None,
    ) -> Tensor:
        """The residuals from the derivatives of u itself, and a locus's further columns."""

        def known(key: Key, field: int) -> Tensor:
            if key not in self.keys:
                raise ValueError(f"{self.name} must ask for the same derivatives at every call")
            return source(key, field)

        return self.call(spec, known, inputs, unknowns, marks)[0]

    def call(
        self,
        spec: ProblemSpec,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None = None,
    ) -> tuple[Tensor, Trail | None]:
        named, names = dict(zip(spec.unknowns, unknowns, strict=True)), spec.space.names
        normal = self.normal if marks is None else {k: marks[:, k] for k in self.normal}
        if self.frame is not None:
            normal = _unit_in_space(normal, self.frame)
        with explained(self.name), torch.enable_grad():
            leaves = {k: inputs[k].clone().requires_grad_() for k in self.tracked}
            trail = Trail(leaves) if leaves else None
            given = [leaves[k].clone() if k in leaves else x for k, x in enumerate(inputs)]
            sides = []
            for side in range(self.sides):
                first = side * len(spec.fields)
                fields = {field: k for k, field in enumerate(spec.fields, first)}
                region = (
                    marks[:, len(names) + side] if marks is not None and self.sides > 1 else None
                )
                site = Site(spec.geometry, inputs, normal, region, self.frame)
                sides.append(Field(source, names, fields, named, site, trail))
            result = self.function(*sides, *given)
        return _columns(self.name, result, len(inputs[0])).to(inputs[0].dtype), trail


def _unit_in_space(normal: Mapping[int, Any], frame: Frame) -> dict[int, Any]:
    """Of length 1 in space. Along time it is then minus the speed at which the surface moves."""
    length = (sum(part**2 for k, part in normal.items() if k in frame.space) + 1e-30) ** 0.5
    return {k: part / length for k, part in normal.items() if k in frame.space | frame.time}


def _column(by_key: Mapping[Key, Tensor], key: Key, field: int) -> Tensor:
    return by_key[key][:, field]


def on_some_device(trial: Callable[[torch.device], T]) -> T:
    """Try the user's functions on the CPU, or else on the GPU, where their constants may live."""
    try:
        return trial(CPU)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        if not torch.cuda.is_available():
            raise
        return trial(torch.device("cuda"))


def _columns(name: str, result: Any, n: int) -> Tensor:
    """What a term returned, as ``(n, columns)``."""
    parts = result if isinstance(result, (tuple, list)) and result else [result]
    for part in parts:
        if not isinstance(part, Tensor):
            raise TypeError(f"{name} must return real tensors, not {type(part).__name__}")
        require_real(part, name)
        if part.ndim not in (1, 2) or len(part) != n or not part.numel():
            raise ValueError(
                f"{name} has the wrong shape {tuple(part.shape)} for {n} points; "
                "return (n,), (n, k) or a tuple of (n,), and treat each point by itself"
            )
    return torch.cat([part.reshape(n, -1) for part in parts], 1)
