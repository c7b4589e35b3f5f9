"""Within a step, residuals and Jacobians are those that autograd gives through ``output``."""

import numpy as np
import pytest
import torch

from llhd.pinn import MLP, Problem
from llhd.pinn.initialization.scaling import FieldScales
from llhd.pinn.loss.objective import Objective

OUTPUTS = {
    "affine": lambda raw, x, t: (x.sin() + x * t * raw[:, 0], raw[:, 1] * t.exp() - x * raw[:, 0]),
    "curved in a corner": lambda raw, x, t: torch.where(x[:, None] > 0.5, raw**2, raw),
    "clamped": lambda raw, x, t: raw.clamp(max=30),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_only_an_affine_output_is_mapped_and_nothing_changes(name):
    equation = lambda w, x, t: (
        w["u"].d("x", "t") * w["v"].value,
        w["v"].d("x", "x") - w["u"].d("t"),
    )
    problem = Problem({"x": (0, 1), "t": (0, 2)}, equation, fields=("u", "v"), output=OUTPUTS[name])
    scales = FieldScales((1.0, -2.0), (3.0, 0.5))
    plain = Objective(problem, MLP(4, 2), torch.device("cpu"), torch.float64, field_scales=scales)
    theta = plain.initial([np.random.default_rng(seed) for seed in (0, 1)])
    batch = [torch.from_numpy(np.random.default_rng(2).random((2, 30, 2)))]
    in_step = plain.for_one_step()
    assert (in_step._sites_at(0, batch[0]).output is not None) == (name == "affine")
    for call in (
        lambda o: o.pull_back(theta, batch),
        lambda o: o.residuals_at([theta, -theta], batch),
    ):
        torch.testing.assert_close(call(in_step), call(plain), rtol=1e-11, atol=1e-11)
