"""A condition on many walls is one term, and means what a term for each wall would."""

import pytest
import torch

from llhd.pinn import MLP, Condition, Problem, solve
from llhd.pinn.problem.problem import with_separate_walls

pytestmark = pytest.mark.usefixtures("small_budget")

NAMES = list("abcdef")
BOX = {name: (k, k + 1 + k / 5) for k, name in enumerate(NAMES)}
SMALL = {"network": MLP(10, 2, sharpness=0.5), "n": 377, "seed": 0}


def wave(*x):
    return torch.sin(0.2 * sum(x))


def robin(u, *x):
    slope = 0.2 * torch.cos(0.2 * sum(x)) * sum(map(u.normal, NAMES))
    return u.dn() + u.value - slope - wave(*x)


def screened(where="walls"):
    residual = lambda u, *x: u.laplacian(*NAMES) + 0.24 * wave(*x)
    return Problem(BOX, residual, [Condition(where, robin)], exact=wave)


def test_every_wall_gets_its_share_and_its_outward_normal():
    _, walls = screened().terms
    x, normals = walls.sampler.draw([1200], torch.tensor(0.3)).split(6, 1)
    low, high = torch.tensor(list(BOX.values()), dtype=torch.float64).T
    assert normals.equal((x == high).double() - (x == low).double())
    assert (normals.abs().sum(1) == 1).all() and ((low <= x) & (x <= high)).all()
    assert (normals == 1).sum(0).tolist() == (normals == -1).sum(0).tolist() == [100] * 6


def test_listed_faces_are_joined_and_a_face_without_its_opposite_stays_apart():
    faces = [{name: end} for name, ends in BOX.items() for end in ends]
    assert len(screened(faces).terms) == 2
    assert len(screened(faces[1:]).terms) == 12


def test_a_robin_condition_on_all_walls():
    solution = solve(screened(), steps=25, **SMALL)
    assert solution.error() < 1e-3 and solution.converged


@pytest.mark.slow
def test_heat_is_marched_between_joined_walls():
    def exact(*x):
        return wave(*x[:-1]) * torch.exp(-0.24 * x[-1])

    given = lambda u, *x: u.value - exact(*x)
    heat = Problem(
        BOX | {"t": (0, 4)},
        lambda u, *x: u.d("t") - u.laplacian(*NAMES),
        [Condition({"t": 0}, given), Condition("walls", given)],
        exact=exact,
    )
    solution = solve(heat, march=True, steps=25, **SMALL)
    assert len(heat.terms) == 3 and len(solution.windows) > 1 and solution.error() < 1e-3


@pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning")
def test_a_run_that_began_with_a_term_for_each_wall_goes_on(tmp_path):
    options = SMALL | {"n": 34, "steps": 4}
    separate = with_separate_walls(screened())
    solve(separate, checkpoint=tmp_path / "run", callback=lambda now: now.step == 2, **options)
    resumed = solve(screened(), checkpoint=tmp_path / "run", **options)
    assert len(separate.terms) == 13
    assert resumed.error() == solve(separate, **options).error()
