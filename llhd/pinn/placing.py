"""From conditions to terms: one for each place in which a condition holds."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from llhd._checks import as_positive, is_finite_number
from llhd.pinn import roles
from llhd.pinn.conditions import Condition, Interface, Mean
from llhd.pinn.coverage import (
    require_joined_regions,
    require_planned_cuts,
    wall_selectors,
    warn_of_bare_boundary,
)
from llhd.pinn.faces import as_face, face_label, face_normal
from llhd.pinn.field import Frame
from llhd.pinn.locus import Locus
from llhd.pinn.means import with_rules
from llhd.pinn.selection import Selector
from llhd.pinn.shapes import Shape
from llhd.pinn.terms import Term, make_term

if TYPE_CHECKING:
    from llhd.pinn.problem import Problem

#: A region with less of the domain than this gets points of its own for the equation.
SMALL_REGION = 0.15


def placed_terms(problem: Problem, equation: Term) -> list[Term]:
    """A term for each place of each condition, in their order."""
    on_walls = lambda c: (
        isinstance(c, Condition) and isinstance(c.where, str) and c.where == "walls"
    )

    def all_but_walls(frame: Frame | None) -> dict[int, list[Term]]:
        conditions = enumerate(problem.conditions)
        return {k: _terms(problem, c, frame) for k, c in conditions if not on_walls(c)}

    # These conditions tell which input is time, and so what a normal is and which faces are walls.
    placed = all_but_walls(None)
    frame = roles.frame(problem, [equation, *itertools.chain(*placed.values())])
    if frame is not None:
        placed = all_but_walls(frame)
    others = [equation, *itertools.chain(*placed.values())]
    require_planned_cuts(problem, others)
    terms = [
        term
        for number, condition in enumerate(problem.conditions)
        for term in placed.get(number) or _wall_terms(problem, condition, others, frame)
    ]
    parameters = roles.parameters(problem, [equation, *terms])
    terms = [t if t.mean is None else with_rules(problem, t, parameters) for t in terms]
    terms += _region_terms(problem, equation)
    require_joined_regions(problem, terms)
    warn_of_bare_boundary(problem, [equation, *terms])
    return terms


def _terms(
    problem: Problem, condition: Condition | Interface | Mean, frame: Frame | None
) -> list[Term]:
    if isinstance(condition, Mean):
        return [_mean_term(problem, condition)]
    geometry = problem.geometry
    if isinstance(condition, Interface):
        if condition.region not in geometry.region_names or not geometry.regions:
            raise ValueError(
                f"an Interface needs the name of a region, as in regions={{'core': shape}}; the "
                f"problem has {', '.join(problem.regions) or 'none'}, not {condition.region!r}"
            )
        number = geometry.region_names.index(condition.region)
        selectors = [Selector(geometry, region=number, interface=True)]
    else:
        where = condition.where
        places = where if isinstance(where, (list, tuple)) and where else [where]
        shapes = [place for place in places if isinstance(place, Shape)]
        faces = [as_face(problem, place) for place in places if not isinstance(place, Shape)]
        selectors = [Selector(geometry, face) for face in faces]
        if shapes:
            surface = functools.reduce(operator.or_, shapes)
            across = _across(problem, surface, frame)
            selectors.append(Selector(geometry, surface=surface, across=across))
    found = _on(problem, condition, selectors, frame)
    for selector in selectors if condition.part is None else ():
        if not any(term.locus is None or term.locus.selector == selector for term in found):
            raise _nowhere(problem, condition, [selector])
    return found


def _across(problem: Problem, surface: Shape, frame: Frame | None) -> frozenset[int] | None:
    """A shape's ends along a parameter are no boundary, nor are those in time if it has a start."""
    if frame is None or frame.space.isdisjoint(problem.geometry.columns(surface)):
        return None
    faces = [c.where for c in problem.conditions if isinstance(c, Condition)]
    named = {name for face in faces if isinstance(face, Mapping) for name in face}
    return frame.space | (frame.time - set(problem.columns(list(named))))


