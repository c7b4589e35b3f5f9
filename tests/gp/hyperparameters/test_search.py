import numpy as np
import pytest
import torch

import llhd
from llhd._ops.families import FAMILIES
from llhd.gp.hyperparameters.model_selection import first_guess
from llhd.gp.hyperparameters.profile_likelihood import Data, Likelihood


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", ["repeats", "blocks", "outputs"])
def test_the_gradient_matches_finite_differences(family, form):
    rng, x = np.random.default_rng(0), 1.1 * llhd.sample("lhd", 40, 3, seed=0) - 0.55
    y = torch.sin(3 * x).prod(1)
    if form == "blocks":
        data = Data(x.view(2, 20, 3), y.view(2, 20), torch.ones(2, 20).double(), floor=0.1)
    elif form == "outputs":
        data = Data(x[None], torch.stack([y, y.exp(), x.sum(1)]), torch.ones(1, 40).double(), 4)
    else:
        point = torch.arange(50) % 40
        each = y[point] + torch.from_numpy(rng.normal(0, 0.01, 50))
        data = Data(x[None], y[None], 1 / point.bincount().double()[None], 4, (each, point))
    start = first_guess(data, 1e-3, warped=2, power=True)
    start = start._replace(directions=rng.normal(size=3 * 2))
    hyper = start.like(start.flat() + rng.uniform(-0.4, 0.4, len(start.flat())))
    likelihood = Likelihood(family, data, start)
    value = lambda step: likelihood(hyper.like(hyper.flat() + step)).value
    gradient, curvature = likelihood(hyper).derivatives()
    expected = [(value(step) - value(-step)) / 2e-5 for step in 1e-5 * np.eye(len(gradient))]
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-5)
    assert np.linalg.eigvalsh(curvature).min() > -1e-9
