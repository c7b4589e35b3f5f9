"""Solving on shapes: exact solutions, two materials, means, marching, files and plots."""

import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from llhd import plots
from llhd.experiments.equations import shaped
from llhd.pinn import (
    MLP,
    Ball,
    Box,
    Condition,
    Data,
    Interface,
    Mean,
    Problem,
    SignedDistance,
    Solution,
    solve,
    solve_ensemble,
)
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Objective
from llhd.pinn.training.settings import resolve

pytestmark = pytest.mark.usefixtures("small_budget")

SQUARE = {"x": (-1, 1), "y": (-1, 1)}
HOLE = Ball({"x": 0, "y": 0}, 0.4)
SMALL = {"network": MLP(10, 3, sharpness=2), "n": 377, "steps": 40, "refine": True, "seed": 0}
TINY = {"network": MLP(6, 2, sharpness=1), "n": 89}
POINTS = torch.tensor([[0.5, 0.1], [-0.7, 0.2], [0.0, 0.45]], dtype=torch.float64)


def true_error(solution):
    x = solution.problem.terms[0].sample(solution.problem.space, 4181)
    return float((solution(x) - solution.exact(x)).square().mean().sqrt() / solution.exact(x).std())


@pytest.fixture(scope="module")
def inclusion():
    return solve(shaped.inclusion(), **SMALL)


@pytest.mark.parametrize("name", ["annulus", "star"])
def test_smooth_solutions_reach_five_digits(name):
    solution = solve(getattr(shaped, name)(), **SMALL)
    assert solution.error() < 1e-5 and solution.converged


def test_an_inclusion_has_its_kink(inclusion):
    error = true_error(inclusion)
    assert inclusion.error() < 1e-5 and error / 3 < inclusion.estimated_error < 100 * error
    x = torch.tensor([[0.399, 0.0], [0.401, 0.0]], dtype=torch.float64, requires_grad=True)
    slopes = torch.autograd.grad(inclusion(x).sum(), x)[0][:, 0]
    assert float(slopes[1] / slopes[0]) == pytest.approx(100, rel=0.01)


def layers(conditions):
    ends = [Condition({"x": 0}, lambda u, x: u.value), Condition({"x": 3}, lambda u, x: u.dn() - 1)]
    regions = {"first": Box({"x": (0, 1)}), "second": Box({"x": (0, 2)})}
    return Problem({"x": (0, 3)}, lambda u, x: u.d("x", "x"), ends + conditions, regions=regions)


def contact(inside, outside, x):
    flux = lambda u: u.by_region(first=4, second=2, rest=1) * u.dn()
    return outside.value - inside.value - flux(inside) / 2, flux(inside) - flux(outside)


def test_layers_with_contact_resistance_jump():
    wall = layers([Interface("first", contact), Interface("rest", contact)])
    solution = solve(wall, steps=20, refine=True, seed=0, **TINY)
    np.testing.assert_allclose(solution([0.5, 1, 1.5, 2.5]), [0.125, 0.25, 1, 2.25], rtol=1e-6)


def test_regions_must_be_joined_and_named():
    with pytest.raises(ValueError, match="nothing joins the regions that meet near x=2"):
        layers([Interface("first", contact)])
    with pytest.raises(ValueError, match="has first, second, not 'third'"):
        layers([Interface("third", contact)])
    with pytest.raises(ValueError, match="one value for each region"):
        layers([Interface("second", lambda a, b, x: a.by_region(first=1, second=2))])
    with pytest.raises(TypeError, match=r"\(inside, outside, x\)"):
        layers([Interface("second", lambda u, x: u.value)])


def test_a_normalised_mode_finds_its_eigenvalue():
    solution = solve(shaped.drum(), **SMALL)
    assert solution.unknowns["eigenvalue"] == pytest.approx(5.783185963, rel=1e-6)
    assert solution.error() < 1e-5


