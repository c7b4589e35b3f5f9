"""A solution behaves as torch users expect."""

import copy
import pickle
import warnings

import pytest
import torch

from llhd.pinn import MLP, Condition, Data, Problem, Solution, burgers, solve, wave

pytestmark = pytest.mark.usefixtures("small_budget")

X = torch.tensor([[0.5, 0.25], [0.1, 0.9], [0.3, 0.3]], dtype=torch.float64)
SMALL = {"n": 55, "seed": 0}


def decay(end=1.0, **options):
    start = Condition({"t": 0}, lambda u, t: u.value - 1)
    rate = lambda u: u.unknown("k") if "unknowns" in options else 2
    residual = lambda u, t: u.d("t") + rate(u) * u.value
    return Problem({"t": (0, end)}, residual, [start], exact=lambda t: (-2 * t).exp(), **options)


def inverse():
    return decay(unknowns={"k": 0.5}, data=Data([0.5], [torch.e**-1]))


@pytest.mark.parametrize("equation", [burgers, wave])
def test_built_in_equations_and_their_solutions_pickle(equation):
    solution = solve(pickle.loads(pickle.dumps(equation())), steps=1, **SMALL)
    again = pickle.loads(pickle.dumps(solution))
    assert again(X).equal(solution(X)) and again.exact(X).equal(solution.exact(X))


def test_a_loaded_solution_pickles(tmp_path):
    solve(decay(), steps=0, **SMALL).save(tmp_path / "u")
    loaded = Solution.load(tmp_path / "u")
    assert pickle.loads(pickle.dumps(loaded))([0.5]).equal(loaded([0.5]))


def test_state_dict_carries_the_coefficients_and_the_report():
    trained, fresh = (solve(inverse(), steps=k, network=MLP(6, 2), **SMALL) for k in (30, 0))
    weights_alone = copy.deepcopy(fresh)
    fresh.load_state_dict({k: v.clone() for k, v in trained.state_dict().items()})
    assert fresh([0.3]).equal(trained([0.3])) and fresh.fresh_residual == trained.fresh_residual
    assert fresh.unknowns["k"] == pytest.approx(2, rel=1e-3)
    weights_alone.load_state_dict({"network.weights": trained.network.weights})
    assert weights_alone([0.3]).equal(trained([0.3]))
    with pytest.warns(UserWarning, match="another domain"):
        solve(decay(2), steps=0, network=MLP(6, 2), **SMALL).load_state_dict(trained.state_dict())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::torch.jit.TracerWarning")
def test_tracing_and_vectorising_give_the_same_values():
    solution, many = solve(burgers(), steps=0, **SMALL), X.repeat(9000, 1)
    torch.testing.assert_close(torch.jit.trace(solution, X[:2])(many), solution(many))
    torch.testing.assert_close(torch.func.vmap(solution)(X)[:, 0], solution(X))


def test_points_outside_the_domain_warn_unless_periodic():
    problem = Problem({"x": (0, 1), "t": (0, 1)}, lambda u, x, t: u.d("t"), periodic="x")
    solution = solve(problem, steps=0, **SMALL)
    with pytest.warns(UserWarning, match="1 of 2 points lie outside the problem's domain in t"):
        solution([[0.5, 3.0], [0.5, 0.5]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(solution([7.5, 1.0]), solution([0.5, 1.0]))


@pytest.mark.parametrize("own", [False, True])
def test_training_goes_on_from_a_solution(own):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))
    first = solve(inverse(), steps=15, network=module if own else MLP(6, 2), **SMALL)
    before = first([0.3])
    same = solve(inverse(), steps=0, start=first, **SMALL)
    assert same([0.3]).equal(before) and same.unknowns == first.unknowns
    assert solve(inverse(), steps=25, start=first, **SMALL).error() < first.error() / 2
    assert first([0.3]).equal(before)


def test_a_start_keeps_its_values_on_a_longer_domain():
    first = solve(decay(), steps=5, **SMALL)
    torch.testing.assert_close(solve(decay(3), steps=0, start=first, **SMALL)([0.7]), first([0.7]))


def test_a_start_that_does_not_fit_is_explained():
    first = solve(decay(), steps=0, **SMALL)
    with pytest.raises(TypeError, match="start="):
        solve(decay(), network=first)
    with pytest.raises(ValueError, match="start has the inputs"):
        solve(burgers(), start=first)
    with pytest.raises(ValueError, match="its own network"):
        solve(decay(), start=first, network=MLP(3, 1))
    with pytest.warns(UserWarning, match="output function differs"):
        solve(decay(output=lambda raw, t: 1 + t * raw), steps=0, start=first, **SMALL)
