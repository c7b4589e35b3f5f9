"""From conditions to terms: one for each place in which a condition holds."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from llhd._common.checks import as_positive, is_finite_number
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.geometry.walls import WallSampler
from llhd.pinn.problem import roles
from llhd.pinn.problem.conditions import Condition, Interface, Mean
from llhd.pinn.problem.coverage import (
    require_joined_regions,
    require_planned_cuts,
    wall_subdomains,
)
from llhd.pinn.problem.faces import as_face, face_label, face_normal
from llhd.pinn.problem.field import InputRoles
from llhd.pinn.problem.means import with_rules
from llhd.pinn.problem.spec import ProblemSpec, input_columns
from llhd.pinn.problem.terms import (
    Term,
)
from llhd.pinn.problem.tracing import make_term

#: A region under this share of the domain gets its own points. Without them its error is ten times
#: larger.
SMALL_REGION = 0.15
#: From so many inputs, a condition's walls make one term.
MANY_WALLS = 6


def placed_terms(
    spec: ProblemSpec, equation: Term, conditions: Sequence[Condition | Interface | Mean]
) -> list[Term]:
    """A term for each place of each condition, in their order."""
    on_walls = lambda c: (
        isinstance(c, Condition) and isinstance(c.where, str) and c.where == "walls"
    )

    def all_but_walls(frame: InputRoles | None) -> dict[int, list[Term]]:
        numbered = enumerate(conditions)
        return {
            k: _terms(spec, c, frame, conditions, equation) for k, c in numbered if not on_walls(c)
        }

    # These conditions show which input is time, which decides the normals and the walls.
    placed = all_but_walls(None)
    frame = roles.frame(spec, [equation, *itertools.chain(*placed.values())])
    if frame is not None:
        placed = all_but_walls(frame)
    others = [equation, *itertools.chain(*placed.values())]
    require_planned_cuts(spec, others)
    every = [placed.get(k) or _wall_terms(spec, c, others, frame) for k, c in enumerate(conditions)]
    parameters = roles.parameters(spec, [equation, *itertools.chain(*every)])
    terms: list[Term] = []
    for condition, own in zip(conditions, every, strict=True):
        if isinstance(condition, Mean):
            own = [with_rules(spec, own[0], float(condition.value), parameters)]
        terms += own
    terms += _region_terms(spec, equation)
    require_joined_regions(spec, terms)
    return terms


def _terms(
    spec: ProblemSpec,
    condition: Condition | Interface | Mean,
    frame: InputRoles | None,
    conditions: Sequence[Any],
    equation: Term,
) -> list[Term]:
    if isinstance(condition, Mean):
        return [_mean_term(spec, condition)]
    geometry = spec.geometry
    if isinstance(condition, Interface):
        if condition.region not in geometry.region_names or not geometry.regions:
            known = ", ".join(geometry.region_names[:-1]) or "none"
            raise ValueError(
                f"an Interface needs the name of a region, as in regions={{'core': shape}}; the "
                f"problem has {known}, not {condition.region!r}"
            )
        number = geometry.region_names.index(condition.region)
        subdomains = [Subdomain(geometry, region=number, interface=True)]
    else:
        where = condition.where
        places = where if isinstance(where, (list, tuple)) and where else [where]
        shapes = [place for place in places if isinstance(place, Shape)]
        faces = [as_face(spec, place) for place in places if not isinstance(place, Shape)]
        subdomains = [Subdomain(geometry, face) for face in faces]
        if shapes:
            surface = functools.reduce(operator.or_, shapes)
            across = _across(spec, surface, frame, conditions)
            subdomains.append(Subdomain(geometry, surface=surface, across=across))
    joined, subdomains = _joined_walls(spec, equation, condition, subdomains)
    found = _on(spec, condition, subdomains, frame) if subdomains else []
    for subdomain in subdomains if condition.part is None else ():
        if not any(term.sampler is None or term.sampler.subdomain == subdomain for term in found):
            raise _nowhere(spec, condition, [subdomain])
    return joined + found


def _joined_walls(
    spec: ProblemSpec,
    equation: Term,
    condition: Condition | Interface,
    subdomains: list[Subdomain],
) -> tuple[list[Term], list[Subdomain]]:
    """One term for all inputs whose two faces are both listed, and the subdomains that are left."""
    faces = [subdomain.face for subdomain in subdomains]
    columns = [
        k
        for k, axis in enumerate(spec.ranges)
        if (k, k) in equation.keys and {k: axis.low} in faces and {k: axis.high} in faces
    ]
    is_plain = spec.geometry.domain is None and condition.part is None
    if len(columns) < MANY_WALLS or not is_plain or not spec.joins_walls:
        return [], subdomains
    name = condition.name or "condition on the walls"
    term = make_term(spec, name, condition.residual, dict.fromkeys(columns, len(columns) ** -0.5))
    weight = as_positive(condition.weight, "weight")
    joined = replace(term, weight=weight, sampler=WallSampler(spec.geometry, columns))
    return [joined], [s for s in subdomains if len(s.face) != 1 or min(s.face) not in columns]


def _across(
    spec: ProblemSpec, surface: Shape, frame: InputRoles | None, conditions: Sequence[Any]
) -> frozenset[int] | None:
    """The inputs along which a surface counts as a boundary, or None for all.

    A shape's ends along a parameter are no boundary. Nor are those in time, given an initial
    condition.
    """
    if frame is None or frame.space.isdisjoint(spec.geometry.columns(surface)):
        return None
    faces = [c.where for c in conditions if isinstance(c, Condition)]
    named = {name for face in faces if isinstance(face, Mapping) for name in face}
    return frame.space | (frame.time - set(input_columns(spec.space, list(named))))


def _wall_terms(
    spec: ProblemSpec, condition: Any, others: Sequence[Term], frame: InputRoles | None
) -> list[Term]:
    subdomains = wall_subdomains(spec, others)
    if not subdomains:
        raise ValueError(
            "the problem has no walls: each input is time, periodic or never differentiated by; "
            "name the face, as in {'t': 0}"
        )
    joined, subdomains = _joined_walls(spec, others[0], condition, subdomains)
    return joined + (_on(spec, condition, subdomains, frame) if subdomains else [])


def _on(
    spec: ProblemSpec,
    condition: Condition | Interface,
    subdomains: list[Subdomain],
    frame: InputRoles | None,
) -> list[Term]:
    """A term for each of the places that has any points."""
    terms = []
    weight = as_positive(condition.weight, "weight")
    if condition.part is not None and not callable(condition.part):
        raise TypeError(f"part must be a function of the inputs, not {condition.part!r}")
    for subdomain in subdomains:
        plain = subdomain.face and spec.geometry.domain is None and condition.part is None
        sampler = None if plain else SubdomainSampler(replace(subdomain, part=condition.part))
        if sampler is not None and not sampler:
            continue
        kind = "interface" if subdomain.interface else "condition"
        name = f"{condition.name or kind} {_label(spec, subdomain)}"
        if condition.name and len(subdomains) == 1:
            name = condition.name
        normal = _normal(spec, subdomain.face, sampler)
        moves = frame and normal.keys() & frame.space and normal.keys() - frame.space
        sides = 1 + subdomain.interface
        term = make_term(spec, name, condition.residual, normal, sides, frame if moves else None)
        terms.append(replace(term, face=subdomain.face, weight=weight, sampler=sampler))
    if not terms:
        raise _nowhere(spec, condition, subdomains)
    return terms


def _label(spec: ProblemSpec, subdomain: Subdomain) -> str:
    if subdomain.region is not None:
        return f"of {spec.geometry.region_names[subdomain.region]}"
    if subdomain.surface is None:
        return face_label(spec, subdomain.face)
    return "on the inner walls" if subdomain.inner else f"on {subdomain.surface}"


def _nowhere(spec: ProblemSpec, condition: Any, subdomains: Sequence[Subdomain]) -> ValueError:
    kind = "condition"
    missed = "no boundary of the domain"
    if subdomains[0].interface:
        kind = "interface"
        missed = "no other region"
    where = ", ".join(_label(spec, subdomain) for subdomain in subdomains)
    remedy = "check its part" if condition.part else "check its place against the domain"
    return ValueError(f"the {condition.name or kind} {where} touches {missed}; {remedy}")


def _normal(
    spec: ProblemSpec, face: Mapping[int, float], sampler: SubdomainSampler | None
) -> dict[int, float]:
    """The normal for tracing a term. On a curved surface it is a stand-in of the same kind."""
    if sampler is not None and sampler.subdomain.oriented:
        columns = sorted({k for piece in sampler.pieces for k in piece.chart.columns})
        return dict.fromkeys(columns, 1 / math.sqrt(len(columns)))
    return face_normal(spec, face) if len(face) == 1 else {}


def _mean_term(spec: ProblemSpec, mean: Mean) -> Term:
    if not is_finite_number(mean.value):
        raise ValueError(f"the value of a Mean must be a finite number, not {mean.value!r}")
    term = make_term(spec, mean.name or "mean", mean.expression)
    return replace(term, weight=as_positive(mean.weight, "weight"))


def _region_terms(spec: ProblemSpec, equation: Term) -> list[Term]:
    """The equation again, with points of its own in each small region."""
    geometry = spec.geometry
    extra = []
    if not geometry.regions:
        return []
    whole = (spec.interior or SubdomainSampler(Subdomain(geometry))).measure
    for number, name in enumerate(geometry.region_names):
        sampler = SubdomainSampler(Subdomain(geometry, region=number))
        if not sampler and number < len(geometry.regions):
            raise ValueError(
                f"the region {name} is empty; a point belongs to the first region that holds it, "
                "so list inner regions first"
            )
        if sampler and sampler.measure < SMALL_REGION * whole:
            extra.append(
                replace(Term(**vars(equation)), name=f"residual in {name}", sampler=sampler)
            )
    return extra
