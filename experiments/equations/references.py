"""What each standard problem is scored against, and on what."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import llhd
from llhd.pinn import Problem, solution
from llhd.pinn.evaluation import exact_values

from . import boxes, classical, elements, everyday, hard, shaped, spectral

#: From all fields ``(n, k)`` to the quantity that the literature scores, where that is not all.
SCORED: dict[str, Callable[[Tensor], Tensor]] = {
    "nls": lambda h: h.norm(dim=1),
    "cavity": lambda flow: flow[:, :2],
    "poisson_inverse": lambda fields: fields[:, 1],
    "heat_inverse": lambda fields: fields[:, 1],
    "gray_scott": lambda fields: fields[:, 1],
}


#: The points on which the error is followed during training.
LOOKED_AT = 2048


def problem(name: str, **arguments: Any) -> Problem:
    module = next(module for module in (boxes, everyday, hard, shaped) if hasattr(module, name))
    return getattr(module, name)(**arguments)


def classical_solver(name: str) -> Any:
    """None if there is none, or if it needs scikit-fem and that is not installed."""
    if hasattr(elements, name) and not importlib.util.find_spec("skfem"):
        return None
    solvers = (getattr(module, name, None) for module in (classical, spectral, elements))
    return next(filter(None, solvers), None)


def solved(name: str, **arguments: Any) -> tuple[Tensor, Tensor]:
    """The classical solver's points ``(n, d)`` and values ``(n, fields)``."""
    points, values = classical_solver(name)(**arguments)
    return torch.from_numpy(points), torch.from_numpy(values.copy())


def reference(name: str, problem: Problem, **arguments: Any) -> tuple[Tensor, Tensor]:
    """The exact solution on a lattice, or else the classical solver's."""
    if problem.exact is None:
        if classical_solver(name) is None:
            raise ValueError(f"the reference of {name} needs scikit-fem; pip install scikit-fem")
        return solved(name, **arguments)
    points = llhd.lattice_design(solution.ERROR_POINTS, problem.space, effort=1, seed=0).points()
    points = points[problem.contains(points)]
    return points, exact_values(problem, points)


class Reference(NamedTuple):
    """A problem's true values ``(n, fields)`` at some points. ``name`` chooses what is scored."""

    name: str
    points: Tensor
    true: Tensor

    def error(self, predict: Callable[[Tensor], Tensor]) -> float:
        return errors(self.name, predict(self.points), self.true)["error"]

    def thinned(self) -> Reference:
        """So few of the points that a look costs about a step."""
        rows = np.random.default_rng(0).permutation(len(self.points))[:LOOKED_AT]
        return Reference(self.name, self.points[rows], self.true[rows])


def has_reference(pde: dict[str, Any], problem: Problem) -> bool:
    return bool(problem.exact or classical_solver(_own_name(pde)))


def of_config(pde: dict[str, Any], problem: Problem) -> Reference | None:
    """The exact solution, or for one of our outside problems its classical solver."""
    name = _own_name(pde)
    if not has_reference(pde, problem):
        if name:
            print("No error is given: this problem's reference needs pip install scikit-fem")
        return None
    arguments = {key: value for key, value in pde.items() if key not in ("_target_", "label")}
    return Reference(name, *reference(name, problem, **arguments))


def _own_name(pde: dict[str, Any]) -> str:
    module, _, name = pde["_target_"].rpartition(".")
    return name if module.startswith(__package__) else ""


def worst_field(found: Tensor, true: Tensor) -> float:
    """The largest error of a field, as a share of its standard deviation."""
    gaps = found.cpu().reshape(true.shape) - true
    return float((gaps.square().mean(0).sqrt() / true.std(0)).max())


def errors(name: str, found: Tensor, true: Tensor) -> dict[str, float]:
    """The relative L2 error of what is scored, and the worst field's against its variation.

    A reference may lack the last fields, as that of a flow lacks the pressure.
    """
    found = found.cpu().reshape(len(true), -1)[:, : true.shape[1]]
    scored = SCORED.get(name, lambda fields: fields)
    return {
        "error": float((scored(found) - scored(true)).norm() / scored(true).norm()),
        "worst field": worst_field(found, true),
    }
