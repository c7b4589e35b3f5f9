import math

import pytest
import torch

import llhd
from llhd._ops.families import BY_SMOOTHNESS
from llhd.gp.hyperparameters.composite_likelihood import FLOOR, Sample, negative_log_likelihood
from llhd.gp.kernels.gpytorch_kernels import correlation, make_kernel


@pytest.mark.parametrize("family", BY_SMOOTHNESS.values())
def test_value_and_slopes_match_autograd_on_the_dense_formula(family):
    x, y = llhd.sample("lhd", 25, 2, seed=0), llhd.sample("iid", 3, 25, seed=1)
    y[1, 3:9] = y[2, 0] = math.nan
    kernel = make_kernel(family, 2, torch.device("cpu"))
    nugget = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    matrix = kernel(x).to_dense()
    torch.testing.assert_close(correlation(kernel, x, x), matrix)
    squares, log_det, count = [], 0, (~y.isnan()).sum(1)
    for row in y:
        ran = ~row.isnan()
        own = (matrix + nugget * torch.eye(25))[ran][:, ran]
        residual = row[ran] - (own.inverse() @ row[ran]).sum() / own.inverse().sum()
        squares.append(residual @ own.inverse() @ residual)
        log_det = log_det + own.logdet()
    variances = torch.stack(squares) / count + FLOOR * sum(squares) / count.sum()
    expected = ((count * variances.log()).sum() + log_det) / (2 * count.sum())
    slopes = torch.autograd.grad(expected, [kernel.raw_lengthscale, nugget])
    found = negative_log_likelihood(kernel, 0.01, [Sample(x, y)], [kernel.raw_lengthscale])
    assert found[0] == pytest.approx(expected.item())
    assert [*found[1], found[2]] == pytest.approx(
        [*slopes[0][0].tolist(), slopes[1].item()], rel=1e-5
    )
