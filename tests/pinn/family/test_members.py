"""A family is judged by its worst member, and each member is a solution in its own right."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd import plots
from llhd._common.checks import CPU
from llhd.experiments.equations.families import burgers_family
from llhd.pinn import MLP, Condition, Problem, SignedDistance, Solution, TrainingWarning, solve
from llhd.pinn.family.held_network import held_network
from llhd.pinn.family.held_problem import held_problem
from llhd.pinn.family.members import MemberErrors
from llhd.pinn.initialization.scaling import find_scales
from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.nn.piecewise import PiecewiseNetwork, SlabNetwork
from llhd.pinn.nn.taylor import Subnetwork
from llhd.pinn.training import settings

pytestmark = pytest.mark.usefixtures("small_budget")

SMALL = {"network": MLP(10, 3, sharpness=2), "n": 377, "seed": 0}
T = torch.linspace(0, 1, 201, dtype=torch.float64)


def decay_residual(u, t, k):
    return u.d("t") + k * u.value


def decay_start(u, t, k):
    return u.value - 1


def decay():
    return Problem(
        {"t": (0, 1), "k": llhd.Log(0.3, 30)},
        decay_residual,
        [Condition({"t": 0}, decay_start)],
        parameters=["k"],
    )


def error(member, true, x=T):
    return float((member(x) - true).square().mean().sqrt() / true.std())


@pytest.fixture(scope="module")
def family():
    return solve(decay(), steps=40, **SMALL)


def test_each_member_has_its_own_estimate_and_the_worst_is_the_familys(family):
    errors = []
    for k in np.geomspace(0.3, 30, 7):
        member = family.at(k=k)
        errors.append(error(member, torch.exp(-k * T)))
        assert 1 / 5 < member.estimated_error / errors[-1] < 8 and member.converged
        assert member.problem.space.names == ("t",)
        torch.testing.assert_close(member(T), family({"t": T, "k": k + 0 * T}))
    assert 1 / 3 < family.estimated_error / max(errors) < 5


@pytest.mark.slow
def test_a_front_that_few_members_have_is_judged_rightly():
    family = solve(burgers_family(), steps=130, seed=0)
    for nu in np.geomspace(0.003, 0.3, 9):
        member = family.at(nu=nu)
        x = llhd.sample("sobol", 2**14, member.problem.space, seed=0)
        true = error(member, llhd.pinn.burgers(nu=nu).exact(*x.T).view(-1), x)
        assert 1 / 3.5 < member.estimated_error / true < 2.5


def test_the_warning_names_the_poor_members():
    layers = Problem(
        {"x": (0, 1), "width": llhd.Log(1e-3, 1)},
        lambda u, x, width: u.d("x") - width * u.d("x", "x") - 1,
        [Condition("walls", lambda u, x, width: u.value)],
    )
    with pytest.warns(TrainingWarning, match="are poor.* the worst has width = "):
        family = solve(layers, steps=30, **SMALL)
    assert not family.converged and not family.at(width=1e-3).converged
    members = MemberErrors(["k"], [[0], [0.5], [1]], [1e-3, 0.02, 0.5], limit=0.01)
    said = "2 of 3 members tried are poor, with k from 3 to 30, and the worst has k = 30"
    assert members.poor(decay().space) == said
    assert members.held(decay().space, {"k": 0.3}).errors == pytest.approx([1e-3])


@pytest.mark.parametrize("heights", [llhd.Log(1e-4, 1), (-1, 1)])
def test_a_small_member_is_right_and_one_that_vanishes_raises_no_alarm(heights):
    start = Condition({"t": 0}, lambda u, t, a: u.value - a)
    problem = Problem({"t": (0, 1), "a": heights}, lambda u, t, a: u.d("t") + u.value, [start])
    family = solve(problem, steps=70, **SMALL)
    small = 1e-4 if isinstance(heights, llhd.Log) else 0.05
    assert family.converged and error(family.at(a=small), small * torch.exp(-T)) < 2e-3


def cantilever():
    clamped = Condition({"x": 0}, lambda u, *_: (u.value, u.d("x")))
    free = Condition({"x": 2}, lambda u, *_: (u.d("x", "x"), u.d("x", "x", "x")))
    return Problem(
        {"x": (0, 2), "load": (-500, 2000), "stiffness": llhd.Log(1e4, 1e6)},
        lambda u, x, load, stiffness: stiffness * u.d("x", "x", "x", "x") - load,
        [clamped, free],
        exact=lambda x, load, stiffness: load * x**2 * (24 - 8 * x + x**2) / (24 * stiffness),
    )


def test_a_family_has_the_scale_of_its_largest_member():
    softest = held_problem(cantilever(), {"load": 2000.0, "stiffness": 1e4})
    assert find_scales(cantilever(), CPU).scale == pytest.approx(find_scales(softest, CPU).scale)


@pytest.mark.slow
def test_a_beam_whose_deflection_spans_orders_of_magnitude():
    family = solve(cantilever(), steps=120, n=610, seed=0)
    assert family.converged
    for load, stiffness in [(2000, 1e4), (2000, 1e6), (-500, 1e5)]:
        assert family.at(load=load, stiffness=stiffness).error() < 3e-3


def test_a_run_goes_on_with_the_network_that_was_the_default_when_it_began(tmp_path, monkeypatch):
    options = {"steps": 4, "n": 55, "seed": 0}
    file = tmp_path / "run"
    with warnings.catch_warnings(action="ignore", category=TrainingWarning):
        with monkeypatch.context() as earlier:
            earlier.setattr(settings, "FAMILY", {})
            unbroken = solve(decay(), **options)
            solve(decay(), checkpoint=file, callback=lambda status: status.step == 2, **options)
        resumed = solve(decay(), checkpoint=file, **options)
    assert resumed.at(k=1)(T).equal(unbroken.at(k=1)(T))


def test_derivatives_by_a_parameter(family):
    k = 0.4 + 25 * T.flip(0) ** 3
    x = torch.stack([T, k], 1).requires_grad_()
    true = -T * torch.exp(-k * T)
    torch.testing.assert_close(
        torch.autograd.grad(family(x).sum(), x)[0][:, 1], true, atol=3e-3, rtol=0
    )
    slopes = family.evaluate(lambda u, t, k: u.d("k"), x.detach())
    torch.testing.assert_close(slopes, true, atol=3e-3, rtol=0)


def test_families_and_members_save_pickle_and_plot(family, tmp_path):
    member = family.at(k=2)
    family.save(tmp_path / "family")
    member.save(tmp_path / "member")
    for again in (
        Solution.load(tmp_path / "family").at(k=2),
        Solution.load(tmp_path / "member"),
        pickle.loads(pickle.dumps(member)),
        pickle.loads(pickle.dumps(family)).at(k=2),
    ):
        assert again(T).equal(member(T)) and again.estimated_error == member.estimated_error
    assert plots.solution(member).get_xlabel() == "t"


@pytest.mark.slow
def test_a_member_is_polished_as_a_start(family):
    member = family.at(k=30)
    polished = solve(member.problem, start=member, seed=0)
    assert error(polished, torch.exp(-30 * T)) < 1e-7 < error(member, torch.exp(-30 * T))


@pytest.mark.slow
def test_a_marched_and_refined_family_of_two_parameters():
    problem = Problem(
        {"w": (2, 4), "t": (0, 3), "a": llhd.Log(0.1, 1)},
        lambda u, w, t, a: u.d("t", "t") + w**2 * u.value,
        [Condition({"t": 0}, lambda u, w, t, a: (u.value - a, u.d("t")))],
        exact=lambda w, t, a: a * torch.cos(w * t),
    )
    family = solve(problem, march=True, steps=50, refine=True, **SMALL)
    some = family.at(w=4)
    member = some.at(a=0.1)
    assert member.windows == family.windows and len(family.windows) > 1
    assert member.error() < 1e-4 and 1 / 10 < member.estimated_error / member.error() < 10
    assert member.estimated_error <= 1.01 * some.estimated_error <= 1.02 * family.estimated_error
    torch.testing.assert_close(member(3 * T), family.at(a=0.1, w=4)(3 * T))


@pytest.mark.slow
def test_a_parameter_in_the_shape(tmp_path):
    rod = SignedDistance(("x", "length"), lambda x, length: x - length)
    problem = Problem(
        {"x": (0, 2.1), "length": (1, 2)},
        lambda u, x, length: u.d("x", "x") + torch.cos(x),
        [Condition({"x": 0}, lambda u, *_: u.value), Condition(rod, lambda u, *_: u.dn() - 1)],
        domain=rod,
        parameters=["length"],
        exact=lambda x, length: torch.cos(x) - 1 + (1 + torch.sin(length)) * x,
    )
    member = solve(problem, steps=40, **SMALL).at(length=1.3)
    assert member.error() < 1e-4 and 1 / 8 < member.estimated_error / member.error() < 8
    assert member.problem.contains([1.2, 1.4]).tolist() == [True, False]
    assert member.evaluate(lambda u, x: u.dn(), [1.3]) == pytest.approx(1, abs=1e-3)
    member.save(tmp_path / "member")
    assert Solution.load(tmp_path / "member", member.problem)(T).equal(member(T))
    assert solve(member.problem, start=member, seed=0).error() < 1e-8


def test_a_module_of_the_users():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    with pytest.warns(TrainingWarning):
        family = solve(decay(), network=module, steps=1, n=34, seed=0)
    torch.testing.assert_close(family.at(k=3)(T), family({"t": T, "k": 3 + 0 * T}))


@given(st.sets(st.sampled_from("abc"), min_size=1), st.integers(0, 99))
def test_holding_inputs_keeps_the_values_with_every_kind_of_feature(held, seed):
    rng = np.random.default_rng(seed)
    space = {"a": (1, 2), "x": (0, 2), "b": (0, 3), "c": llhd.Log(1, 9)}
    problem = Problem(space, lambda u, a, x, b, c: u.d("x"), periodic=["b"])
    places = LocalFeature((0, 1, 2), (1.5, 1, 2), (0.3, 0.5, 0.4)), LocalFeature((0,), (1,), (2,))
    waves = FourierFeature(0, 3.0), FourierFeature(1, 5.0)
    subnet = Subnetwork(MLP(3, 2), (0, 1, 2, 3), (0,), waves, places)
    size = SlabNetwork((subnet,), None).build(problem, None).size
    weights, tangent = (torch.tensor(rng.normal(size=shape)) for shape in (size, (2, 2, size)))
    network = PiecewiseNetwork(problem, [SlabNetwork((subnet,), weights, tangent=tangent)], None)
    x = problem.space.from_unit(torch.tensor(rng.random((9, 4))))
    x[:, problem.columns(list(held))] = x[:1, problem.columns(list(held))]
    values = {name: float(x[0, list(space).index(name)]) for name in held}
    member = held_problem(problem, values)
    found = held_network(network, problem, member, values)(
        x[:, problem.columns(member.space.names)]
    )
    torch.testing.assert_close(found, network(x))


@pytest.mark.parametrize(
    "values, message",
    [
        ({"t": 0.5}, "some of k"),
        ({}, "nothing"),
        ({"k": 31}, "outside"),
        ({"k": [1, 2]}, "one fin"),
    ],
)
def test_bad_values_are_named(family, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        family.at(**values)


@pytest.mark.parametrize(
    "space, options, message",
    [
        ({"t": (0, 1), "k": (1, 2)}, {"parameters": ["t"]}, "differentiates by t, so that is no"),
        ({"t": llhd.Log(1, 2), "k": (1, 2)}, {}, "only those take Log"),
        ({"t": (0, 1), "k": (1, 2)}, {"parameters": "nu"}, "unknown input 'nu'"),
        ({"t": (0, 1), "k": llhd.Log(1, 2)}, {"periodic": "k"}, "takes no Log"),
    ],
)
def test_what_is_no_parameter_is_refused(space, options, message):
    with pytest.raises(ValueError, match=message):
        Problem(space, decay_residual, **options)
