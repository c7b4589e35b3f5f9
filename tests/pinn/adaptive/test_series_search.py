"""In many inputs the defaults find a sparse series, which serves as any solution does."""

import math
import pickle

import pytest
import torch

import llhd
from llhd.pinn import Ball, Condition, Data, Mean, Problem, Solution, TrainingWarning, solve
from llhd.pinn.adaptive.controller import Controller

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("error::llhd.pinn.TrainingWarning"),
]
NAMES = list("abcde")
CUBE = dict.fromkeys(NAMES, (0, 1))
X = torch.linspace(0.05, 0.95, 40, dtype=torch.float64).view(5, 8).T.contiguous()


def wave(a, b, c, d, e):
    return torch.exp(a) * torch.sin(b) + c * torch.cos(d) + e


def nonlinear(conditions=None, **options):
    def residual(u, a, b, c, d, e):
        source = -c * torch.cos(d) - wave(a, b, c, d, e) ** 3 / 10
        return u.laplacian(*NAMES) - u.value**3 / 10 - source

    walls = [Condition("walls", lambda u, *x: u.value - wave(*x))]
    return Problem(CUBE, residual, conditions or walls, exact=wave, **options)


@pytest.fixture(scope="module")
def solution():
    return solve(nonlinear(), seed=0)


def test_few_interactions_are_found_to_rounding(solution):
    assert solution.error(X) < 1e-12 and solution.converged and solution.estimated_error < 1e-10
    assert len(solution.history["loss"]) < 30


def test_it_is_stored_traced_and_differentiated(solution, tmp_path):
    solution.save(tmp_path / "u")
    assert Solution.load(tmp_path / "u")(X).equal(solution(X))
    assert pickle.loads(pickle.dumps(Solution.load(tmp_path / "u")))(X).equal(solution(X))
    torch.testing.assert_close(torch.func.vmap(solution)(X)[:, 0], solution(X))
    torch.testing.assert_close(torch.export.export(solution, (X,)).module()(X), solution(X))
    found = solution.evaluate(lambda u, *x: u.d("c", "d"), X)
    torch.testing.assert_close(found, -torch.sin(X[:, 3]), atol=1e-9, rtol=0)


def test_a_checkpoint_ends_as_an_unbroken_run(solution, tmp_path):
    options = {"seed": 0, "checkpoint": tmp_path / "run"}
    with pytest.warns(TrainingWarning, match="the callback stopped"):
        early = solve(nonlinear(), callback=lambda status: status.step == 1, **options)
    assert 1 / 5 < early.estimated_error / early.error(X) < 30
    assert solve(nonlinear(), **options)(X).equal(solution(X))


def test_training_goes_on_from_it(solution):
    assert solve(nonlinear(), start=solution, steps=2, n=233, seed=0).error(X) < 1e-11
    measured = nonlinear(data=Data(X, wave(*X.T)))
    assert solve(measured, start=solution, tolerance=1e-6, n=233, seed=0).error(X) < 1e-6


def test_a_periodic_system_and_its_members():
    def exact(x, y, t, k, c):
        return torch.cos(x - t) * y * k.log() + c, torch.sin(x - t) * y

    def residual(u, x, y, t, k, c):
        p, q = u["p"], u["q"]
        return p.d("t") + p.d("x") + q.value - torch.sin(x - t) * y, q.d("t") + q.d("x") + 0 * p.d(
            "y"
        )

    def start(u, *x):
        p, q = exact(*x)
        return u["p"].value - p, u["q"].value - q

    space = {"x": (0, 2 * math.pi), "y": (1, 2), "t": (0, 1), "k": llhd.Log(2, 20), "c": (0, 1)}
    options = {"fields": ("p", "q"), "periodic": "x", "parameters": ["k", "c"], "exact": exact}
    family = solve(Problem(space, residual, [Condition({"t": 0}, start)], **options), seed=0)
    member = family.at(k=3.0, c=0.5)
    x = X[:, :3] + torch.tensor([0, 1, 0])
    assert member.error(x) < 1e-9
    assert solve(member.problem, start=member, seed=0).error(x) < 1e-11


def test_a_ball_with_fluxes_and_a_mean():
    ball = Ball(dict.fromkeys(NAMES, 0), 1)
    conditions = [
        Condition(ball, lambda u, a, b, c, d, e: u.dn() - 3 * a * b * b - c),
        Mean(lambda u, *x: u.value, 2),
    ]
    problem = Problem(
        dict.fromkeys(NAMES, (-1, 1)),
        lambda u, a, *others: u.laplacian(*NAMES) - 2 * a,
        conditions,
        domain=ball,
        exact=lambda a, b, c, d, e: a * b * b + c + 2,
    )
    assert solve(problem, tolerance=1e-3, seed=0).error(X / 3) < 1e-4


def test_a_series_that_fits_an_ill_posed_problem_is_not_trusted():
    fluxes = [Condition("walls", lambda u, *x: u.dn())]
    problem = Problem(CUBE, lambda u, a, *x: u.laplacian(*NAMES) - (2 * a - 1), fluxes)
    with pytest.warns(TrainingWarning, match="not unique"):
        assert not solve(problem, seed=0).converged


def test_terms_that_no_lower_one_leads_to():
    exact = lambda a, b, c, d, e: a * b + torch.special.legendre_polynomial_p(c, 7)
    bend = lambda c: (429 * 42 * c**5 - 693 * 20 * c**3 + 315 * 6 * c) / 16
    problem = Problem(
        dict.fromkeys(NAMES, (-1, 1)),
        lambda u, a, b, c, d, e: u.laplacian(*NAMES) - bend(c),
        [Condition("walls", lambda u, *x: u.value - exact(*x))],
        exact=exact,
    )
    assert solve(problem, callback=lambda status: status.step > 9, seed=0).error(X) < 1e-10


def test_an_equation_that_divides_by_the_gradient():
    def residual(u, *x):
        return u.laplacian(*NAMES) / sum(u.d(name) ** 2 for name in NAMES).sqrt()

    plane = lambda *x: sum(x) + x[0]
    walls = Condition("walls", lambda u, *x: u.value - plane(*x))
    assert solve(Problem(CUBE, residual, [walls], exact=plane), seed=0).error(X) < 1e-10


def test_when_a_series_goes_on():
    controller = Controller(work=100, enough=1e-8)
    assert controller.series_goes_on([1, 1, 1, 1], 0.5, False)
    assert not controller.series_goes_on([1, 1, 1, 1, 0.9], 0.5, False)
    assert not controller.series_goes_on([math.nan], 0.5, False)
    assert controller.series_goes_on([1e-10], 0.5, False)
    assert not controller.series_goes_on([1e-10], 5, False)
    assert controller.series_goes_on([1e-10], 5, True)