def test_the_jacobian_of_interfaces_and_means_matches_differences():
    joined = lambda a, b, x, y: (
        (a.value * b.value).sum(1) + a["v"].dn() * b.normal("x") - b["u"].dn()
    )
    problem = Problem(
        SQUARE,
        lambda w, x, y: w.by_region(core=w.unknown("k"), rest=x)[:, None] * w.d("x"),
        [Interface("core", joined), Mean(lambda w, x, y: w.unknown("k")[:, None] * w.value**2, 1)],
        regions={"core": HOLE},
        fields=("u", "v"),
        depends={"v": ("x",)},
        unknowns={"k": 2},
        output=lambda raw, x, y: raw * (2 + y)[:, None],
    )
    settings = resolve(problem, **TINY)
    objective = Objective(problem, settings.network, torch.device("cpu"), torch.float64)
    theta, direction = objective.initial(list(map(np.random.default_rng, (0, 1)))).split(1)
    batch = Collocation(objective, settings, [0]).draw(0, theta)
    rows = theta.new_empty(1, objective.size, sum(objective.lengths(batch)))
    for piece in objective.pieces(theta, batch):
        piece.jacobian(rows[:, :, piece.rows])
    ahead, behind = (objective.residuals(theta + h * direction, batch) for h in (1e-6, -1e-6))
    torch.testing.assert_close(direction @ rows[0], (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-7)
    residuals, gradient = objective.pull_back(theta, batch)
    torch.testing.assert_close(gradient, residuals @ rows[0].T)


def cooling(domain):
    exact = lambda x, y, t: torch.exp(-2 * t) * torch.cos(x) * torch.cos(y)
    given = lambda u, x, y, t: u.value - exact(x, y, t)
    conditions = [
        Condition({"t": 0}, given),
        Condition("walls", given, part=lambda x, y, t: t < 0.2),
        Condition("walls", given, part=lambda x, y, t: t >= 0.2),
    ]
    heat = lambda u, x, y, t: u.d("t") - u.laplacian("x", "y")
    return Problem(SQUARE | {"t": (0, 1)}, heat, conditions, domain=domain, exact=exact)


@pytest.fixture(scope="module")
def ring():
    return cooling(Ball({"x": 0, "y": 0}, 1) - HOLE)


def test_a_march_on_a_shape_resumes(ring, tmp_path):
    options = TINY | {"march": True, "steps": 20, "tolerance": 0.01, "seed": 0}
    unbroken = solve(ring, **options)
    assert len(unbroken.windows) > 1 and unbroken.error() < 0.01
    assert 1 / 3 < unbroken.estimated_error / true_error(unbroken) < 5
    options["checkpoint"] = tmp_path / "c"
    assert solve(ring, callback=lambda status: status.step == 25, **options).stopped
    assert solve(ring, **options).history["loss"].equal(unbroken.history["loss"])
    with pytest.raises(ValueError, match="another.*shape"):
        solve(cooling(Ball({"x": 0, "y": 0}, 1) - Ball({"x": 0, "y": 0}, 0.3)), **options)


def test_an_ensemble_on_a_shape_is_its_members(inclusion):
    members = solve_ensemble(inclusion.problem, [0, 1], steps=3, **TINY)
    alone = solve(inclusion.problem, steps=3, seed=1, **TINY)
    torch.testing.assert_close(members[1](POINTS), alone(POINTS))


def test_a_module_and_data_on_a_shape():
    exact = lambda x, y: x**2 + y**2
    problem = Problem(
        SQUARE,
        lambda u, x, y: u.laplacian("x", "y") - u.unknown("source"),
        [
            Condition(HOLE, lambda u, x, y: u.dn() + 0.8),
            Condition(Box(SQUARE), lambda u, x, y: u.value - exact(x, y)),
        ],
        domain=Box(SQUARE) - HOLE,
        data=Data(POINTS, exact(*POINTS.T)),
        unknowns={"source": 1},
    )
    assert solve(problem, steps=50, seed=0, **TINY).unknowns["source"] == pytest.approx(4, rel=0.01)
    module = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
    losses = solve(problem, network=module, optimizer="lbfgs", steps=10, n=55, seed=0).history[
        "loss"
    ]
    assert losses[-1] < losses[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_built_in_shapes_load_with_no_code(inclusion, ring, tmp_path):
    inclusion.save(tmp_path / "a")
    x = torch.cat([POINTS, POINTS / 3])
    assert Solution.load(tmp_path / "a")(x).equal(inclusion(x))
    torch.testing.assert_close(torch.jit.trace(inclusion, POINTS)(x), inclusion(x))
    solve(ring, steps=0, **TINY).save(tmp_path / "b")
    with pytest.warns(UserWarning, match="1 of 2 points.*holes"):
        Solution.load(tmp_path / "b")([[0, 0, 0], [0.4, 0, 0]])
    own = cooling(SignedDistance(("x", "y"), lambda x, y: x.hypot(y) - 1))
    solve(own, steps=0, seed=0, **TINY).save(tmp_path / "c")
    with pytest.raises(ValueError, match="needs its signed distance"):
        Solution.load(tmp_path / "c")
    assert Solution.load(tmp_path / "c", own).seed == 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_plots_leave_holes_blank_and_show_each_condition(ring):
    ax = plots.error(solve(ring, steps=0, **TINY), at={"t": 0.5}, ax=Figure().subplots())
    assert 1 - ax.collections[0].get_array().mask.mean() == pytest.approx(0.21 * math.pi, rel=0.02)
    ax = plots.conditions(shaped.back_step(), ax=Figure().subplots())
    drawn = {dots.get_label(): dots.get_offsets() for dots in ax.collections[1:]}
    assert "no condition" not in drawn
    np.testing.assert_allclose(drawn["inlet"].max(0), [0, 1], atol=0.01)
    np.testing.assert_allclose(drawn["wall on the inner walls"].max(0), [2, 2], atol=0.01)
