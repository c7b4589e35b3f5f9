"""On a card with little memory, work is cut to fit, or refused at once with a remedy."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import llhd
from llhd._device.budget import GPU_RATES, SLOW_GPU_RATE, Budget, budget_for
from llhd.gp import Emulator
from llhd.gp.fitting.route import memory_needed
from llhd.pinn import MLP, GaussNewton, burgers, solve

pytestmark = [
    pytest.mark.usefixtures("small_budget"),
    pytest.mark.filterwarnings("ignore::llhd.pinn.TrainingWarning"),
]


@given(st.integers(4 * 10**9, 2 * 10**11), st.sampled_from([SLOW_GPU_RATE, *GPU_RATES.values()]))
def test_the_largest_jobs_of_a_budget_fit_its_memory(memory, rate):
    budget = Budget.for_gpu(memory, rate)
    for runs in (budget.exact_runs, budget.exact_runs + 1, 10**6):
        assert memory_needed(budget, runs, 8) < 0.75 * memory
    # Refinement holds six matrices of under 2.8 rows for each number that it solves for.
    assert 8 * 6 * 2.8 * budget.polished_weights**2 < 0.75 * memory


def test_a_larger_and_faster_card_takes_larger_jobs():
    cpu, small = Budget(24 * 10**9), Budget.for_gpu(6 * 10**9, SLOW_GPU_RATE)
    large = Budget.for_gpu(80 * 10**9, GPU_RATES[9, 0])
    assert (cpu.exact_runs, large.exact_runs) == (10_000, 40_000)
    assert small.weights <= cpu.weights < large.weights / 3 and small.exact_runs < 11_000


def test_what_cannot_fit_6_gb_is_refused_with_a_remedy(models, card):
    series = copy.deepcopy(models["frozen series"]).to("cuda")
    with card.capped(6e9):
        assert budget_for(torch.device("cuda", 0)).memory == pytest.approx(6e9)
        with pytest.raises(ValueError, match="there are 6.0 GB; predict them in parts"):
            series.predict(torch.full((1, 2), 0.5).double().expand(10**7, 2), True)
        with pytest.raises(ValueError, match="there are 6.0 GB; use a smaller network"):
            dense = GaussNewton(1, solver="weights")
            solve(burgers(), network=MLP(100, 4), n=89, optimizer=dense, device="cuda")
        with pytest.raises(ValueError, match="there are 6.0 GB"):
            llhd.lattice_design(10**9 + 7, 2, criterion="ws2", effort=1).points(device="cuda")


@pytest.mark.slow
def test_work_is_cut_to_fit(card):
    """The stand-in is far slower than a card, so it gets a smaller card and smaller jobs."""
    memory, runs, queries, points = (6e9, 30_000, 10**7, 10**6)
    if not card.is_real:
        memory, runs, queries, points = (3e8, 2600, 10**5, 30_000)
    f = lambda x: (4 * x.sum(1)).sin()
    with card.capped(memory):
        x = llhd.sample("iid", runs, 3, seed=0, device="cuda")
        gp = Emulator(3, "rbf", device="cuda").fit(x, f(x))
        x = llhd.sample("iid", queries, 3, seed=1)
        assert (gp.predict(x, True)[0].cpu() - f(x)).std() < 1e-3
        del gp
        losses = solve(burgers(), n=points, steps=3, seed=0, device="cuda").history["loss"]
        assert losses[-1] < 0.9 * losses[0]
