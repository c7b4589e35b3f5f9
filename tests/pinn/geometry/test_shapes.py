"""Shapes, their points and their normals, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

import llhd
from llhd.pinn import Ball, Box, Condition, Data, Mean, Polygon, Problem, SignedDistance
from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.geometry.subdomains import Subdomain
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Objective
from llhd.pinn.training.settings import resolve

pi = math.pi
SQUARE = {"x": (-1, 1), "y": (-1, 1)}
ELL = [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)]


def disc(radius, x=0.0, y=0.0):
    return Ball({"x": x, "y": y}, radius)


def ellipse(x, y):
    return np.square(x.numpy() / 0.8) + np.square(y.numpy() / 0.4) - 1


def value(u, *inputs):
    return u.value


def laplace(u, x, y, *others):
    return u.laplacian("x", "y")


def samplers(domain, space=SQUARE):
    geometry = Geometry(llhd.Space.of(space), (), domain, {})
    return SubdomainSampler(Subdomain(geometry)), SubdomainSampler(
        Subdomain(geometry, surface=domain)
    )


def ball(k):
    names = [f"x{j}" for j in range(k)]
    volume = pi ** (k / 2) / math.gamma(k / 2 + 1)
    return Ball(dict.fromkeys(names, 0), 1), dict.fromkeys(names, (-1, 1)), volume, k * volume


LENS = 2 * pi / 3 - 3**0.5 / 2
CLOSED_FORMS = {
    "annulus": (disc(1) - disc(0.5), SQUARE, 0.75 * pi, 3 * pi),
    "thin ring": (disc(1) - disc(0.999), SQUARE, 0.001999 * pi, 3.998 * pi),
    "speck": (disc(1e-3, 0.3), SQUARE, 1e-6 * pi, 2e-3 * pi),
    "ell": (Polygon(("x", "y"), ELL), SQUARE, 3, 8),
    "ell, turned round": (Polygon(("x", "y"), ELL[::-1]), SQUARE, 3, 8),
    "ell of boxes": (Box(SQUARE) - Box({"x": (0, 1), "y": (0, 1)}), SQUARE, 3, 8),
    "overlap": (Box(SQUARE | {"x": (-1, 0.5)}) | Box(SQUARE | {"x": (0, 1)}), SQUARE, 4, 8),
    "lens": (disc(0.5, -0.25) & disc(0.5, 0.25), SQUARE, LENS / 4, 2 * pi / 3),
    "ellipse": (SignedDistance(("x", "y"), ellipse), SQUARE, 0.32 * pi, 3.8753793),
    "cylinder": (disc(1) & Box({"z": (0, 2)}), SQUARE | {"z": (0, 3)}, 2 * pi, 6 * pi),
    "odd units": (Box({"x": (0, 1e3), "y": (0, 1e-3)}), {"x": (0, 2e3), "y": (0, 1e-3)}, 1, 2e3),
    **{f"ball in {k}": ball(k) for k in (1, 3, 5, 12)},
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_measures_and_normals(name):
    domain, space, volume, area = CLOSED_FORMS[name]
    inside, boundary = samplers(domain, space)
    assert inside.measure == pytest.approx(volume, rel=0.04)
    assert boundary.measure == pytest.approx(area, rel=0.02)
    assert inside.geometry.holds(inside.draw([500], 0.3)).sum() == 500
    counts = [math.ceil(20_000 * piece.measure / area) for piece in boundary.pieces]
    x, normals = boundary.draw(counts, 0.3).chunk(2, 1)
    assert inside.geometry.distance(domain, x).abs().max() < 1e-10
    torch.testing.assert_close(normals.norm(dim=1), torch.ones_like(x[:, 0]))
    if name not in ("thin ring", "odd units"):  # there the two sides all but cancel
        outflow = area * ((x - x.mean(0)) * normals).sum(1).mean()
        assert float(outflow) == pytest.approx(len(space) * volume, rel=0.02)


def test_normals_point_out_of_the_domain_and_so_into_a_hole():
    x, normals = samplers(disc(1) - disc(0.5))[1].draw([50, 50]).chunk(2, 1)
    radius = x.norm(dim=1, keepdim=True)
    torch.testing.assert_close(normals, x / radius * (radius - 0.75).sign())


@settings(max_examples=25, deadline=None)
@given(st.lists(st.floats(0.1, 1), min_size=3, max_size=12))
def test_a_polygon_holds_what_matplotlib_says(radii):
    angles = np.linspace(0, 2 * pi, len(radii), endpoint=False)
    vertices = np.c_[np.cos(angles), np.sin(angles)] * np.c_[radii]
    x = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (300, 2)))
    x[: len(radii), 1] = torch.from_numpy(vertices[:, 1])  # rays through the vertices
    inside = Polygon(("x", "y"), vertices).distance({"x": x[:, 0], "y": x[:, 1]}) < 0
    assert inside.tolist() == Path(vertices).contains_points(x).tolist()


def batch(problem, step=3, **options):
    chosen = resolve(problem, **options)
    objective = Objective(problem, chosen.network, torch.device("cpu"), torch.float64)
    theta = objective.initial([np.random.default_rng(0)])
    return [x[0] for x in Collocation(objective, chosen, [0]).draw(step, theta)]


@pytest.mark.parametrize("design", ["llhd", "lhd", "sobol", "grid", "iid"])
@pytest.mark.parametrize("inner", [0.5, 0.998])
def test_n_counts_the_points_inside(design, inner):
    ring = Problem(SQUARE, laplace, [Condition("walls", value)], domain=disc(1) - disc(inner))
    first, second = (batch(ring, step, design=design, n=200)[0] for step in (1, 2))
    assert len(first) == 300 and not first.equal(second)
    assert ((first.norm(dim=1) > inner) & (first.norm(dim=1) < 1)).all()
    assert first[:200].mean(0).abs().max() < 0.2


def test_a_given_design_keeps_its_own_points():
    problem = Problem(SQUARE, laplace, [Condition("walls", value)], domain=disc(1))
    design = llhd.lattice_design(89, SQUARE, seed=0)
    expected = design.points()[design.points().norm(dim=1) < 1]
    torch.testing.assert_close(batch(problem, design=design, redraw=False)[0], expected)


def two_holes(x, y):
    return torch.minimum((x - 0.5).hypot(y) - 0.003, (x + 0.5).hypot(y) - 0.4)


@pytest.mark.parametrize(
    "holes", [disc(0.003, 0.5) | disc(0.4, -0.5), SignedDistance(("x", "y"), two_holes)]
)
def test_a_small_hole_gets_enough_points(holes):
    problem = Problem(SQUARE, laplace, [Condition("walls", value)], domain=Box(SQUARE) - holes)
    assert len(problem.terms) == 6
    assert (batch(problem, concentrate=0)[-1][:, 0] > 0).sum() >= 20


def test_a_part_narrows_a_face_or_a_surface():
    conditions = [
        Condition({"x": 1}, value, part=lambda x, y: (y - 0.3).abs() < 1e-3),
        Condition(disc(0.5), value, part=lambda x, y: y > 0),
        Condition("walls", value),
    ]
    problem = Problem(SQUARE, laplace, conditions, domain=Box(SQUARE) - disc(0.5))
    _, slit, arc, *_ = batch(problem)
    assert len(slit) > 20 and (slit - slit.new_tensor([1, 0.3])).abs().max() < 1e-3
    assert arc[:, 1].min() > 0 and arc[:, 0].min() < -0.49 and arc[:, 0].max() > 0.49
    assert problem.terms[2].sampler.measure == pytest.approx(pi / 2, rel=1e-3)


@pytest.mark.parametrize(
    "domain, mean", [(None, 4 * math.sinh(1) / 4), (disc(1), 2 * 0.5651591039924851)]
)
def test_a_mean_is_exact_to_five_digits(domain, mean):
    conditions = [Condition("walls", value), Mean(value)]
    nodes = Problem(SQUARE, laplace, conditions, domain=domain).terms[-1].points
    assert float(nodes[:, 0].exp() @ nodes[:, 2]) == pytest.approx(mean, rel=1e-5)


PLATE = Box(SQUARE) - disc(0.3)


@pytest.mark.parametrize(
    "domain, conditions, options, message",
    [
        (disc(0.2) - disc(0.5), [], {}, "is empty"),
        (disc(0.2, -0.5) & disc(0.2, 0.5), [], {}, "is empty"),
        (Box(SQUARE) - disc(0.2, 3), [], {}, r"Ball\(x=3.*lies outside the space"),
        (disc(1.1), [Condition("walls", value)], {}, "reaches outside the space at x=-1"),
        (Ball({"z": 0}, 1), [], {}, "unknown input 'z'"),
        (PLATE, [Condition(disc(0.5), value)], {}, "touches no boundary"),
        (PLATE, [Condition(disc(1), value)], {}, "touches no boundary"),
        (disc(1), [Condition({"x": 1}, value)], {}, "x=1 touches no boundary"),
        (disc(1), [Condition({"x": 1, "y": 1}, value)], {}, "touches no boundary"),
        (PLATE, [Condition("walls", value, part=lambda x, y: x > 2)], {}, "check its part"),
        (PLATE, [Condition("walls", value, part=lambda x, y: x)], {}, "True or False"),
        (PLATE, [], {"data": Data([[0.9, 0], [0.1, 0]], [1, 1])}, "row 1.*in a hole"),
        (SignedDistance(("x", "y"), lambda x, y: x.sqrt()), [], {}, "no NaN"),
        (PLATE, [Mean(value, math.nan)], {}, "finite number"),
    ],
)
def test_a_bad_problem_is_refused_when_it_is_made(domain, conditions, options, message):
    with pytest.raises(ValueError, match=message):
        Problem(SQUARE, laplace, conditions, domain=domain, **options)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Polygon(("x", "y"), [(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (lambda: Polygon(("x", "y"), [(0, 0), (1, 0), (2, 0)]), "crosses itself"),
        (lambda: Polygon(("x", "y"), [(0, 0), (1, 1), (0, 0)]), "three or more"),
        (lambda: Polygon(("x", "x"), ELL), "distinct names"),
        (lambda: Box({"x": (1, 0)}), "low < high"),
        (lambda: Ball({"x": 0}, -1), "radius"),
        (lambda: Ball((0, 0), 1), "centre such as"),
    ],
)
def test_a_bad_shape_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("error")
def test_a_boundary_without_a_condition_warns():
    with pytest.warns(UserWarning, match="no condition near x="):
        Problem(SQUARE, laplace, [Condition(Box(SQUARE), value)], domain=PLATE)
    cut = [Condition([{"x": 0}, {"y": 0}, disc(1)], value)]
    quarter = pickle.loads(
        pickle.dumps(Problem({"x": (0, 1), "y": (0, 1)}, laplace, cut, domain=disc(1)))
    )
    assert quarter.contains([[0.6, 0.8], [0.7, 0.8], [-0.1, 0]]).tolist() == [True, False, False]
