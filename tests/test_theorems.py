"""Every lemma and theorem of the paper, against the definitions."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree, Voronoi

import llhd
from llhd.criteria import LATTICE_CRITERIA
from llhd.designs.lattice import RowOrder


@st.composite
def lattices(draw, low=2, high=60, dimensions=(1, 4), multiple=1):
    n, d = draw(st.integers(low, high)) * multiple, draw(st.integers(*dimensions))
    units = [v for v in range(1, n) if math.gcd(v, n) == 1]
    vector = lambda entries: draw(st.lists(entries, min_size=d, max_size=d))
    return llhd.LatticeDesign(n, vector(st.sampled_from(units)), vector(st.integers(0, n - 1)))


def levels(design):
    return np.rint(design.points().numpy() * design.n - 0.5).astype(int)


def in_cube(points, corner, width):
    inside = points[((points >= corner) & (points < corner + width)).all(1)]
    return set(map(tuple, inside - corner))


@given(lattices())
def test_lemma_a_lattice_is_a_latin_hypercube(design):
    i, n = np.arange(design.n)[:, None], design.n
    np.testing.assert_allclose(design.points(), (i * design.generator + design.shift + 0.5) / n % 1)
    assert (np.sort(levels(design), 0) == i).all()


@given(lattices(), st.sampled_from(["ws", "wa", "wp", "wd", "ws2"]))
def test_shortcuts_equal_the_definitions_for_any_shift(design, name):
    assert design.score(name) == pytest.approx(llhd.score(design.points(), name), rel=1e-9)


@given(lattices(dimensions=(2, 2)))
def test_in_the_plane_ws_equals_rs(design):
    assert design.score("ws") == pytest.approx(llhd.score(design.points(), "rs"))


@given(lattices(dimensions=(2, 2)))
def test_fill_distance_is_the_deepest_voronoi_vertex(design):
    x = design.points().numpy()
    tiled = np.concatenate([x + step for step in itertools.product(range(-2, 3), repeat=2)])
    vertices = Voronoi(tiled).vertices
    central = vertices[(np.abs(vertices - 0.5) <= 0.51).all(1)]
    assert design.score("wf2") == pytest.approx(KDTree(tiled).query(central)[0].max())


@given(lattices(high=15, dimensions=(2, 3), multiple=6), st.sampled_from([2, 3, 6]))
def test_slices_partition_the_design_and_score_alike(whole, s):
    parts = llhd.SlicedDesign(whole.n, whole.generator, whole.shift, order=RowOrder(s)).slices
    for j, part in enumerate(parts):
        assert part.points().equal(whole.points()[j::s])
        assert (
            np.sort(np.floor(part.points().numpy() * part.n), 0) == np.arange(part.n)[:, None]
        ).all()
        for name in LATTICE_CRITERIA[:-1]:
            assert llhd.score(part.points(), name) == pytest.approx(parts[0].score(name))
        assert part.score("wf2") == parts[0].score("wf2")


@given(lattices(high=12, dimensions=(1, 3)), st.integers(0, 20), st.data())
def test_every_window_is_a_shifted_lattice(base, extra, data):
    m, n = base.n, base.n + extra
    plan = llhd.RepeatedDesign(n, m, base.generator, base.shift)
    corner = np.array([data.draw(st.integers(0, extra)) for _ in range(base.d)])
    expected = llhd.LatticeDesign(m, base.generator, np.array(base.shift) - corner)
    assert in_cube(levels(plan), corner, m) == set(map(tuple, levels(expected)))


@pytest.mark.parametrize("width", [7, 10])
def test_windows_are_translates_exactly_along_the_lattice(width):
    plan = llhd.RepeatedDesign(22, 7, (1, 3), (2, 5))
    points, start = levels(plan), np.array([1, 2])
    for corner in map(np.array, itertools.product(range(23 - width), repeat=2)):
        step = corner - start
        alike = in_cube(points, corner, width) == in_cube(points, start, width)
        assert alike == ((3 * step[0] - step[1]) % 7 == 0)


@pytest.mark.parametrize("n, m, generator", [(17, 7, (1, 3)), (9, 5, (1, 2, 3)), (11, 4, (3,))])
def test_the_mean_size_over_all_shifts(n, m, generator):
    d = len(generator)
    shifts = itertools.product(range(m), repeat=d)
    assert sum(len(llhd.RepeatedDesign(n, m, generator, s)) for s in shifts) == n**d * m
