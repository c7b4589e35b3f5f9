import numpy as np
import pytest
import torch

from llhd._device.random import Random
from llhd._ops.families import FAMILIES
from llhd._ops.window_sum.cache import PANEL
from llhd.gp.frozen.greedy import Samples, fit_cells


@pytest.mark.parametrize("most", [PANEL, PANEL + PANEL // 2])
def test_each_cell_of_a_batch_takes_the_whole_panels_that_it_needs(most):
    rng = np.random.default_rng(0)
    z = torch.from_numpy(rng.random((2, 300, 2)))
    values = (9 * z.prod(2, keepdim=True)).sin()
    importance = torch.tensor([1.0, 1e12])[:, None, None].expand_as(values).double()
    samples = Samples(z, values, importance, None)
    easy, hard = fit_cells(samples, "matern32", most, torch.float64, Random(rng, z.device))
    assert len(easy.centres) == PANEL and most <= len(hard.centres) < most + PANEL
    assert len(hard.centres) % PANEL == 0
    for fit, own, true in zip((easy, hard), z, values, strict=True):
        v = own - fit.origin
        rows = FAMILIES["matern32"].profile(torch.cdist(v, fit.centres) ** 2)
        assert (fit.constant + v @ fit.slopes + rows @ fit.weights - true).std() < 0.1
