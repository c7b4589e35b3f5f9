"""``propagate`` through emulators, against the simulator's own answers."""

import warnings

import pandas as pd
import pytest
import torch
from scipy import stats

import llhd
from llhd.gp import Emulator
from llhd.warnings import ExtrapolationWarning

pytestmark = pytest.mark.usefixtures("small_budget")

SPACE = {"a": stats.norm(), "b": stats.norm()}
#: Of the simulator below, which is a rising function of one standard normal.
LIMIT, CHANCE = 3.5 + torch.tensor(7.0).sin().item() / 2.5, stats.norm.sf(3.5)


def simulate(x):
    u = 0.6 * x[:, 0] + 0.8 * x[:, 1]
    return u + (2 * u).sin() / 2.5


def fitted(runs):
    x = llhd.auto_design(runs, SPACE, seed=0).points()
    return Emulator(SPACE, "rbf").fit(x, simulate(x))


@pytest.fixture(scope="module")
def gp():
    return fitted(30)


def test_a_poor_emulator_is_wide_and_runs_near_the_limit_narrow_it(gp):
    poor = llhd.propagate(gp, 10**6, above=LIMIT)
    assert poor.above["y"].low <= CHANCE <= poor.above["y"].high
    assert poor.mean["y"].low < 0 < poor.mean["y"].high
    better = fitted(30)
    for _ in range(2):
        more = better.suggest(8, near=LIMIT)
        better.add(more, simulate(more))
    found = llhd.propagate(better, 4 * 10**6, above=LIMIT).above["y"]
    assert found.low <= CHANCE <= found.high and found.value == pytest.approx(CHANCE, rel=0.1)
    assert found.high - found.low < (poor.above["y"].high - poor.above["y"].low) / 4


def test_categories_constants_and_leaving_the_region(tmp_path, cli):
    space = {"T": (300, 400), "alloy": ["steel", "brass", "tin"]}
    x = pd.DataFrame(llhd.auto_design(30, space, seed=0).table())
    y = x["T"] / 100 + x["alloy"].map({"steel": 0, "brass": 1, "tin": 5})
    gp = Emulator(space, "rbf").fit(x, y.rename("$tress"))
    with warnings.catch_warnings(action="error"):
        for model in (gp, gp.freeze()):
            for alloy, added in (("brass", 1), (["tin", "steel"], 2.5)):
                found = llhd.propagate(model, 10**4, inputs={"alloy": alloy}).mean["$tress"]
                assert found.value == pytest.approx(3.5 + added, abs=0.01)
    with pytest.warns(ExtrapolationWarning, match="probability of 0.16"):
        llhd.propagate(gp, 10**4, inputs={"T": stats.norm(390, 10)})
    with pytest.raises(ValueError, match="takes the categories steel, brass, tin"):
        llhd.propagate(gp, 10**4, inputs={"alloy": "gold"})

    gp.save(tmp_path / "m.llhd")
    cli("propagate m.llhd --points 1e5 --inputs alloy=steel T=300:350 --above $tress=3,4")
    table = pd.read_csv(tmp_path / "propagated.csv").set_index("figure")
    assert table["value"]["probability above 3.4"] == pytest.approx(0.2, abs=0.01)
    assert (tmp_path / "propagated.png").exists()


def test_a_solved_family_and_its_picture():
    from matplotlib.figure import Figure

    problem = llhd.pinn.Problem(
        {"t": (0, 1), "k": (1, 2)},
        lambda u, t, k: u.d("t") + k * u.value,
        [llhd.pinn.Condition({"t": 0}, lambda u, *_: u.value - 1)],
        parameters=["k"],
    )
    solution = llhd.pinn.solve(problem, n=89, steps=12, seed=0)
    found = llhd.propagate(solution, 10**4, inputs={"t": 1}, below=0.2)
    assert found.below["u"].value == pytest.approx(2 - 1.6094, abs=0.01)
    ax = llhd.plots.distribution(found, ax=Figure().subplots())
    assert "P(< 0.2) = 0.39" in ax.get_legend().get_texts()[-1].get_text()
