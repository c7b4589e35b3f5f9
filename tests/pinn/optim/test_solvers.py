"""Every linear solver gives the dense step, and a network over the budget gets all of llhd."""

import numpy as np
import pytest
import torch

from llhd.pinn import MLP, Ball, Condition, Data, GaussNewton, Interface, Mean, Problem, solve
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.sketch import Sketch
from llhd.pinn.optim import by_rows, jacobians
from llhd.pinn.optim.gauss_newton import SOLVERS
from llhd.pinn.training.settings import resolve

SQUARE = {"x": (-1, 1), "y": (-1, 1)}
wavy = lambda x, y: torch.sin(2 * x + y)
POISSON = Problem(
    SQUARE,
    lambda u, x, y: u.laplacian("x", "y") + 5 * wavy(x, y) - u.value**3 + wavy(x, y) ** 3,
    [Condition("walls", lambda u, x, y: u.value - wavy(x, y))],
    exact=wavy,
)


@pytest.fixture(scope="module")
def mixed(small_budget):
    """Two subnetworks, two regions, an unknown, an interface and a mean."""
    return Problem(
        SQUARE,
        lambda w, x, y: (w.unknown("k") * w["u"].d("x", "y"), w["v"].d("x") * w["u"].value),
        [
            Interface("core", lambda a, b, x, y: a["u"].dn() * b["v"].value),
            Mean(lambda w, x, y: w.unknown("k") * w["u"].value ** 2, 1),
        ],
        regions={"core": Ball({"x": 0, "y": 0}, 0.4)},
        fields=("u", "v"),
        depends={"v": ("x",)},
        unknowns={"k": 2},
    )


@pytest.mark.parametrize("entries, visits", [(2**24, 0), (0, 0), (0, 10**9)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_gives_the_dense_step(mixed, solver, entries, visits, budget, monkeypatch):
    settings = resolve(mixed, network=MLP(4, 2, sharpness=1), n=34)
    objective = Objective(mixed, settings.network, torch.device("cpu"), torch.float64, visits)
    theta = objective.initial(list(map(np.random.default_rng, (0, 1))))
    batch = Collocation(objective, settings, [0, 1]).draw(0, theta)
    whole = jacobians.WholeJacobian(objective, theta, batch)
    transposed, residuals = whole.transposed.clone(), whole.residuals
    gram = transposed @ transposed.mT
    damped = gram + 0.01 * torch.eye(objective.size, dtype=torch.float64)
    expected = -torch.linalg.solve(damped, transposed @ residuals[:, :, None])[:, :, 0]

    budget(jacobian_entries=entries, centres=17)
    monkeypatch.setattr(jacobians, "BLOCK", 16)
    monkeypatch.setattr(jacobians, "chunk_size", lambda *_: 10**4)
    monkeypatch.setattr(by_rows, "TOLERANCE", 1e-10)
    system = SOLVERS[solver](objective, theta, batch)
    assert system.factor(theta.new_full((2,), 0.01)).all()
    torch.testing.assert_close(system.scale, gram.diagonal(dim1=1, dim2=2).mean(1))
    torch.testing.assert_close(system.step(), expected)
    torch.testing.assert_close(system.step(2 * residuals), 2 * expected)


def test_a_sketch_is_a_matrix_with_orthogonal_columns():
    sketch = Sketch(23, 5, np.random.default_rng(0), torch.zeros(0, dtype=torch.float64))
    matrix = torch.stack([sketch.expand(unit) for unit in torch.eye(5, dtype=torch.float64)], 1)
    assert (matrix != 0).sum(1).tolist() == [1] * 23
    values = torch.linspace(1, 2, 46, dtype=torch.float64).view(23, 2)
    torch.testing.assert_close(sketch.reduce(values), matrix.T @ values)
    diagonal = matrix.T @ values[:, 0].diag() @ matrix
    torch.testing.assert_close(sketch.reduce(values, 2)[:, 0].diag(), diagonal)


@pytest.mark.parametrize("dense_side", [10**4, 100], ids=["rows", "iterative"])
def test_a_network_over_the_budget_is_trained_refined_and_judged(dense_side, budget):
    budget(weights=250, jacobian_entries=0, dense_side=dense_side, centres=100, second_width=2)
    options = {"network": MLP(20, 2, sharpness=1), "n": 55, "steps": 16, "seed": 0}
    plain, refined = (solve(POISSON, refine=refine, **options) for refine in (False, True))
    assert plain.error() < 0.01 and refined.error() < plain.error() / 30
    assert 0.7 < plain.estimated_error / plain.error() < 2


def test_a_large_module_is_judged_by_its_own_weights(budget):
    budget(weights=250, second_width=2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [torch.nn.Linear(2, 80), torch.nn.Tanh(), torch.nn.Linear(80, 1)]
    solution = solve(POISSON, network=torch.nn.Sequential(*layers), n=55, steps=8, seed=0)
    assert 0.7 < solution.estimated_error / solution.error() < 2


def test_a_solver_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="choose from weights, rows, iterative"):
        GaussNewton(solver="qr")
    data = Data([[0.0, 0.0]], [0.0])
    measured = Problem(SQUARE, POISSON.residual, POISSON.conditions, data=data)
    with pytest.raises(ValueError, match="cannot weigh data"):
        solve(measured, network=MLP(4, 1), n=34, optimizer=GaussNewton(1, solver="rows"))
