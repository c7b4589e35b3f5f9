"""A differential equation on a box or a shape, with its conditions and measurements."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from llhd._common.checks import CPU, as_positive, is_finite_number
from llhd._common.containers import (
    Table,
    as_points,
    default_names,
    named_columns,
    require_same_rows,
)
from llhd.pinn.geometry.domain import REST, Geometry
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.problem import roles
from llhd.pinn.problem.assembly import placed_terms
from llhd.pinn.problem.conditions import Condition, Data, Interface, Mean
from llhd.pinn.problem.coverage import interior, warn_of_bare_boundary
from llhd.pinn.problem.faces import face_label
from llhd.pinn.problem.field import Field
from llhd.pinn.problem.normals import normals_at, term_with_normals
from llhd.pinn.problem.spec import ProblemSpec, input_columns, transformed
from llhd.pinn.problem.terms import (
    DataTerm,
    EquationTerm,
    Term,
)
from llhd.pinn.problem.tracing import check_output, make_term
from llhd.pinn.problem.unknowns import as_unknowns
from llhd.space import Space, outside_unit


@dataclass(frozen=True, eq=False)
class Problem:
    """Find u on the box ``space`` such that ``residual(u, *inputs)`` vanishes.

    Args:
        space: a dict from input name to ``(low, high)``. Functions receive the inputs in this
            order, each as a tensor ``(n,)``.
        residual: returns ``(n,)``, or for a system a tuple of them or ``(n, k)``. Row i may
            depend on point i alone. ``u`` is a ``Field``.
        conditions: each ``Condition``, ``Interface`` and ``Mean``.
        domain: a shape within the space, to solve on that alone.
        regions: shapes by name. The solution may have a kink or a jump where they meet, and
            ``u.by_region`` gives each its coefficients. A point belongs to the first that holds
            it, or else to ``"rest"``.
        fields: the names of the unknown functions.
        depends: for a field that depends on only some inputs, their names.
        periodic: the inputs in which u repeats. The network is then exactly periodic.
        parameters: the inputs over which to solve a whole family, which may have ``Log`` ranges.
            Its worst member counts. By default, they are the inputs that no term differentiates
            by and on whose faces no condition is named.
        data: ``Data`` to fit as well.
        unknowns: coefficients to infer, by name, each with a starting value or an ``Unknown``.
        output: ``output(raw, *inputs)`` turns the network's values into u. Use it to build
            conditions in.
        exact: ``exact(*inputs)``, the true solution, for ``Solution.error``.

    Raises:
        ValueError: if a function has the wrong shape, names what the problem lacks, or mixes
            points.
        OpaqueError: if a function's derivatives pass through NumPy, SciPy or ``detach``.

    Warns:
        UserWarning: if a second-order equation has a boundary with no condition.

    >>> import llhd
    >>> from llhd.pinn import Condition, Problem
    >>> start = Condition({"t": 0}, lambda u, t: u.value - 1)
    >>> decay = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value, [start])
    >>> decay.contains([0.5, 2.0]).tolist()
    [True, False]
    """

    space: Any
    residual: Callable[..., Any]
    conditions: Sequence[Condition | Interface | Mean] = ()
    _: KW_ONLY
    domain: Shape | None = None
    regions: Mapping[str, Shape] = field(default_factory=dict)
    fields: Sequence[str] = ("u",)
    depends: Mapping[str, Sequence[str]] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    parameters: Sequence[str] = ()
    data: Data | Sequence[Data] = ()
    unknowns: Mapping[str, float] = field(default_factory=dict)
    output: Callable[..., Any] | None = None
    exact: Callable[..., Any] | None = None
    geometry: Geometry = field(init=False, repr=False)
    #: For a built-in equation, its name and constants, so that a saved solution can rebuild it.
    recipe: tuple[str, dict[str, float]] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        put("space", Space.of(self.space))
        self.space.require_continuous("a PINN")
        put("fields", (self.fields,) if isinstance(self.fields, str) else self.fields)
        if not _distinct_names(self.fields):
            raise ValueError(f"fields must be distinct names such as ('u', 'v'), not {self.fields}")
        put("fields", tuple(self.fields))
        put("periodic", tuple(self.space.names[k] for k in self.columns(self.periodic)))
        put("parameters", tuple(self.space.names[k] for k in self.columns(self.parameters)))
        put("depends", self._dependence())
        put("conditions", _several(self.conditions, Condition, Interface, Mean))
        put("data", _several(self.data, Data))
        put("unknowns", as_unknowns(self.unknowns))

        put("geometry", _geometry(self.space, self.periodic, self.domain, self.regions))
        put("regions", dict(self.regions))

        terms = self.terms
        roles.require_parameters(spec_of(self), terms, self.parameters)
        if not self.data:  # data may replace a boundary condition
            warn_of_bare_boundary(spec_of(self), terms)
        if self.output is not None:
            check_output(spec_of(self), terms)

    @cached_property
    def interior(self) -> SubdomainSampler | None:
        """The sampler of the domain's interior, or None if the domain is the box."""
        return interior(self.geometry)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The loss terms, with the equation first.

        They are made lazily, after unpickling has ended.
        """
        return self._terms_for(spec_of(self))

    def _terms_for(self, spec: ProblemSpec) -> tuple[Term, ...]:
        equation = EquationTerm(**vars(make_term(spec, "residual", self.residual)))
        terms: list[Term] = [replace(equation, sampler=self.interior)]
        terms += placed_terms(spec, terms[0], self.conditions)
        terms += [self._data_term(data, terms) for data in _several(self.data, Data)]
        for k, term in enumerate(terms):
            if any(term.name == other.name for other in terms[:k]):
                terms[k] = replace(term, name=f"{term.name} ({k})")
        return tuple(terms)

    @cached_property
    def _parameters(self) -> tuple[int, ...]:
        """The positions of the parameters, named or inferred. An outline has only named ones."""
        found = roles.parameters(spec_of(self), self.terms) if self.terms else []
        return tuple(found or self.columns(self.parameters))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the arguments alone, so that it depends on no inner class."""
        return _arguments(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments: dict[str, Any] = {"domain": None, "regions": {}, **_arguments(state)}
        layout = (arguments[name] for name in ("space", "periodic", "domain", "regions"))
        vars(self).update(arguments, geometry=_geometry(*layout))

    def __copy__(self) -> Problem:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return self  # it is immutable, and its checks are slow

    def contains(self, points: Table) -> Tensor:
        """Tell which points lie in the domain or on its boundary.

        Args:
            points: ``(n, d)``, or columns by name.

        Returns:
            Truth values ``(n,)``.

        >>> import llhd
        >>> llhd.pinn.burgers().contains([[0.0, 0.5], [2.0, 0.5]]).tolist()
        [True, False]
        """
        x = as_points(points, self.space.names, "points").detach()
        outside = outside_unit(self.space.to_unit(x))
        outside[:, self.columns(self.periodic)] = False
        return ~outside.any(1) & ~self.geometry.in_a_hole(x)

    def columns(self, names: str | Sequence[str]) -> list[int]:
        """Find some inputs among the columns of a point.

        Args:
            names: one name or several.

        Returns:
            Their positions, in ascending order.

        >>> import llhd
        >>> llhd.pinn.burgers().columns(["t", "x"])
        [0, 1]
        """
        return input_columns(self.space, names)

    def transform(self, raw: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """Apply the problem's ``output`` function, if it has one.

        Args:
            raw: the network's values ``(n, k)``.
            inputs: a tensor ``(n,)`` for each input.

        Returns:
            The fields ``(n, k)``.

        >>> import llhd, torch
        >>> options = {"output": lambda raw, t: 1 + t * raw}
        >>> problem = llhd.pinn.Problem({"t": (0, 1)}, lambda u, t: u.d("t"), **options)
        >>> problem.transform(torch.tensor([[7.0]]), [torch.tensor([0.0])]).tolist()
        [[1.0]]
        """
        return transformed(self.output, raw, inputs)

    def inside(self, points: Table, name: str) -> Tensor:
        """Check that some points lie in the domain. To ask without an error, use ``contains``.

        Args:
            points: ``(n, d)``, or columns by name.
            name: what the message calls them.

        Returns:
            The points ``(n, d)``, on the CPU.

        Raises:
            ValueError: if there are none, or naming the first row that lies outside.

        >>> import llhd
        >>> llhd.pinn.burgers().inside({"t": [1], "x": [0]}, "my points").tolist()
        [[0.0, 1.0]]
        """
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
        in_a_hole = self.geometry.in_a_hole(x).nonzero()
        if len(in_a_hole):
            row = int(in_a_hole[0])
            where = face_label(spec_of(self), dict(enumerate(x[row].tolist())))
            raise ValueError(
                f"{name}: row {row}, at {where}, lies in a hole or outside the domain's shape; "
                "keep the points for which Problem.contains is True"
            )
        return x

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
        self, points: Table, values: Any, field: str | None, name: str
    ) -> tuple[Tensor, Tensor]:
        """Check a table of the solution's values.

        Args:
            points: ``(n, d)``, or columns by name.
            values: at those points.
            field: the one that they are of, or None for all.
            name: what a message calls the table.

        Returns:
            The points ``(n, d)`` and the values ``(n, k)``, on the CPU.

        >>> import llhd
        >>> points, values = llhd.pinn.burgers().table([[0, 1]], [0.5], None, "my table")
        >>> values.tolist()
        [[0.5]]
        """
        return self._table(points, values, [field] if field else self.fields, name)

    def _table(
        self, points: Table, values: Any, fields: Sequence[str], name: str
    ) -> tuple[Tensor, Tensor]:
        require_same_rows(points, values, f"the points and values of {name}")
        columns = named_columns(values, f"the values of {name}")
        if columns and len(columns) == len(fields) == 1 and not columns.keys() & set(self.fields):
            (values,) = columns.values()  # one column for one field needs no name
        values = as_points(values, fields, f"the values of {name}", CPU).detach()
        points = as_points(points, self.space.names, f"the set of points of {name}", CPU)
        if len(values) != len(points):
            raise ValueError(f"{name} has {len(points)} points and {len(values)} values")
        return points, values

    def _data_term(self, data: Data, others: Sequence[Term]) -> Term:
        name = data.name or "data"
        points = self.inside(data.points, f"the set of points of {name}")
        if data.expression is None:
            term = make_term(spec_of(self), name, partial(field_values, data.field))
            values = self.table(data.points, data.values, data.field, name)[1]
        elif data.field is not None:
            raise ValueError(f"{name} has a field and an expression; leave one out")
        else:
            term = term_with_normals(spec_of(self), others, name, data.expression)
            values = self._table(data.points, data.values, default_names(term.columns), name)[1]
        if term.normal:
            points = torch.cat([points, normals_at(self.geometry, points, list(term.normal))], 1)
        term = replace(term, weight=as_positive(data.weight, "weight"))
        noise = None if data.noise is None else _noise_levels(data.noise, term.columns, name)
        fields = () if data.expression else (data.field,) if data.field else tuple(self.fields)
        values = values.clone()
        return DataTerm(**vars(term), points=points, values=values, noise=noise, fields=fields)


def _geometry(space: Space, periodic: Sequence[str], domain: Any, regions: Any) -> Geometry:
    if not isinstance(domain, Shape | None):
        raise TypeError(f"domain must be a shape, such as a Ball or a Polygon, not {domain!r}")
    named = isinstance(regions, Mapping) and all(isinstance(name, str) for name in regions)
    if not named or REST in regions or not all(isinstance(s, Shape) for s in regions.values()):
        raise TypeError(
            f"regions must map names other than {REST!r} to shapes, as in {{'core': shape}}, "
            f"not {regions!r}"
        )
    return Geometry(space, periodic, domain, regions)


def derived(problem: Problem, **parts: Any) -> Problem:
    """A copy of the problem with these attributes replaced, without running its checks again.

    Every variant of a problem is made here, so none is modified after it is built.
    """
    variant = object.__new__(Problem)
    vars(variant).update(vars(problem) | parts)
    return variant


def spec_of(problem: Problem) -> ProblemSpec:
    return ProblemSpec(
        problem.space,
        problem.fields,
        problem.periodic,
        problem.unknowns,
        problem.output,
        problem.geometry,
        problem.interior,
    )


def _arguments(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes without those computed from others. An outline keeps its empty terms."""
    made = ["geometry", "interior", "_parameters", *["terms"] * bool(attributes.get("terms"))]
    return {name: value for name, value in attributes.items() if name not in made}


def parameter_names(problem: Problem) -> tuple[str, ...]:
    return tuple(problem.space.names[k] for k in problem._parameters)


def member_columns(problem: Problem) -> tuple[int, ...]:
    """The inputs that tell a family's members apart: those named as parameters, if any are."""
    if problem.parameters:
        found = problem.columns(problem.parameters)
    else:
        found = [k for k in problem._parameters if problem.space.names[k] not in problem.periodic]
    return tuple(found) if len(found) < problem.space.d else ()


def infers_a_field(problem: Problem) -> bool:
    return bool(problem.data) and problem.terms[0].columns < len(problem.fields)


def unchecked(problem: Problem, **arguments: Any) -> Problem:
    """A problem with other arguments and no checks. Its terms are made when first needed."""
    changed = object.__new__(Problem)
    changed.__setstate__(vars(problem) | arguments | {"recipe": None})
    return changed


def with_separate_walls(problem: Problem) -> Problem:
    return derived(problem, terms=problem._terms_for(replace(spec_of(problem), joins_walls=False)))


def on_span(problem: Problem, k: int | None, span: Sequence[float]) -> Problem:
    """The problem with input k restricted to ``span``, to build a network. Its terms stay."""
    if k is None:
        return problem
    bounds: dict[str, Any] = dict(zip(problem.space.names, problem.space.axes, strict=True))
    return derived(problem, space=Space.of(bounds | {problem.space.names[k]: tuple(span)}))


def within(problem: Problem, k: int | None, span: Sequence[float]) -> Problem:
    """``on_span``, with each term's points in the span. One that has none there is left out."""
    if k is None:
        return problem
    space = on_span(problem, k, span).space
    moved = [replace(t, sampler=t.sampler.on(space)) if t.sampler else t for t in problem.terms]
    terms = tuple(term for term in moved if term.sampler is None or term.sampler)
    return derived(problem, space=space, terms=terms)


def outline(
    space: Space, domain: Shape | None, regions: Mapping[str, Shape], **options: Any
) -> Problem:
    """A problem with no equation. It describes a stored solution's domain, and cannot be solved."""
    box = Problem(space, partial(field_values, None), **options)
    geometry = _geometry(box.space, box.periodic, domain, regions)
    layout = {"domain": domain, "regions": dict(regions), "geometry": geometry}
    return derived(box, **layout, terms=(), interior=interior(geometry))


def field_values(name: str | None, u: Field, *inputs: Tensor) -> Tensor:
    """The values of one field, or of all."""
    return (u[name] if name else u).value


def _noise_levels(noise: Any, columns: int, name: str) -> tuple[float, ...]:
    noise = noise.tolist() if hasattr(noise, "tolist") else noise
    levels = tuple(noise) if isinstance(noise, (list, tuple)) else (noise,) * columns
    if len(levels) != columns or not all(
        is_finite_number(level) and level >= 0 for level in levels
    ):
        raise ValueError(
            f"the noise of {name} must be a standard deviation of 0 or more, or one for each of "
            f"its {columns} fields; split measurements of unlike noise into several Data"
        )
    return tuple(map(float, levels))


def _distinct_names(names: Any) -> bool:
    listed = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    return listed and 0 < len(names) == len(set(names))


def _several(items: Any, *kinds: type) -> tuple[Any, ...]:
    items = tuple(items) if isinstance(items, (list, tuple)) else (items,)
    for item in items:
        if not isinstance(item, kinds):
            raise TypeError(f"expected an llhd.pinn.{kinds[0].__name__}, not {item!r}")
    return items
