"""Functions of the outward normal at points that the user gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.problem import roles
from llhd.pinn.problem.field import NoNormalError
from llhd.pinn.problem.spec import ProblemSpec
from llhd.pinn.problem.terms import Term
from llhd.pinn.problem.tracing import make_term

#: A point is on the boundary within this share of the box, which allows for float32's rounding.
ON_BOUNDARY = 1e-6


def term_with_normals(
    spec: ProblemSpec,
    terms: Sequence[Term],
    name: str,
    function: Callable[..., Any],
    parameters: Sequence[str] = (),
) -> Term:
    """A term, which gets a ``normal`` if the function asks for one. ``terms`` give the walls."""
    try:
        return make_term(spec, name, function)
    except NoNormalError:
        columns = _space_inputs(spec, terms, parameters)
        return make_term(spec, name, function, dict.fromkeys(columns, 0.5))


def _space_inputs(spec: ProblemSpec, terms: Sequence[Term], parameters: Sequence[str]) -> list[int]:
    """The inputs that have walls. One named t counts if a condition holds at its upper end."""
    names = spec.space.names
    low = spec.geometry.low
    ended = {k for term in terms for k, at in term.face.items() if at > low[k]}
    others = {k for k, name in enumerate(names) if name in roles.TIME_NAMES} - ended
    if terms:
        others |= {roles.time_input(spec, terms), *roles.parameters(spec, terms)}  # type: ignore[arg-type]
    named = (*parameters, *spec.periodic)
    return [k for k, name in enumerate(names) if k not in others and name not in named]


def normals_at(geometry: Geometry, x: Tensor, columns: list[int]) -> Tensor:
    """The outward unit normals in ``columns``. On an edge the first wall's normal is used."""
    points = x.to(geometry.low)
    normals = torch.zeros_like(points)
    if geometry.domain is not None:
        gradients = geometry.gradients(geometry.domain, points)
        reach = ON_BOUNDARY * (gradients * geometry.width).norm(dim=1)
        on_surface = geometry.distance(geometry.domain, points).abs() <= reach
        normals[:, columns] = gradients[:, columns] * on_surface[:, None]
    for k in columns:
        for sign, end in ((-1.0, geometry.low[k]), (1.0, geometry.high[k])):
            on_wall = (points[:, k] - end).abs() <= ON_BOUNDARY * geometry.width[k]
            normals[on_wall & ~normals.any(1), k] = sign
    inside = (~normals.any(1)).nonzero()
    if len(inside):
        pairs = zip(geometry.space.names, points[int(inside[0])].tolist(), strict=True)
        where = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        raise ValueError(
            f"u.dn() or u.normal() needs points on the boundary, and {where} is not; elsewhere, "
            "write the direction out, as in u.d('x')"
        )
    return (normals / normals.norm(dim=1, keepdim=True)).to(x)
