"""The defaults solve problems with too many inputs for a mesh, and judge them rightly."""

import pytest
import torch

from llhd.pinn import Condition, Problem, TrainingWarning, solve


def bowl(d):
    names = [f"x{k}" for k in range(d)]
    exact = lambda *x: torch.cosh(torch.stack(x) - 0.4).sum(0)
    return Problem(
        dict.fromkeys(names, (0, 1)),
        lambda u, *x: u.laplacian(*names) - exact(*x),
        [Condition("walls", lambda u, *x: u.value - exact(*x))],
        exact=exact,
    )


@pytest.mark.slow
def test_a_solution_that_bends_in_more_directions_than_a_layer_has_units():
    problem = bowl(50)
    with pytest.warns(TrainingWarning, match="not converged"):
        solution = solve(problem, steps=25, n=233, seed=0)
    x = problem.terms[0].sample(problem.space, 1009)
    true = solution.exact(x)
    error = float((solution(x) - true).square().mean().sqrt() / true.std())
    assert error < 0.25 and 1 / 5 < solution.estimated_error / error < 5
