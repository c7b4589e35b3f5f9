"""Expressions in a solution and its derivatives, at any points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from llhd._memory import chunk_size
from llhd.pinn.problem.field import NoNormalError, derivatives
from llhd.pinn.problem.problem import Problem, parameter_names, spec_of
from llhd.pinn.problem.roles import TIME_NAMES, time_input
from llhd.pinn.problem.tracing import make_term

NAME = "the function"
#: A point is on the boundary within this share of the box, which allows for float32's rounding.
ON_BOUNDARY = 1e-6


def evaluate(
    problem: Problem,
    values: Callable[[Tensor], Tensor],
    unknowns: Mapping[str, float],
    function: Callable[..., Any],
    x: Tensor,
) -> Tensor:
    """``(n, columns)``. ``values`` gives the fields ``(n, k)``, and autograd their derivatives."""
    spec = replace(spec_of(problem), unknowns=unknowns, output=None)
    try:
        term = make_term(spec, NAME, function)
    except NoNormalError:
        term = make_term(spec, NAME, function, dict.fromkeys(_space_inputs(problem), 0.5))
    if not len(x):
        return x.new_zeros(0, term.columns)
    keeps_graph = torch.is_grad_enabled()
    # Nested autograd keeps some hundred numbers a point, and three times as many with each order.
    size = chunk_size(x.device, 3 ** len(term.keys[-1]) * len(term.keys), 2**17)
    parts = []
    for chunk in x.split(max(256, size)):
        normals = _normals(problem, chunk.detach(), list(term.normal)) if term.normal else None
        with torch.inference_mode(False), torch.enable_grad():
            tracked = keeps_graph and chunk.requires_grad
            chunk = chunk if tracked else chunk.detach().clone()
            inputs = [column.clone().requires_grad_() for column in chunk.unbind(1)]
            source = derivatives(values(torch.stack(inputs, 1)), inputs)
            coefficients = [torch.full_like(chunk[:, 0], value) for value in unknowns.values()]
            found = term.apply(spec, source, chunk.T.clone().unbind(0), coefficients, normals)
        parts.append(found if tracked else found.detach())
    return torch.cat(parts)


def _space_inputs(problem: Problem) -> list[int]:
    """Those that have walls. An input named as time is one if a condition holds at its end."""
    names = problem.space.names
    low = problem.geometry.low
    ended = {k for term in problem.terms for k, at in term.face.items() if at > low[k]}
    times = {k for k, name in enumerate(names) if name in TIME_NAMES} - ended
    if problem.terms:
        times |= {time_input(spec_of(problem), problem.terms)}  # type: ignore[arg-type]
    others = (*parameter_names(problem), *problem.periodic)
    return [k for k, name in enumerate(names) if k not in times and name not in others]


def _normals(problem: Problem, x: Tensor, columns: list[int]) -> Tensor:
    """Outward, of length 1 in ``columns``. On an edge it is that of the first wall."""
    geometry = problem.geometry
    points = x.to(geometry.low)
    normals = torch.zeros_like(points)
    if geometry.domain is not None:
        slopes = geometry.slopes(geometry.domain, points)
        reach = ON_BOUNDARY * (slopes * geometry.width).norm(dim=1)
        on_surface = geometry.distance(geometry.domain, points).abs() <= reach
        normals[:, columns] = slopes[:, columns] * on_surface[:, None]
    for k in columns:
        for sign, end in ((-1.0, geometry.low[k]), (1.0, geometry.high[k])):
            on_wall = (points[:, k] - end).abs() <= ON_BOUNDARY * geometry.width[k]
            normals[on_wall & ~normals.any(1), k] = sign
    inside = (~normals.any(1)).nonzero()
    if len(inside):
        pairs = zip(problem.space.names, points[int(inside[0])].tolist(), strict=True)
        where = ", ".join(f"{name} = {value:g}" for name, value in pairs)
        raise ValueError(
            f"u.dn() or u.normal() needs points on the boundary, and {where} is not; elsewhere, "
            "write the direction out, as in u.d('x')"
        )
    return (normals / normals.norm(dim=1, keepdim=True)).to(x)
