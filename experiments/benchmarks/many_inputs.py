"""Default solves in five to a hundred inputs, with their verdicts, and the cost of a step."""

from __future__ import annotations

from typing import Any

import numpy as np

from llhd import pinn
from llhd.pinn.nn.piecewise import PiecewiseNetwork
from llhd.pinn.nn.polynomials import Series

from ..equations.many_inputs import MANY_INPUTS, poisson_100
from ..measure import timed
from ..records import Row


def measure(name: str, seed: int, device: str, **options: Any) -> Row:
    problem = MANY_INPUTS[name]()
    options |= {"seed": seed, "device": device, "progress": False}
    solution, seconds = timed(lambda: pinn.solve(problem, **options))
    x = problem.terms[0].sample(problem.space, 10_007)
    true = solution.exact(x)
    gap = float((solution(x) - true).square().mean().sqrt())
    network = solution.network
    return {
        "error": solution.error(x),
        "error ÷ std": gap / float(true.std()),
        "estimate": solution.estimated_error,
        "converged": solution.converged,
        "by a series": isinstance(network, PiecewiseNetwork)
        and isinstance(network.nets()[0].subnets[0].spec, Series),
        "s": seconds,
    }


def step(d: int, steps: int, device: str) -> Row:
    """A Gauss–Newton step of one network on Poisson's equation, without the first."""
    times: list[float] = []
    options: Any = {"network": pinn.MLP(16, 3), "n": 610, "seed": 0, "progress": False}
    note = lambda status: times.append(status.seconds)
    pinn.solve(poisson_100(d), steps=1 + steps, callback=note, device=device, **options)
    return {"ms per step": 1000 * float(np.median(np.diff(times)))}
