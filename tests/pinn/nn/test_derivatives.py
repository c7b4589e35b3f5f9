import math

import mpmath
import numpy as np
import pytest
import torch

import llhd
from llhd.pinn import MLP, Condition, Problem, burgers, wave
from llhd.pinn.loss.objective import Objective
from llhd.pinn.optim import jacobians
from llhd.pinn.optim.gauss_newton import SOLVERS
from llhd.pinn.problem.field import Field, derivatives

CPU = torch.device("cpu")
BOX = {"x": (-1, 1), "y": (-1, 1)}
SYSTEM = Problem(
    BOX,
    lambda u, x, y: (
        u["a"].d("x", "y") * u["b"].value + u.unknown("k") * u["b"].d("y", "y"),
        u["a"].d("x") - torch.sin(x * y),
    ),
    [Condition({"x": 1}, lambda u, x, y: u.d("x") + 2 * u.value, weight=3)],
    fields=("a", "b"),
    unknowns={"k": 0.3},
    output=lambda raw, x, y: torch.stack([raw[:, 0] * raw[:, 1] + x, torch.exp(raw[:, 1] * y)], 1),
)
PERIODIC = Problem(
    {"x": (0, 3), "y": (1, 2)}, lambda u, x, y: u.d("x", "x") + u.d("x", "y"), periodic="x"
)
HIGH = Problem(
    BOX,
    lambda u, x, y: u.d("x", "x", "y") * u.value + u.d(*"yyyy"),
    output=lambda r, x, y: r * x * y,
)


def setup(problem, network=None, n=9):
    objective = Objective(problem, network or MLP(5, 2, sharpness=1), CPU, torch.float64)
    points = llhd.sample("iid", n, problem.space, seed=0)[None]
    return objective, objective.initial([np.random.default_rng(0)]), [points] * len(problem.terms)


def linearise(objective, theta, batch):
    system = jacobians.WholeJacobian(objective, theta, batch)
    return system.residuals[0], system.transposed[0].T.clone()


@pytest.mark.parametrize("problem", [burgers(), wave(), SYSTEM, PERIODIC, HIGH])
def test_residuals_and_jacobians_match_plain_autograd(problem):
    objective, theta, batch = setup(problem)

    def plain(theta):
        inputs = [column.clone().requires_grad_() for column in batch[0][0].T]
        u = problem.transform(objective.network.values(theta, torch.stack(inputs, 1)), inputs)
        fields = {name: k for k, name in enumerate(problem.fields)}
        field = Field(derivatives(u, inputs), problem.space.names, fields, {"k": 0.3 * theta[-1]})
        rows = []
        for term in problem.terms:
            r = term.function(field, *inputs)
            rows.append(
                (torch.cat(r) if isinstance(r, tuple) else r.t().flatten()) * term.weight**0.5 / 3
            )
        return torch.cat(rows)

    residuals, jacobian = linearise(objective, theta, batch)
    torch.testing.assert_close(residuals, plain(theta[0]))
    torch.testing.assert_close(objective.residuals(theta, batch)[0], residuals)
    torch.testing.assert_close(jacobian, torch.autograd.functional.jacobian(plain, theta[0]))
    torch.testing.assert_close(objective.pull_back(theta, batch)[1][0], jacobian.T @ residuals)


class Branching(torch.nn.Tanh):
    """Looks at its data, which vmap cannot follow."""

    def forward(self, x):
        return x.tanh() if x.abs().max().item() < math.inf else x


@pytest.mark.parametrize("activation", [torch.nn.Tanh, Branching])
def test_a_module_gives_what_the_fast_path_gives(activation):
    fast, theta, batch = setup(SYSTEM)
    layer = torch.nn.Linear
    module = torch.nn.Sequential(layer(2, 5), activation(), layer(5, 5), activation(), layer(5, 2))
    slow = setup(SYSTEM, module)[0]
    torch.testing.assert_close(linearise(slow, theta, batch), linearise(fast, theta, batch))
    torch.testing.assert_close(slow.pull_back(theta, batch), fast.pull_back(theta, batch))


@pytest.mark.parametrize("problem", [burgers(), burgers(0.2), burgers(0.001), wave(), wave(0.7)])
def test_the_exact_solutions_satisfy_their_equations(problem):
    x, t = (c.clone().requires_grad_() for c in llhd.sample("llhd", 500, problem.space, seed=0).T)
    u = Field(derivatives(problem.exact(x, t)[:, None], [x, t]), ("x", "t"), {"u": 0}, {})
    assert problem.residual(u, x, t).abs().max() < 1e-7
    torch.testing.assert_close(problem.exact(x, 0 * t), problem.output(x, x, 0 * t))


@pytest.mark.parametrize("n, solver", [(5, "rows"), (300, "weights")])
@pytest.mark.parametrize("length", [1.0, 0.3])
def test_corrections_converge_to_the_step_that_knows_the_true_residuals(n, solver, length):
    objective, theta, batch = setup(burgers(0.2), n=n)
    residuals, jacobian = linearise(objective, theta, batch)
    system, trial = SOLVERS[solver](objective, theta, batch), theta
    system.factor(theta.new_tensor([5.0]))
    for _ in range(30):
        trial = system.corrected(trial, objective.residuals(trial, batch), length)
    left = objective.residuals(trial, batch)[0] - (1 - length) * residuals
    torch.testing.assert_close(jacobian.T @ left, -5 * (trial - theta)[0])
    assert not torch.allclose(trial - theta, length * system.step())


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("nu", [0.01, 0.01 / math.pi])
def test_the_burgers_reference_has_no_error_but_rounding_anywhere(nu):
    """Against the same integral on a far finer and wider rule, in extended precision."""
    points = llhd.sample("llhd", 987, burgers().space, seed=0)
    x, t = points.numpy().T.astype(np.longdouble)[..., None]
    pi, nodes = np.arccos(np.longdouble(-1)), np.arange(-600, 601, dtype=np.longdouble) / 32
    y = pi * (x - np.sqrt(4 * nu * t) * nodes)
    weights = np.exp(-(nodes**2) - np.cos(y) / (2 * pi * nu))
    expected = -(weights * np.sin(y)).sum(1) / weights.sum(1)
    error = burgers(nu).exact(*points.T).numpy() - expected
    assert np.linalg.norm(error) < 1e-15 * np.linalg.norm(expected)


@pytest.mark.parametrize("nu", [0.01, 0.01 / math.pi])
def test_the_burgers_reference_is_exact_to_rounding(nu):
    """Against the Fourier–Bessel series of the same solution, in 120 digits."""
    points = [(0.003, 0.5), (-0.01, 1.0), (0.3, 0.32), (-0.9, 0.05)]
    with mpmath.workdps(120):
        z = 1 / (2 * mpmath.pi * nu)
        terms = [(k, (-1) ** k * mpmath.besseli(k, z)) for k in range(1, 160)]

        def series(x, t):
            decayed = [
                (k, c * mpmath.exp(-mpmath.mpf(nu) * t * (k * mpmath.pi) ** 2)) for k, c in terms
            ]
            top = sum(k * c * mpmath.sin(k * mpmath.pi * x) for k, c in decayed)
            bottom = sum(c * mpmath.cos(k * mpmath.pi * x) for k, c in decayed)
            return float(4 * mpmath.pi * nu * top / (mpmath.besseli(0, z) + 2 * bottom))

        expected = [series(*point) for point in points]
    found = burgers(nu).exact(*torch.tensor(points, dtype=torch.float64).T)
    assert found.tolist() == pytest.approx(expected, rel=0, abs=1e-14)
