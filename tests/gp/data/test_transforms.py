import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from llhd.gp.data.transforms import OutputTransform, scaling

POWERS = st.sampled_from([-1, -0.3, 0, 0.5, 0.95, 1.0002, 1.5, 2])
SIGNS = st.sampled_from([-1, 1])


def transform_of(y, power):
    return OutputTransform([scaling(y, power)], y.device)


@given(POWERS, SIGNS)
def test_the_transform_is_scipys_and_its_inverse_has_autograds_slope(power, sign):
    y = sign * torch.logspace(-1, 1, 9, dtype=torch.float64)
    transform = transform_of(y, power)
    boxed = torch.from_numpy(special.boxcox(y.abs().numpy(), power))
    z = transform(y[None]).requires_grad_()
    torch.testing.assert_close(z[0], (boxed - boxed.mean()) / boxed.std())
    back, std = transform.inverse(z, torch.ones_like(z), infinitesimal=True)
    torch.testing.assert_close(back[0], y)
    torch.testing.assert_close(std, torch.autograd.grad(back.sum(), z)[0].abs())


@given(POWERS, SIGNS)
def test_only_a_nearly_linear_output_crosses_zero(power, sign):
    y = sign * torch.linspace(0.1, 2, 9, dtype=torch.float64)
    transform = transform_of(y, power)
    crossed = (-sign - y.mean()) / y.std() * sign
    found = float(transform.inverse(crossed.view(1, 1), None)[0]) * sign
    if abs(power - 1) < 0.1:
        assert found == pytest.approx(-1, abs=2 * abs(power - 1))
    else:
        assert found > 0


@pytest.mark.parametrize("power", [0.5, 0.95])
def test_a_vanishing_run_leaves_the_std_below_it_small(power):
    y = torch.tensor([1e-80, *range(1, 100)], dtype=torch.float64)
    transform = transform_of(y, power)
    below = transform(y[None])[:, :1] - 0.01
    assert transform.inverse(below, torch.ones_like(below))[1] < y.std()


def test_the_std_under_a_high_power_matches_the_interval_near_zero():
    values = torch.linspace(1e-4, 3, 50, dtype=torch.float64)
    transform = OutputTransform([scaling(values, 1.8)], values.device)
    z = transform(values[None, :2]) + values.new_tensor([[-0.001], [0.0], [0.01]]).view(3, 1, 1)
    for mean in z:
        std = torch.full_like(mean, 0.03)
        median, spread = transform.inverse(mean, std)
        reach = transform.inverse(mean + 1.96 * std, None)[0] - median
        assert ((reach / (1.96 * spread)).log().abs() < 0.5).all()
