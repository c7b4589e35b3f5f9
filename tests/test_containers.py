"""Names, indexes and missing-value marks are honoured wherever points or values come in."""

import collections

import numpy as np
import pandas as pd
import polars as pl
import pytest

import llhd
from llhd.pinn import Data, Problem, burgers, solve

pytestmark = pytest.mark.usefixtures("small_budget")

PLAN = llhd.lattice_design(40, {"x": (-1, 1), "t": (0, 1)}, seed=0)
Y = PLAN.points()[:, 0] ** 2 + 5 * PLAN.points()[:, 1]
SWAPPED = {"t": [0.9, 0.3], "x": [0.1, 0.7]}
PLAIN = [[0.1, 0.9], [0.7, 0.3]]
Point = collections.namedtuple("Point", "t x")
FORMS = {
    "dict": SWAPPED,
    "pandas": pd.DataFrame(SWAPPED | {"note": ["a", "b"]}, index=[7, 3]),
    "capitals": pd.DataFrame(SWAPPED).rename(columns=str.upper),
    "polars": pl.DataFrame(SWAPPED),
    "structured": pd.DataFrame(SWAPPED).to_records(index=False),
    "records": pd.DataFrame(SWAPPED).to_dict("records"),
    "tuples": [Point(0.9, 0.1), Point(0.3, 0.7)],
    "unnamed": pd.DataFrame(PLAIN),
}


def measured(points, values=(1.0, 2.0), **options):
    return Problem(PLAN.space, lambda u, x, t: u.d("t"), data=Data(points, values), **options)


@pytest.fixture(scope="module")
def calls():
    solution = solve(burgers(), n=32, steps=0, seed=0)
    return [
        llhd.gp.WindowGP(PLAN).fit(Y).predict,
        solution,
        solution.exact,
        lambda points: measured(points).terms[-1].points,
    ]


@pytest.mark.parametrize("form", FORMS)
def test_columns_are_matched_by_name(calls, form):
    for call in calls:
        assert call(FORMS[form]).equal(call(PLAIN))


def test_one_row_of_a_frame_is_matched_by_name(calls):
    for row in (pd.DataFrame(SWAPPED).iloc[0], Point(0.9, 0.1), {"t": 0.9, "x": 0.1}):
        assert calls[0](row).equal(calls[0](PLAIN[0]))


@pytest.mark.parametrize(
    "points, message",
    [
        (pd.DataFrame(PLAIN, columns=["x", "time"]), "has the columns x, time and needs x, t"),
        (pd.DataFrame(PLAIN, columns=["x", "x"]), "two columns of one name"),
        (np.ma.masked_equal(PLAIN, 0.7), "missing value or infinity in row 1"),
        (pl.DataFrame({"x": [0.1, None], "t": [0.2, 0.3]}), "missing value"),
        (pd.DataFrame({"x": [0.1, None], "t": [0.2, 0.3]}, dtype="Float64"), "missing value"),
        ({"x": pd.Series([0.1, 0.2]), "t": pd.Series([0.1, 0.2], [1, 0])}, "different indexes"),
        ({"x": [0.1, 0.2], "t": np.array([1, 2], "timedelta64[ms]")}, "durations"),
    ],
)
def test_what_cannot_be_honoured_is_refused(calls, points, message):
    for call in calls:
        with pytest.raises((ValueError, TypeError), match=message):
            call(points)


def test_unnamed_inputs_take_foreign_names_in_order():
    plan = llhd.lattice_design(40, 2, seed=0)
    gp = llhd.gp.WindowGP(plan).fit(Y)
    for names in (["b", "a"], ["x0", "x1"]):
        assert gp.predict(pd.DataFrame(PLAIN, columns=names)).equal(gp.predict(PLAIN))
    assert gp.predict(pd.DataFrame(PLAIN, columns=["x2", "x1"])[:1]).equal(gp.predict([0.9, 0.1]))


def test_measurements_keep_their_fields_and_rows():
    values = pd.DataFrame({"v": [1.0, 2.0], "p": [3.0, 4.0]})
    assert measured(PLAIN, values, fields=("p", "v")).terms[-1].values.tolist() == [[3, 1], [4, 2]]
    with pytest.raises(ValueError, match="different indexes"):
        measured(pd.DataFrame(SWAPPED), pd.Series([1.0, 2.0], [1, 0]))


def test_other_entries_read_names_and_masks():
    unit = llhd.lattice_design(13, 2, seed=0)
    assert llhd.score(unit.table()) == llhd.score(unit.points())
    weights = pd.Series({"t": 3.0, "x": 0.5})
    assert PLAN.score(weights=weights) == PLAN.score(weights=[0.5, 3.0])
    with pytest.raises(ValueError, match="not finite"):
        llhd.integrate(lambda x: np.ma.masked_less(x[:, 0].numpy(), 0.5), 1, seed=0)
    assert llhd.plots.projection(pd.DataFrame(SWAPPED), ("x", "t")).get_xlabel() == "x"
