"""The ``u`` that equations are written in, and how it is made from a network's derivatives."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._ops.taylor.faa_di_bruno import Key
from llhd.pinn.geometry.domain import Geometry

#: Gives the values ``(n,)`` of a derivative of a field. A derivative is the sorted numbers of its
#: inputs: () is the value and (0, 0) is ∂²/∂x₀².
Source = Callable[[Key, int], Tensor]


class UntrackedError(Exception):
    """``Field.diff`` was asked for an input that autograd does not follow yet."""


class NoNormalError(ValueError):
    """A normal was asked for where there is none."""


@dataclass
class DiffTrace:
    """What ``Field.diff`` needs to know of one call of a term."""

    #: The inputs that autograd follows, by position.
    inputs: dict[int, Tensor]
    #: Each derivative of each field that the term has read, as a node of its own in the graph.
    read: dict[tuple[Key, int], Tensor] = dataclasses.field(default_factory=dict)
    #: Each expression, the input by which it was differentiated, and the result.
    results: list[tuple[Tensor, int, Tensor]] = dataclasses.field(default_factory=list)


class InputRoles(NamedTuple):
    """The inputs that are space, and those that are time. The rest are parameters."""

    space: frozenset[int]
    time: frozenset[int]


class CallPoints(NamedTuple):
    """The points at which a term is called."""

    geometry: Geometry
    inputs: Sequence[Tensor]
    #: The outward normal's components that are not zero, by the position of their input.
    normal: Mapping[int, float | Tensor]
    #: Each point's region, where the point alone does not tell.
    region: Tensor | None = None
    frame: InputRoles | None = None


@dataclass(frozen=True)
class Field:
    """The solution at n points: the ``u`` that equations and conditions are given.

    ``u["p"]`` is one field of a system. A term that names an unknown input, field or coefficient
    gets a ``ValueError`` when the ``Problem`` is made.

    >>> burgers = lambda u, x, t: u.d("t") + u.value * u.d("x") - 0.01 * u.d("x", "x")
    """

    _source: Source
    _inputs: tuple[str, ...]
    _fields: Mapping[str, int]
    _unknowns: Mapping[str, Tensor]
    _site: CallPoints | None = None
    _trace: DiffTrace | None = None
    #: Where to note the inputs of each Laplacian that is taken, once for each field.
    _laplacians: list[tuple[int, ...]] | None = None

    @property
    def value(self) -> Tensor:
        """The values, which are ``(n,)`` for one field, and ``(n, k)`` for k."""
        return self.d()

    def d(self, *inputs: str) -> Tensor:
        """Differentiate the solution, to any order.

        Args:
            inputs: their names, in turn, as in ``u.d("x", "x", "t")``.

        Returns:
            ``(n,)`` for one field, and ``(n, k)`` for k.

        >>> from llhd.pinn import Problem
        >>> heat = lambda u, x, t: u.d("t") - u.d("x", "x")
        >>> problem = Problem({"x": (0, 1), "t": (0, 1)}, heat)
        """
        key = tuple(sorted(map(self._position, inputs)))
        columns = [self._read(key, number) for number in self._fields.values()]
        # Return a copy, so that an in-place operation in the equation changes nothing else.
        return columns[0].clone() if len(columns) == 1 else torch.stack(columns, 1)

    def laplacian(self, *inputs: str) -> Tensor:
        """Sum second derivatives. From four inputs that is faster than a sum of ``d``.

        Args:
            inputs: their names, as in ``u.laplacian("x", "y")``.

        Returns:
            ``(n,)`` for one field, and ``(n, k)`` for k.

        >>> from llhd.pinn import Problem
        >>> poisson = lambda u, x, y: u.laplacian("x", "y") + 1
        >>> problem = Problem({"x": (0, 1), "y": (0, 1)}, poisson)
        """
        if not inputs:
            raise ValueError("name the inputs of the Laplacian, as in u.laplacian('x', 'y')")
        if self._laplacians is not None:
            self._laplacians.extend(
                [tuple(sorted(map(self._position, inputs)))] * len(self._fields)
            )
        first, *others = (self.d(name, name) for name in inputs)
        return sum(others, first)

    def dn(self) -> Tensor:
        """Differentiate along the domain's outward normal.

        Returns:
            ``(n,)`` for one field, and ``(n, k)`` for k.

        Raises:
            ValueError: inside the domain or on an edge, where there is no normal.

        >>> from llhd.pinn import Condition, Problem
        >>> cooled = Condition("walls", lambda u, x: u.dn() + 2 * u.value)
        >>> rod = Problem({"x": (0, 1)}, lambda u, x: u.d("x", "x") + 1, [cooled])
        """
        time = self._site.frame.time if self._site and self._site.frame else ()
        normal = {k: part for k, part in self._normal().items() if k not in time}
        # Transpose, so that a normal's component (n,) broadcasts over several fields.
        first, *others = (self.d(self._inputs[k]).t() * part for k, part in normal.items())
        return sum(others, first).t()

    def normal(self, name: str) -> Tensor:
        """Give one component of the outward unit normal, on the boundary.

        Args:
            name: of the input. For time it is minus the outward speed of the surface, and for a
                parameter 0.

        Returns:
            ``(n,)``.

        >>> from llhd.pinn import Condition, Problem
        >>> cooled = Condition("walls", lambda u, x: u.normal("x") * u.d("x") + u.value)
        >>> rod = Problem({"x": (0, 1)}, lambda u, x: u.d("x", "x") + 1, [cooled])
        """
        part = self._normal().get(self._position(name), 0.0)
        assert self._site is not None
        return torch.zeros_like(self._site.inputs[0]) + part

    def _normal(self) -> Mapping[int, float | Tensor]:
        if self._site is None or not self._site.normal:
            raise NoNormalError(
                "u.dn() or u.normal() needs a Condition on a wall, such as {'x': 0} or 'walls'; "
                "there is no normal inside the domain or on an edge"
            )
        return self._site.normal

    def by_region(self, **values: float | Tensor) -> Tensor:
        """Give each point its region's coefficient, as in ``u.by_region(core=100, rest=1)``.

        Args:
            values: a number or a tensor ``(n,)`` for each region, by name.

        Returns:
            ``(n,)``.

        >>> heat = lambda u, x: u.by_region(core=100, rest=1) * u.d("x", "x") + 1
        """
        assert self._site is not None
        geometry, inputs, _, region, _ = self._site
        names = geometry.region_names
        if not set(names[:-1]) <= values.keys() <= set(names) or (
            names[-1] not in values and geometry.has_rest
        ):
            raise ValueError(f"by_region needs one value for each region: {', '.join(names)}")
        region = geometry.region(torch.stack(list(inputs), 1)) if region is None else region
        found = torch.zeros_like(inputs[0])
        for name, value in values.items():
            found = torch.where(region == names.index(name), value, found)
        return found

    def diff(self, expression: Tensor, *inputs: str) -> Tensor:
        """Differentiate an expression, as in ``u.diff(a * u.d("x"), "x")``.

        Args:
            expression: ``(n,)`` or ``(n, k)``, made from u and the inputs. For u alone, ``d`` is
                faster.
            inputs: their names, in turn.

        Returns:
            The derivative, in the same shape.

        >>> from llhd.pinn import Problem
        >>> rod = Problem({"x": (0, 1)}, lambda u, x: u.diff((1 + x) * u.d("x"), "x") + 1)
        """
        if not isinstance(expression, Tensor) or expression.ndim not in (1, 2):
            raise TypeError("diff needs a tensor with a row per point, such as a * u.d('x')")
        if expression.ndim == 2:
            return torch.stack([self.diff(part, *inputs) for part in expression.unbind(1)], 1)
        for k in map(self._position, inputs):
            if self._trace is None or k not in self._trace.inputs:
                raise UntrackedError(k)
            result = self._total_derivative(expression, k, self._trace)
            self._trace.results.append((expression, k, result))
            expression = result
        return expression

    def _total_derivative(self, expression: Tensor, k: int, trace: DiffTrace) -> Tensor:
        """The total derivative ∂f/∂x + Σ (∂f/∂D)·(∂D/∂x), over the derivatives D that f reads."""
        total = torch.zeros_like(expression)
        read = dict(trace.read)
        if not expression.requires_grad:
            return total
        direct, *through = torch.autograd.grad(
            expression,
            [trace.inputs[k], *read.values()],
            torch.ones_like(expression),
            create_graph=True,
            allow_unused=True,
        )
        for (key, number), partial_derivative in zip(read, through, strict=True):
            if partial_derivative is not None:
                total = total + partial_derivative * self._read(tuple(sorted((*key, k))), number)
        return total if direct is None else total + direct

    def _position(self, name: str) -> int:
        return self._inputs.index(_known(name, self._inputs, "input"))

    def _read(self, key: Key, number: int) -> Tensor:
        if self._trace is None:
            return self._source(key, number)
        if (key, number) not in self._trace.read:
            self._trace.read[key, number] = self._source(key, number).clone().requires_grad_()
        return self._trace.read[key, number]

    def __getitem__(self, field: str | int) -> Field:
        name = list(self._fields)[field] if isinstance(field, int) else field
        return replace(self, _fields={name: self._fields[_known(name, self._fields, "field")]})

    def unknown(self, name: str) -> Tensor:
        """Give the present value of a coefficient that is being inferred.

        Args:
            name: one of the problem's ``unknowns``.

        Returns:
            ``(n,)``, with that value for each point.

        >>> from llhd.pinn import Data, Problem
        >>> decay = lambda u, t: u.d("t") + u.unknown("k") * u.value
        >>> data = Data([0.0, 1.0], [1.0, 0.5])
        >>> problem = Problem({"t": (0, 1)}, decay, unknowns={"k": 1}, data=data)
        """
        return self._unknowns[_known(name, self._unknowns, "coefficient")]


def closure(keys: Iterable[Key]) -> tuple[Key, ...]:
    """The derivatives and all lower ones that they need, by ascending order."""
    needed: set[Key] = {()}
    for key in keys:
        for order in range(len(key) + 1):
            needed.update(itertools.combinations(key, order))
    return tuple(sorted(needed, key=lambda key: (len(key), key)))


def derivatives(values: Tensor, inputs: Sequence[Tensor]) -> Source:
    """Derivatives of ``values`` ``(n, k)`` by nested autograd, each computed once."""
    known: dict[tuple[Key, int], Tensor] = {}

    def source(key: Key, field: int) -> Tensor:
        for order in range(len(key) + 1):
            if (key[:order], field) in known:
                continue
            if order == 0:
                known[(), field] = values[:, field]
            else:
                lower = known[key[: order - 1], field]
                known[key[:order], field] = gradient(lower, [inputs[key[order - 1]]], True)[0]
        return known[key, field]

    return source


def gradient(values: Tensor, inputs: Sequence[Tensor], graph: bool = False) -> list[Tensor]:
    """The gradient of ``values.sum()``, and zero where it does not depend on an input."""
    if not values.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    found = torch.autograd.grad(
        values,
        inputs,
        torch.ones_like(values),
        retain_graph=True,
        create_graph=graph,
        allow_unused=True,
    )
    return [torch.zeros_like(x) if g is None else g for g, x in zip(found, inputs, strict=True)]


def through_output(
    output: Callable[[Tensor, Sequence[Tensor]], Tensor],
    jets: Mapping[Key, Tensor],
    coordinates: Sequence[Tensor],
) -> Source:
    """Derivatives of ``output(network, coordinates)``, given the network's own ``(n, k)``.

    The network is replaced by its Taylor polynomial in a step ε = 0, so autograd sees vectors
    of length n and never the layers.
    """
    # Only these inputs require gradients, so that NumPy may still read the others.
    needed = {k for key in jets for k in key}
    steps = [torch.zeros_like(x).requires_grad_(k in needed) for k, x in enumerate(coordinates)]
    raw = jets[()]
    for key, jet in jets.items():
        if key:
            monomial = math.prod((steps[k] for k in key[1:]), start=steps[key[0]])
            repeats = math.prod(math.factorial(count) for count in Counter(key).values())
            raw = torch.addcmul(raw, jet, monomial[:, None], value=1 / repeats)
    moved = [x + step for x, step in zip(coordinates, steps, strict=True)]
    return derivatives(output(raw, moved), steps)


def joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    """``torch.cat``, without its copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def _known(name: str, names: Iterable[str], what: str) -> str:
    if name not in names:
        raise ValueError(f"unknown {what} {name!r}; the problem has {', '.join(names) or 'none'}")
    return name
