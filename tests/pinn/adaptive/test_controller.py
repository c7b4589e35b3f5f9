"""The adaptive trainer's decisions, on numbers alone."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from llhd.pinn.adaptive.controller import Controller

RULES = Controller(work=100, refines=True)
MISFITS = st.floats(1e-12, 1)


def test_a_tolerance_sets_the_goal_but_never_above_what_is_trusted():
    assert [Controller(tolerance=t).goal() for t in (None, 1e-7, 0.5)] == [1e-5, 1e-7, 1e-2]
    assert RULES.goal(polishing=True) < RULES.goal()
    assert Controller().first_aim() < RULES.first_aim()  # no refinement will add digits


def test_a_slab_is_shortened_while_that_pays():
    assert not RULES.should_shorten(1e-3, [], 0, spent=50)
    assert RULES.should_shorten(1e-2, [(1, 5e-2)], 0, spent=50)
    assert not RULES.should_shorten(1e-2, [(1, 1.2e-2)], 0, spent=50)
    assert RULES.should_shorten(1e-2, [(1, 1.2e-2)], 0, spent=1)  # trying is still cheap
    assert RULES.should_shorten(0.5, [(1, 0.5)], 0, spent=50)  # it has no shape yet
    assert not RULES.should_shorten(1e-2, [], floor=5e-3, spent=50)


def test_a_plateau_gives_back_the_longest_slab_that_was_as_good():
    tried = [(1.0, 0.08), (0.4, 0.011), (0.16, 0.01)]
    assert RULES.plateau(tried, 0.009) == (0.01, 0.4)
    assert RULES.plateau(tried, 1e-5) == (0, 0)


def test_the_shortest_slabs_keep_to_the_budget():
    assert RULES.shortest(whole=10, left=8, spent=1, cost=2) == pytest.approx(1e-6)
    assert RULES.shortest(whole=10, left=8, spent=40, cost=2) == pytest.approx(0.8)
    assert RULES.shortest(whole=10, left=8, spent=90, cost=2) == 8


@given(MISFITS, MISFITS)
def test_a_worse_misfit_never_makes_the_next_slab_longer(first, second):
    better, worse = (
        RULES.next_length(1, residual, 1e-6, 0) for residual in sorted((first, second))
    )
    assert better >= worse


def test_only_a_stalled_run_ends_early():
    assert RULES.last_step([0.9**k for k in range(100)], 300) == 300
    assert RULES.last_step([1.0] * 70, 300) == 300
    assert 100 < RULES.last_step([1.0] * 100, 300) < 125


def test_sweeps_go_on_while_they_pay_and_once_more_if_the_goal_is_far():
    assert RULES.goes_on(5e-5, idle=0, polishing=False)
    assert not RULES.goes_on(5e-5, idle=1, polishing=False)
    assert RULES.goes_on(1e-2, idle=1, polishing=False)
    assert not RULES.goes_on(math.inf, idle=2, polishing=False)
    assert not Controller(work=0).goes_on(1.0, idle=0, polishing=False)


def test_polishing_must_gain_clearly():
    assert RULES.is_better(0.9, 1, polishing=False) and not RULES.is_better(0.9, 1, polishing=True)


def test_a_remedy_that_did_not_pay_gives_way_to_the_other():
    assert [RULES.widens_next(False, paid) for paid in (True, False)] == [False, True]
    assert [RULES.widens_next(True, paid) for paid in (True, False)] == [True, False]


def test_all_slabs_are_strengthened_where_errors_grow():
    assert RULES.strong_below(error=1e-3, worst=1e-4) == pytest.approx(1e-5)
    assert RULES.strong_below(error=1e-1, worst=1e-4) == 0
