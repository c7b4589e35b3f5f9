"""A differential equation on a box, with its conditions and measurements."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from llhd._checks import CPU, as_positive
from llhd._containers import as_points, named_columns, require_same_rows
from llhd.pinn.faces import condition_terms
from llhd.pinn.field import Field
from llhd.pinn.opaque import check_output, explained, require_real
from llhd.pinn.terms import Term, make_term, on_some_device
from llhd.space import Range, Space, outside_unit


@dataclass(frozen=True)
class Condition:
    """``residual(u, *inputs)`` must vanish on the face ``where``, such as ``{"x": 0}``.

    The residual may use values and derivatives alike, so it covers Dirichlet, Neumann and
    Robin conditions. Fixing several inputs gives an edge or a corner. ``where`` may also list
    faces, or be ``"walls"``: both faces of each input that the equation differentiates by,
    except time and periodic inputs.
    """

    where: Mapping[str, float] | Sequence[Mapping[str, float]] | str
    residual: Callable[..., Any]
    _: KW_ONLY
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Data:
    """Measured ``values`` at ``points``: of all fields, or of the one named ``field``.

    ``noise`` is the standard deviation of their errors, as one number or one per field. Left
    out, it is estimated.
    """

    points: Any
    values: Any
    _: KW_ONLY
    field: str | None = None
    noise: float | Sequence[float] | None = None
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Find u on the box ``space`` such that ``residual(u, *inputs)`` vanishes.

    Args:
        space: a dict from input name to ``(low, high)``. Functions receive the inputs in this
            order, each as a tensor ``(n,)``.
        residual: returns ``(n,)``, or for a system a tuple of them or ``(n, k)``. Row i may
            depend on point i alone. ``u`` is a ``Field``.
        conditions: a ``Condition`` for each face that has one.
        fields: the names of the unknown functions.
        depends: for a field that depends on only some inputs, their names.
        periodic: the inputs in which u repeats. The network is then exactly periodic.
        data: ``Data`` to fit as well.
        unknowns: coefficients to infer, by name, with starting values.
        output: ``output(raw, *inputs)`` turns the network's values into u. Use it to build
            conditions in.
        exact: ``exact(*inputs)``, the true solution, for ``Solution.error``.
    """

    space: Any
    residual: Callable[..., Any]
    conditions: Sequence[Condition] = ()
    _: KW_ONLY
    fields: Sequence[str] = ("u",)
    depends: Mapping[str, Sequence[str]] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    data: Data | Sequence[Data] = ()
    unknowns: Mapping[str, float] = field(default_factory=dict)
    output: Callable[..., Any] | None = None
    exact: Callable[..., Any] | None = None
    terms: tuple[Term, ...] = field(init=False, repr=False)
    #: For a built-in equation, its name and constants, so that a saved solution can rebuild it.
    recipe: tuple[str, dict[str, float]] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("space", Space.of(self.space))
        self.space.require_continuous("a PINN", (Range,))
        put("fields", (self.fields,) if isinstance(self.fields, str) else self.fields)
        if not _distinct_names(self.fields):
            raise ValueError(f"fields must be distinct names such as ('u', 'v'), not {self.fields}")
        put("fields", tuple(self.fields))
        put("periodic", tuple(self.space.names[k] for k in self.columns(self.periodic)))
        put("depends", self._dependence())
        put("conditions", _several(self.conditions, Condition))
        put("data", _several(self.data, Data))
        if not isinstance(self.unknowns, Mapping) or not all(map(_finite, self.unknowns.values())):
            raise ValueError(f"unknowns must map names to finite starting values: {self.unknowns}")
        put("unknowns", {name: float(value) for name, value in self.unknowns.items()})

        terms = [make_term(self, "residual", self.residual)]
        terms += condition_terms(self, terms[0])
        terms += [self._data_term(data) for data in _several(self.data, Data)]
        for k, term in enumerate(terms):
            if any(term.name == other.name for other in terms[:k]):
                terms[k] = term._replace(name=f"{term.name} ({k})")
        put("terms", tuple(terms))
        if self.output is not None:
            on_some_device(partial(check_output, self))

    def columns(self, names: str | Sequence[str]) -> list[int]:
        """The ascending positions of the named inputs."""
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self.space.names:
                known = ", ".join(self.space.names)
                raise ValueError(f"unknown input {name!r}; the problem has {known}")
        return sorted({self.space.names.index(name) for name in names})

    def inside(self, points: Any, name: str) -> Tensor:
        """A non-empty set of points ``(n, d)`` of the box."""
        x = as_points(points, self.space.names, name, CPU).detach().clone()
        if not len(x):
            raise ValueError(f"{name} is empty; give at least one point")
        outside = outside_unit(self.space.to_unit(x)).nonzero()
        if len(outside):
            row, k = outside[0].tolist()
            axis = self.space.axes[k]
            raise ValueError(
                f"{name}: row {row} has {self.space.names[k]} = {x[row, k]:g}, outside the domain "
                f"[{axis.low:g}, {axis.high:g}]; drop the point or widen the space"
            )
        return x

    def transform(self, raw: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """From the network's values ``(n, k)`` to u ``(n, k)``."""
        if self.output is None:
            return raw
        given = raw.squeeze(1)
        with explained("output"):
            u = self.output(given, *inputs)
        u = torch.stack(list(u), 1) if isinstance(u, (tuple, list)) else u
        if torch.jit.is_tracing():  # shapes are symbols then, and were checked before
            return u.reshape_as(raw)
        if not isinstance(u, Tensor) or u.shape not in (given.shape, raw.shape):
            raise ValueError(
                f"output must return a tensor shaped like its first argument, {tuple(given.shape)},"
                f" not {tuple(u.shape) if isinstance(u, Tensor) else type(u).__name__}"
            )
        require_real(u, "output")
        return u.reshape(raw.shape)

    def _dependence(self) -> dict[str, tuple[str, ...]]:
        if not isinstance(self.depends, Mapping) or not set(self.depends) <= set(self.fields):
            raise ValueError(
                f"depends must map some of the fields {self.fields} to their inputs, as in "
                f"{{'a': ('x', 'y')}}, not {self.depends!r}"
            )
        found = {name: self.columns(inputs) for name, inputs in self.depends.items()}
        for name, columns in found.items():
            if not columns:
                raise ValueError(f"{name} depends on no input; make it one of the unknowns")
        return {name: tuple(self.space.names[k] for k in found[name]) for name in found}

    def table(
        self, points: Any, values: Any, field: str | None, name: str
    ) -> tuple[Tensor, Tensor]:
        """Points ``(n, d)`` and the values ``(n, k)`` at them of all fields, or of one."""
        require_same_rows(points, values, f"the points and values of {name}")
        fields = [field] if field else self.fields
        columns = named_columns(values, f"the values of {name}")
        if columns and len(columns) == len(fields) == 1 and not columns.keys() & set(self.fields):
            (values,) = columns.values()  # one column for one field needs no name
        values = as_points(values, fields, f"the values of {name}", CPU).detach()
        points = as_points(points, self.space.names, f"the set of points of {name}", CPU)
        if len(values) != len(points):
            raise ValueError(f"{name} has {len(points)} points and {len(values)} values")
        return points, values

    def _data_term(self, data: Data) -> Term:
        name = data.name or "data"
        points = self.inside(data.points, f"the set of points of {name}")
        term = make_term(self, name, partial(field_values, data.field))
        values = self.table(data.points, data.values, data.field, name)[1]
        weight = as_positive(data.weight, "weight")
        noise = None if data.noise is None else _noise_levels(data.noise, term.columns, name)
        return term._replace(points=points, values=values.clone(), weight=weight, noise=noise)


def field_values(name: str | None, u: Field, *inputs: Tensor) -> Tensor:
    """The values of one field, or of all."""
    return (u[name] if name else u).value


def _noise_levels(noise: Any, columns: int, name: str) -> tuple[float, ...]:
    noise = noise.tolist() if hasattr(noise, "tolist") else noise
    levels = tuple(noise) if isinstance(noise, (list, tuple)) else (noise,) * columns
    if len(levels) != columns or not all(_finite(level) and level >= 0 for level in levels):
        raise ValueError(
            f"the noise of {name} must be a standard deviation of 0 or more, or one for each of "
            f"its {columns} fields; split measurements of unlike noise into several Data"
        )
    return tuple(map(float, levels))


def _finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _distinct_names(names: Any) -> bool:
    listed = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    return listed and 0 < len(names) == len(set(names))


def _several(items: Any, kind: type) -> tuple[Any, ...]:
    items = tuple(items) if isinstance(items, (list, tuple)) else (items,)
    for item in items:
        if not isinstance(item, kind):
            raise TypeError(f"expected an llhd.pinn.{kind.__name__}, not {item!r}")
    return items
