"""Each rival against a dense GP."""

import math

import pytest
import torch

import llhd
from llhd.experiments.functions import ackley
from llhd.experiments.rivals import local
from llhd.experiments.rivals.sparse_grid import SparseGrid, grid_size
from llhd.experiments.rivals.task import Task
from llhd.gp.hyperparameters.composite_likelihood import Fit
from llhd.gp.kernels.gpytorch_kernels import make_kernel

FIT = Fit(make_kernel("matern32", 2, torch.device("cpu")).requires_grad_(False), 1e-4, 0.0)
POINTS, X = llhd.sample("lhd", 80, 2, seed=0), llhd.sample("iid", 5, 2, seed=1)


def kriging(matrix, cross, y):
    inverse = matrix.inverse()
    mean = (inverse @ y).sum() / inverse.sum()
    return mean + cross @ inverse @ (y - mean)


def covariances(points, x):
    noise = FIT.nugget * torch.eye(len(points), dtype=torch.float64)
    return FIT.kernel(points).to_dense() + noise, FIT.kernel(x[None], points).to_dense()[0]


@pytest.mark.parametrize("method", [local.partitioned, local.nearest])
def test_pd_and_nn(method, monkeypatch):
    runs = []
    monkeypatch.setattr(local, "_fit", lambda *_: FIT)
    task = Task(lambda x: runs.append(x) or ackley(x), 2, 80, 20, "matern32", False, 0, "cpu")
    found, points = method(task).fit()(X), torch.cat(runs)
    for x, mean in zip(X, found, strict=True):
        same_cell = ((points >= 0.5) == (x >= 0.5)).all(1)
        used = points[
            same_cell if method is local.partitioned else (points - x).norm(dim=1).argsort()[:20]
        ]
        assert len(used) == 20 and mean == pytest.approx(
            kriging(*covariances(used, x), ackley(used))
        )


def test_lagp_adds_the_run_that_lowers_the_variance_most():
    def explained(rows):
        matrix, cross = covariances(POINTS[rows], X[0])
        return cross @ torch.linalg.solve(matrix, cross)

    chosen = (POINTS - X[0]).norm(dim=1).argsort()[:6].tolist()
    while len(chosen) < 12:
        chosen.append(max(set(range(80)) - set(chosen), key=lambda row: explained([*chosen, row])))
    rows = lambda x: local.variance_reducing(FIT, POINTS, x, 12)
    assert rows(X[0]).tolist() == chosen
    expected = kriging(*covariances(POINTS[chosen], X[0]), ackley(POINTS[chosen]))
    assert local.predict_locally(FIT, POINTS, ackley(POINTS), X[:1], rows)[0] == pytest.approx(
        expected
    )


def test_the_sparse_grid_is_exact():
    assert [grid_size(3, 14), grid_size(4, 10), grid_size(6, 8)] == [4089, 8361, 40_081]
    grid, x = SparseGrid(3, 4, "matern32", "cpu"), llhd.sample("iid", 9, 3, seed=0)
    points, y = grid.points, ackley(grid.points)
    assert len(points.unique(dim=0)) == grid_size(3, 4)
    parameters = torch.tensor([[0.3, 0.5, 0.7], [1e-3] * 3], dtype=torch.float64).log()

    def product(a):
        r = math.sqrt(3) * (a[:, None] - points).abs() / parameters[0].exp()
        return ((1 + r) * torch.exp(-r) + 1e-3 * (r == 0)).prod(2)

    torch.testing.assert_close(
        grid.predictor(parameters, y)(x), kriging(product(points), product(x), y)
    )
    inverse = product(points).inverse()
    residual = y - (inverse @ y).sum() / inverse.sum()
    value = (torch.log(residual @ inverse @ residual / len(y)) - inverse.logdet() / len(y)) / 2
    assert grid.negative_log_likelihood(parameters, y) == pytest.approx(value)
