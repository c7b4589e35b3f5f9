import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd.gp.windows.lattice import GridWindows, PaperWindows, default_overlap

CPU = torch.device("cpu")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a window of")
@given(st.integers(1, 20), st.integers(10, 60), st.integers(1, 30))
def test_every_query_lies_inside_its_window(d, m, multiple):
    plan = llhd.repeated_design(m * multiple, d, window=m, effort=1, seed=d)
    windows = GridWindows(plan, CPU, default_overlap(plan))
    x = llhd.sample("iid", 60, d, seed=m)
    x = torch.cat([x, x.round()])
    index, blended, weights = windows.blend(x[:4])
    torch.testing.assert_close(x.new_zeros(4).index_add(0, index, weights), x.new_ones(4))
    for points, corners in ((x, windows.locate(x)), (x[index], blended)):
        assert ((points - windows.centres(corners)).abs() <= m / plan.n / 2 + 1e-12).all()
    corners = windows.locate(x)
    shared = windows.offsets(windows.keys(corners)) + windows.centres(corners)[:, None]
    torch.testing.assert_close(plan.points()[windows.rows(corners)], shared)


def test_the_papers_rule_takes_the_nearest_translate():
    plan, x = llhd.RepeatedDesign(50, 18, (1, 7), (13, 12)), llhd.sample("iid", 200, 2, seed=0)
    corners = torch.tensor(
        [c for c in itertools.product(range(33), repeat=2) if (7 * c[0] - c[1]) % 18 == 0]
    )
    windows = PaperWindows(plan, CPU)
    assert windows.locate(x).equal(corners[torch.cdist(x, (corners.double() + 9) / 50).argmin(1)])
    assert not windows.keys(corners).any()
