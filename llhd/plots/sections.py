"""Which condition lies where in a plane through a problem, for drawing."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import NUDGE
from llhd.pinn.problem.coverage import covered
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.roles import time_input
from llhd.pinn.problem.terms import DataTerm

#: The lines of the grid along each input, on which edges are sought.
LINES = 400


def section(problem: Problem, held: Mapping[int, float]) -> dict[str, Tensor]:
    """Points ``(m, d)`` for each term that shows in the plane where those inputs are held."""
    geometry = problem.geometry
    label = lambda x: geometry.region(x, strict=True).where(geometry.holds(x), -1)
    x, nudge = _edges(problem, held, label)
    found, bare = {}, torch.ones_like(x[:, 0], dtype=torch.bool)
    for term in problem.terms[1:]:
        if isinstance(term, DataTerm):
            points = term.points[:, : problem.space.d]
        elif len(term.face) > 1:
            points = term.sample(problem.space, 233)
            for k, at in held.items():
                points[:, k] = term.face.get(k, at)
        else:
            holds = covered([term], x, nudge)
            points, bare = x[holds], bare & ~holds
        for k, at in held.items():
            points = points[(points[:, k] - at).abs() <= 0.01 * geometry.width[k]]
        if len(points):
            found[term.name] = points
    time = time_input(spec_of(problem), problem.terms) if problem.terms else None
    if time is not None:  # the final time needs no condition
        bare &= x[:, time] < geometry.high[time] - nudge[:, time].abs()
    return found | ({"no condition": x[bare]} if bare.any() and problem.output is None else {})


def _edges(
    problem: Problem, held: Mapping[int, float], label: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Where the label changes along a grid's lines, by bisection, and a step across each place."""
    geometry = problem.geometry
    levels = (geometry.low.new_tensor(range(-1, LINES + 1)) + 0.5) / LINES
    lines = [
        levels.new_tensor([held[k]]) if k in held else geometry.low[k] + geometry.width[k] * levels
        for k in range(problem.space.d)
    ]
    grid = torch.cartesian_prod(*lines).view(LINES + 2, LINES + 2, -1)
    behind = torch.cat([grid[:-1].flatten(0, 1), grid[:, :-1].flatten(0, 1)])
    ahead = torch.cat([grid[1:].flatten(0, 1), grid[:, 1:].flatten(0, 1)])
    changes = label(behind) != label(ahead)
    behind, ahead = behind[changes], ahead[changes]
    first, nudge = label(behind), (ahead - behind) * LINES * NUDGE
    for _ in range(30):
        middle = (behind + ahead) / 2
        same = (label(middle) == first)[:, None]
        behind, ahead = middle.where(same, behind), ahead.where(same, middle)
    return behind, nudge.where(first[:, None] >= 0, -nudge)
