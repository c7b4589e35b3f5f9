"""Default solves in five to a hundred inputs, with their verdicts."""

from __future__ import annotations

from typing import Any

from llhd import pinn

from ..equations.many_inputs import MANY_INPUTS
from ..measure import timed
from ..records import Row


def measure(name: str, seed: int, device: str, **options: Any) -> Row:
    problem = MANY_INPUTS[name]()
    options |= {"seed": seed, "device": device, "progress": False}
    solution, seconds = timed(lambda: pinn.solve(problem, **options))
    x = problem.terms[0].sample(problem.space, 10_007)
    true = solution.exact(x)
    gap = float((solution(x) - true).square().mean().sqrt())
    return {
        "error": solution.error(x),
        "error ÷ std": gap / float(true.std()),
        "estimate": solution.estimated_error,
        "converged": solution.converged,
        "s": seconds,
    }