def _wall_terms(
    problem: Problem, condition: Any, others: Sequence[Term], frame: Frame | None
) -> list[Term]:
    selectors = wall_selectors(problem, others)
    if not selectors:
        raise ValueError(
            "the problem has no walls: each input is time, periodic or never differentiated by; "
            "name the face, as in {'t': 0}"
        )
    return _on(problem, condition, selectors, frame)


def _on(
    problem: Problem,
    condition: Condition | Interface,
    selectors: list[Selector],
    frame: Frame | None,
) -> list[Term]:
    """A term for each of the places that has any points."""
    terms, weight = [], as_positive(condition.weight, "weight")
    if condition.part is not None and not callable(condition.part):
        raise TypeError(f"part must be a function of the inputs, not {condition.part!r}")
    for selector in selectors:
        plain = selector.face and problem.domain is None and condition.part is None
        locus = None if plain else Locus(replace(selector, part=condition.part))
        if locus is not None and not locus:
            continue
        kind = "interface" if selector.interface else "condition"
        name = f"{condition.name or kind} {_label(problem, selector)}"
        if condition.name and len(selectors) == 1:
            name = condition.name
        normal = _normal(problem, selector.face, locus)
        moves = frame and normal.keys() & frame.space and normal.keys() - frame.space
        sides = 1 + selector.interface
        term = make_term(problem, name, condition.residual, normal, sides, frame if moves else None)
        terms.append(term._replace(face=selector.face, weight=weight, locus=locus))
    if not terms:
        raise _nowhere(problem, condition, selectors)
    return terms


def _label(problem: Problem, selector: Selector) -> str:
    if selector.region is not None:
        return f"of {problem.geometry.region_names[selector.region]}"
    if selector.surface is None:
        return face_label(problem, selector.face)
    return "on the inner walls" if selector.inner else f"on {selector.surface}"


def _nowhere(problem: Problem, condition: Any, selectors: Sequence[Selector]) -> ValueError:
    kind, missed = "condition", "no boundary of the domain"
    if selectors[0].interface:
        kind, missed = "interface", "no other region"
    where = ", ".join(_label(problem, selector) for selector in selectors)
    remedy = "check its part" if condition.part else "check its place against the domain"
    return ValueError(f"the {condition.name or kind} {where} touches {missed}; {remedy}")


def _normal(problem: Problem, face: Mapping[int, float], locus: Locus | None) -> dict[int, float]:
    """On a curved surface, a made-up normal that has all the components of the true ones."""
    if locus is not None and locus.selector.oriented:
        columns = sorted({k for sheet in locus.sheets for k in sheet.chart.columns})
        return dict.fromkeys(columns, 1 / math.sqrt(len(columns)))
    return face_normal(problem, face) if len(face) == 1 else {}


def _mean_term(problem: Problem, mean: Mean) -> Term:
    if not is_finite_number(mean.value):
        raise ValueError(f"the value of a Mean must be a finite number, not {mean.value!r}")
    term = make_term(problem, mean.name or "mean", mean.expression)
    return term._replace(mean=float(mean.value), weight=as_positive(mean.weight, "weight"))


def _region_terms(problem: Problem, equation: Term) -> list[Term]:
    """The equation again, with points of its own in each small region."""
    geometry, extra = problem.geometry, []
    if not geometry.regions:
        return []
    whole = (problem.interior or Locus(Selector(geometry))).measure
    for number, name in enumerate(geometry.region_names):
        locus = Locus(Selector(geometry, region=number))
        if not locus and number < len(geometry.regions):
            raise ValueError(
                f"the region {name} is empty; a point belongs to the first region that holds it, "
                "so list inner regions first"
            )
        if locus and locus.measure < SMALL_REGION * whole:
            extra.append(equation._replace(name=f"residual in {name}", locus=locus))
    return extra
