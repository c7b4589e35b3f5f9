import numpy as np
import pytest
import torch

from llhd._ops.window_sum.cache import PANEL
from llhd.gp.frozen.greedy import Samples, fit_cell


@pytest.mark.parametrize("most", [PANEL, PANEL + PANEL // 2])
def test_centres_come_in_whole_panels(most):
    rng = np.random.default_rng(0)
    z = torch.from_numpy(rng.random((300, 2)))
    values = (9 * z.prod(1, keepdim=True)).sin()
    samples = Samples(z, values, torch.full_like(values, 1e12), None)
    found = fit_cell(samples, "matern32", most, torch.float64, rng)
    assert len(found.centres) % PANEL == 0 and most <= len(found.centres) < most + PANEL
