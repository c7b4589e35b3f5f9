"""One part of the loss: the equation, a condition or a set of measurements."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from llhd._checks import CPU, raise_if_out_of_memory
from llhd.pinn.field import (
    Field,
    Frame,
    Key,
    Site,
    Source,
    Trail,
    UntrackedError,
    closure,
    through_output,
)
from llhd.pinn.lattices import face_points, unit_lattice
from llhd.pinn.locus import Locus
from llhd.pinn.opaque import ALL, POINTWISE, SOME, check_diff, check_term, explained, require_real
from llhd.space import Space

if TYPE_CHECKING:
    from llhd.pinn.problem import Problem

T = TypeVar("T")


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
        self, problem: Problem, jets: Tensor, x: Tensor, unknowns: Sequence[Tensor]
    ) -> Tensor:
        """The residuals ``(n, columns)`` from the network's derivatives ``(keys, n, fields)``."""
        d, fields = problem.space.d, len(problem.fields)
        inputs = list(x[:, :d].T.clone(memory_format=torch.contiguous_format))
        sources = []
        for side in jets.split(fields, 2) if self.sides > 1 else [jets]:
            by_key = dict(zip(self.keys, side.unbind(0), strict=True))
            if problem.output and self.target is None:
                sources.append(through_output(problem.transform, by_key, inputs))
            else:
                sources.append(partial(_column, by_key))
        source: Source = lambda key, field: sources[field // fields](key, field % fields)
        marks = x[:, d:] if self.locus is not None and self.locus.selector.oriented else None
        residuals = self.apply(problem, source, inputs, unknowns, marks)
        if self.target is not None:
            return residuals - self.target(x)
        return residuals if self.mean is None else residuals - self.mean

    def apply(
        self,
        problem: Problem,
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

        return self.call(problem, known, inputs, unknowns, marks)[0]

    def call(
        self,
        problem: Problem,
        source: Source,
        inputs: Sequence[Tensor],
        unknowns: Sequence[Tensor],
        marks: Tensor | None = None,
    ) -> tuple[Tensor, Trail | None]:
        named, names = dict(zip(problem.unknowns, unknowns, strict=True)), problem.space.names
        normal = self.normal if marks is None else {k: marks[:, k] for k in self.normal}
        if self.frame is not None:
            normal = _unit_in_space(normal, self.frame)
        with explained(self.name), torch.enable_grad():
            leaves = {k: inputs[k].clone().requires_grad_() for k in self.tracked}
            trail = Trail(leaves) if leaves else None
            given = [leaves[k].clone() if k in leaves else x for k, x in enumerate(inputs)]
            sides = []
            for side in range(self.sides):
                first = side * len(problem.fields)
                fields = {field: k for k, field in enumerate(problem.fields, first)}
                region = (
                    marks[:, len(names) + side] if marks is not None and self.sides > 1 else None
                )
                site = Site(problem.geometry, inputs, normal, region, self.frame)
                sides.append(Field(source, names, fields, named, site, trail))
            result = self.function(*sides, *given)
        return _columns(self.name, result, len(inputs[0])).to(inputs[0].dtype), trail


def _unit_in_space(normal: Mapping[int, Any], frame: Frame) -> dict[int, Any]:
    """Of length 1 in space. Along time it is then minus the speed at which the surface moves."""
    length = (sum(part**2 for k, part in normal.items() if k in frame.space) + 1e-30) ** 0.5
    return {k: part / length for k, part in normal.items() if k in frame.space | frame.time}


def _column(by_key: Mapping[Key, Tensor], key: Key, field: int) -> Tensor:
    return by_key[key][:, field]


@torch.inference_mode(False)
def make_term(
    problem: Problem,
    name: str,
    function: Callable[..., Any],
    normal: Mapping[int, float] | None = None,
    sides: int = 1,
    frame: Frame | None = None,
) -> Term:
    """Try ``function`` on made-up values, to learn its derivatives and check its shape."""
    call = f"({'u' if sides == 1 else 'inside, outside'}, {', '.join(problem.space.names)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function of {call}, not {function!r}")
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * sides, *problem.space.names)
    except TypeError:
        raise TypeError(f"{name} must take the arguments {call}, not {signature}") from None
    given = list(signature.parameters)[sides : problem.space.d + sides]
    if set(given) == set(problem.space.names) and tuple(given) != problem.space.names:
        raise ValueError(f"{name} takes its inputs in the order of the space: write {call}")

    term = Term(name, function, (), 0, normal=normal or {}, sides=sides, frame=frame)
    reads: set[tuple[Key, int]] = set()

    def attempt(rows: Sequence[int], device: torch.device) -> Tensor:
        ramp = (torch.tensor(rows, dtype=torch.float64, device=device) + 1) / 29

        def source(key: Key, field: int) -> Tensor:
            reads.add((key, field))
            return ramp * (1 + field + len(key) ** 2 / 7 + sum(key) / 3)

        axes = enumerate(problem.space.axes)
        inputs = [axis.from_unit(ramp * (1 + k * 0.618) % 1) for k, axis in axes]
        unknowns = [torch.full_like(ramp, value) for value in problem.unknowns.values()]
        problem.transform(ramp[:, None].expand(len(rows), len(problem.fields)), inputs)
        return term.call(problem, source, inputs, unknowns)[0].detach()

    while True:
        try:
            few, more = on_some_device(lambda device: (attempt(SOME, device), attempt(ALL, device)))
            break
        except UntrackedError as error:  # the other inputs stay constants, which NumPy may read
            term = term._replace(tracked=term.tracked | set(error.args))
    if few.shape[1] != more.shape[1]:
        raise ValueError(f"{name} has the wrong shape (n, n); do not mix shapes (n,) and (n, 1)")
    if not torch.allclose(few, more[list(SOME)], rtol=1e-4, atol=1e-9, equal_nan=True):
        raise ValueError(f"{name} {POINTWISE}")
    keys = closure(key for key, _ in reads)
    term = term._replace(keys=keys, columns=few.shape[1], reads=frozenset(reads))
    on_some_device(partial(check_term, problem, term))
    if term.tracked:
        on_some_device(partial(check_diff, problem, term))
    return term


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
