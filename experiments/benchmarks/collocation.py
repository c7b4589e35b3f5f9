"""The default collocation points beside Sobol's, paired by seed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from llhd import pinn

from ..comparisons.pinn_designs import geometric_mean
from ..equations import smooth
from ..records import Row

PROBLEMS = smooth.TUNED | smooth.HELD_OUT
DESIGNS: dict[str, Row] = {
    "Sobol": {"design": "sobol"},
    "default": {},
    "one lattice": {"design_options": {"criterion": "wd"}},
}


def against_sobol(
    name: str, designs: Sequence[str], seeds: Sequence[int], device: str, **options: Any
) -> Row:
    """The geometric means of the errors' ratios, with their 95% intervals."""
    problem = PROBLEMS[name]()
    x = problem.terms[0].sample(problem.space, 10_007)

    def errors(design: str) -> np.ndarray:
        chosen: Row = DESIGNS[design] | options | {"network": pinn.MLP(12, 3), "progress": False}
        solutions = pinn.solve_ensemble(problem, seeds, device=device, **chosen)
        return np.array([solution.error(x) for solution in solutions])

    sobol = errors("Sobol")
    found: Row = {"inputs": problem.space.d, "Sobol's error": geometric_mean(sobol.tolist())[0]}
    for design in designs:
        labels = f"{design} ÷ Sobol", f"{design}: from", f"{design}: to"
        found |= dict(zip(labels, geometric_mean(errors(design) / sobol), strict=True))
    return found
