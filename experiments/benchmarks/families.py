"""A family's worst member, and from how many members it is cheaper than a classical solver."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd import pinn
from llhd.pinn.family.members import parameter_space

from ..equations import members, references
from ..equations.families import FAMILIES
from ..measure import fastest, timed
from ..records import Row

#: The levels of a member's inputs, if it has one or two.
LEVELS = {1: (1001,), 2: (401, 21)}
#: The members that are tried, in the unit box of one or three parameters.
TRIED = {
    1: [(0,), (0.03,), (0.2,), (0.41,), (0.7,), (0.95,), (1,)],
    3: [*itertools.product((0, 1), repeat=3), (0.41, 0.7, 0.2), (0.95, 0.2, 0.41)],
}


def _members(problem: pinn.Problem) -> list[dict[str, float]]:
    unit = torch.tensor(TRIED[len(problem.parameters)], dtype=torch.float64)
    rows = parameter_space(problem).from_unit(unit).tolist()
    return [dict(zip(problem.parameters, row, strict=True)) for row in rows]


def _error(found: Any, true: Tensor) -> float:
    """The worst field's. It is infinite where a coarse solver has blown up."""
    error = references.worst_field(torch.as_tensor(found), true)
    return math.inf if math.isnan(error) else error


def measure(name: str, seed: int, device: str, **options: Any) -> Row:
    problem = FAMILIES[name]()
    classical = getattr(members, name)
    solve = partial(pinn.solve, problem, seed=seed, device=device, progress=False, **options)
    family, seconds = timed(solve)
    tried = _members(problem)
    solutions = [family.at(**values) for values in tried]
    space = solutions[0].problem.space
    pairs = zip(space.axes, LEVELS[space.d], strict=True)
    lines = [np.linspace(axis.low, axis.high, count) for axis, count in pairs]
    x = torch.cartesian_prod(*map(torch.from_numpy, lines)).view(-1, space.d)

    def truth(member: pinn.Solution, values: dict[str, float]) -> Tensor:
        if name == "burgers_family":
            return pinn.burgers(**values).exact(*x.T)  # type: ignore[misc]
        if problem.exact:
            return member.exact(x).cpu()
        return torch.from_numpy(classical(lines, members.UTMOST, **values)).view(len(x), -1)

    truths = list(map(truth, solutions, tried))
    errors = np.array([_error(own(x), true) for own, true in zip(solutions, truths, strict=True)])
    ratios = np.array([own.estimated_error for own in solutions]) / errors

    def classical_seconds(values: dict[str, float], true: Tensor) -> float:
        """At the least effort that is as accurate as the family's worst member."""
        calls = [
            partial(classical, lines, effort, **values) for effort in range(members.UTMOST + 1)
        ]
        return fastest(next((c for c in calls if _error(c(), true) <= errors.max()), calls[-1]))

    theirs = float(np.mean(list(map(classical_seconds, tried, truths))))
    ours = fastest(lambda: family.at(**tried[0])(x))
    points = problem.terms[0].sample(problem.space, 20 * 500)
    few = fastest(lambda: family(points)) / 500
    return {
        "worst member": errors.max(),
        "estimate": family.estimated_error,
        "members' estimate ÷ error: least": ratios.min(),
        "most": ratios.max(),
        "s": seconds,
        "ms a member": 1e3 * ours,
        "classical ms a member": 1e3 * theirs,
        "break-even": seconds / (theirs - ours) if theirs > ours else math.inf,
        # As in a calibration, which asks each of many members for a few values.
        "break-even at 20 points": seconds / (theirs - few) if theirs > few else math.inf,
    }
