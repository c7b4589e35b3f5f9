"""Seeds that adapt train as one batch, and each ends as it would alone."""

import pytest
import torch

from llhd.pinn import MLP, Condition, Problem, solve, solve_ensemble

pytestmark = pytest.mark.usefixtures("small_budget")
START = Condition({"t": 0}, lambda u, t: u.value - 1)
DECAY = Problem({"t": (0, 1)}, lambda u, t: u.d("t") + u.value**2, [START])
OPTIONS = {"network": MLP(5, 1), "n": 21, "tolerance": 3e-4, "refine": False}


def test_seeds_step_together_and_leave_when_they_are_done():
    seen = []
    together = solve_ensemble(DECAY, range(3), callback=lambda s: seen.append(s.step), **OPTIONS)
    assert seen[:3] == [3, 6, 9]
    for seed, solution in enumerate(together):
        alone = solve(DECAY, seed=seed, **OPTIONS)
        torch.testing.assert_close(solution.history, alone.history, rtol=1e-3, atol=1e-14)


def test_a_batch_resumes_as_if_unbroken(tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "seeds.llhd"}
    solve_ensemble(DECAY, range(2), callback=lambda status: status.step >= 8, **options)
    resumed = solve_ensemble(DECAY, range(2), **options)
    for ours, unbroken in zip(resumed, solve_ensemble(DECAY, range(2), **OPTIONS), strict=True):
        assert ours.history["loss"].equal(unbroken.history["loss"])
