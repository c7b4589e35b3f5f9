"""One part of the loss: the equation, a condition or a set of measurements."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from llhd._device.user_functions import on_its_device
from llhd.pinn.geometry.lattices import face_points, unit_lattice
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.problem.field import (
    CallPoints,
    DiffTrace,
    Field,
    InputRoles,
    Key,
    Source,
    joined,
    through_output,
)
from llhd.pinn.problem.mistakes import explained, require_real
from llhd.pinn.problem.spec import ProblemSpec
from llhd.space import Space

Count = TypeVar("Count", int, float)
#: The name of the term that starts a span of time where the one before has ended.
HANDOVER = "handover"


@dataclass(frozen=True, eq=False)
class Term:
    """A traced function that must vanish on points drawn from a face or a subdomain."""

    name: str
    function: Callable[..., Any]
    #: The derivatives that the network must supply, and the number of residuals at a point.
    keys: tuple[Key, ...]
    columns: int
    _: KW_ONLY
    weight: float = 1.0
    #: The derivatives that the function reads, each with its field.
    reads: frozenset[tuple[Key, int]] = frozenset()
    #: The inputs by which the function differentiates an expression.
    tracked: frozenset[int] = frozenset()
    #: The inputs whose second derivatives it reads as one Laplacian, and in no other way.
    summed: frozenset[int] = frozenset()
    #: The inputs that are held fixed, and the outward normal's components that are not zero.
    face: Mapping[int, float] = field(default_factory=dict)
    normal: Mapping[int, float] = field(default_factory=dict)
    #: Where its points lie, unless that is the whole box or a whole face.
    sampler: SubdomainSampler | None = None
    #: 2 on an interface, whose derivatives list all fields inside and then all outside.
    sides: int = 1
    #: The roles of the inputs, on a surface that moves with time or with a parameter.
    frame: InputRoles | None = None
    #: The factor on the highest derivatives, which is above 1 only during a continuation.
    viscosity: float = 1.0

    def sizes(self, rates: np.ndarray) -> list[float]:
        """The size of each derivative of a wave of height 1 with these frequencies, in radians per
        unit.
        """
        return [float(rates[list(key)].prod()) for key in self.keys]

    def drawn(self, n: int, d: int, dense: bool = True) -> int:
        """How many uniform points the term draws at each step, when the interior has n."""
        if self.sampler:
            return sum(self.sampler.counts(n))
        return face_points(n, d - len(self.face), dense)

    def rows(self, points: Count) -> Count | int:
        """The number of residuals in each column, for this many points."""
        return points

    def sample(self, space: Space, n: int) -> Tensor:
        """About n lattice points where the term holds, on the host."""
        if self.sampler is not None:
            pieces = len(self.sampler.pieces)
            return self.sampler.draw([math.ceil(n / pieces)] * pieces)
        x = space.from_unit(unit_lattice(n, space.d))
        for k, at in self.face.items():
            x[:, k] = at
        return x

    def evaluate(
        self, spec: ProblemSpec, jets: Tensor, x: Tensor, unknowns: Sequence[Tensor]
    ) -> Tensor:
        """The residuals ``(n, columns)`` from the network's derivatives ``(keys, n, fields)``."""
        d = spec.space.d
        fields = len(spec.fields)
        inputs = list(x[:, :d].T.clone(memory_format=torch.contiguous_format))
        sources = []
        for side in jets.split(fields, 2) if self.sides > 1 else [jets]:
            if spec.output:
                by_key = dict(zip(self.keys, side.unbind(0), strict=True))
                sources.append(through_output(spec.transform, by_key, inputs))
            else:
                # One `unbind` has one operation in the backward pass, and each `select` has three.
                columns = side.transpose(1, 2).flatten(0, 1).unbind(0)
                sources.append(partial(_column, self.keys, columns))
        source: Source = lambda key, field: sources[field // fields](key, field % fields)
        return self.apply(spec, source, inputs, unknowns, x[:, d:] if self.oriented else None)

    @property
    def oriented(self) -> bool:
        """Whether its points have their normals in further columns."""
        return self.sampler is not None and self.sampler.subdomain.oriented

    def apply(
        self,
        spec: ProblemSpec,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None = None,
    ) -> Tensor:
        """The residuals from the derivatives of u itself, and a sampler's further columns."""

        def known(key: Key, field: int) -> Tensor:
            if key not in self.keys:
                raise ValueError(f"{self.name} must ask for the same derivatives at every call")
            if self.viscosity != 1 and len(key) == len(self.keys[-1]):
                return self.viscosity * source(key, field)
            return source(key, field)

        return self.call(spec, known, inputs, unknowns, marks)[0]

    def call(
        self,
        spec: ProblemSpec,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None = None,
        laplacians: list[tuple[int, ...]] | None = None,
    ) -> tuple[Tensor, DiffTrace | None]:
        """The function's values ``(n, columns)``, and what it has asked ``u.diff`` for."""
        home = inputs[0].device

        def on(device: torch.device) -> tuple[Tensor, DiffTrace | None]:
            if device == home:
                return self._call(spec, source, inputs, unknowns, marks, laplacians)
            there: Source = lambda key, field: source(key, field).to(device)
            moved = [[x.to(device) for x in part] for part in (inputs, unknowns)]
            own_marks = None if marks is None else marks.to(device)
            return self._call(spec, there, moved[0], moved[1], own_marks, laplacians)

        values, trace = on_its_device(self.name, on, home)
        return values.to(inputs[0]), trace

    def _call(
        self,
        spec: ProblemSpec,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None,
        laplacians: list[tuple[int, ...]] | None,
    ) -> tuple[Tensor, DiffTrace | None]:
        named = dict(zip(spec.unknowns, unknowns, strict=True))
        names = spec.space.names
        normal = self.normal if marks is None else {k: marks[:, k] for k in self.normal}
        if self.frame is not None:
            normal = _unit_in_space(normal, self.frame)
        with explained(self.name), torch.enable_grad():
            leaves = {k: inputs[k].clone().requires_grad_() for k in self.tracked}
            trace = DiffTrace(leaves) if leaves else None
            given = [leaves[k].clone() if k in leaves else x for k, x in enumerate(inputs)]
            sides = []
            for side in range(self.sides):
                first = side * len(spec.fields)
                fields = {name: k for k, name in enumerate(spec.fields, first)}
                region = None if marks is None or self.sides == 1 else marks[:, len(names) + side]
                site = CallPoints(spec.geometry, inputs, normal, region, self.frame)
                sides.append(Field(source, names, fields, named, site, trace, laplacians))
            result = self.function(*sides, *given)
        return _columns(self.name, result, len(inputs[0])), trace


class EquationTerm(Term):
    """The equation, on the design's points."""

    def drawn(self, n: int, d: int, dense: bool = True) -> int:
        return n


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedTerm(Term):
    """A term with fixed points, which draws none."""

    points: Tensor

    def drawn(self, n: int, d: int, dense: bool = True) -> int:
        return 0


@dataclass(frozen=True, eq=False, kw_only=True)
class DataTerm(FixedTerm):
    """Measured ``values``, which the objective subtracts, and any given noise per column."""

    values: Tensor
    noise: tuple[float, ...] | None
    #: The field in each column. It is empty if an expression was measured.
    fields: tuple[str, ...] = ()

    @property
    def oriented(self) -> bool:
        return bool(self.normal)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanTerm(FixedTerm):
    """The function's mean must be ``value``. The last column of ``points`` is their weight."""

    value: float
    #: A second quadrature rule, with which the error estimate detects the first one's error.
    spare: Tensor
    #: The number of means, each over an equal share of the points: one for each parameter value.
    slices: int = 1

    def rows(self, points: Count) -> Count | int:
        return self.slices

    def evaluate(
        self, spec: ProblemSpec, jets: Tensor, x: Tensor, unknowns: Sequence[Tensor]
    ) -> Tensor:
        return super().evaluate(spec, jets, x, unknowns) - self.value


@dataclass(frozen=True, eq=False, kw_only=True)
class HandoverTerm(Term):
    """The network's own state at the start of a time slab must be ``target(points)``."""

    target: Callable[[Tensor], Tensor]

    def evaluate(
        self, spec: ProblemSpec, jets: Tensor, x: Tensor, unknowns: Sequence[Tensor]
    ) -> Tensor:
        return super().evaluate(replace(spec, output=None), jets, x, unknowns) - self.target(x)


def slices_of(term: Term) -> int:
    return term.slices if isinstance(term, MeanTerm) else 1


def _unit_in_space(normal: Mapping[int, Any], frame: InputRoles) -> dict[int, Any]:
    """Scale a normal to length 1 in space. Its time component is then minus the surface's speed."""
    length = (sum(part**2 for k, part in normal.items() if k in frame.space) + 1e-30) ** 0.5
    return {k: part / length for k, part in normal.items() if k in frame.space | frame.time}


def _column(keys: Sequence[Key], columns: Sequence[Tensor], key: Key, field: int) -> Tensor:
    return columns[keys.index(key) * len(columns) // len(keys) + field]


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
    return joined([part.reshape(n, -1) for part in parts], 1)
