"""Features that magnify holes, corners and peaks."""

import pytest
import torch

from llhd.experiments.equations import boxes, everyday, shaped
from llhd.pinn import landmarks
from llhd.pinn.field import closure, derivatives
from llhd.pinn.lenses import Lens, Lenses
from llhd.pinn.survey import narrow_sources, survey

CPU = torch.device("cpu")


@pytest.mark.parametrize("period", [0.0, 2.0])
def test_derivatives_are_those_of_autograd(period):
    chosen = [Lens((0, 2), (0.1, 0.4), (0.3, 0.2)), Lens((0, 1), (0.7, 0.2), (0.5, 0.5), False)]
    lenses, keys = Lenses(chosen, [period, 0, 0]), closure([(0, 0, 0, 0), (0, 0, 2, 2), (0, 1, 2)])
    x = torch.rand(9, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs = [column.clone().requires_grad_() for column in x.T]
    source = derivatives(lenses.jets(torch.stack(inputs, 1), [()])[0].T, inputs)
    for key, found in zip(keys, lenses.jets(x, keys), strict=True):
        torch.testing.assert_close(found, torch.stack([source(key, row) for row in range(4)]))
    moved = x + x.new_tensor([period, 0, 0])
    torch.testing.assert_close(lenses.jets(moved, keys), lenses.jets(x, keys))


def test_holes_and_reentrant_corners_get_lenses():
    assert [lens.centre for lens in landmarks.of_shape(shaped.back_step())] == [(2, 1)]
    holes = [lens.radii for lens in landmarks.of_shape(shaped.poisson_holes())]
    assert holes == [pytest.approx((0.1, 0.1))] * 4


def test_only_a_narrow_source_or_start_gets_a_lens():
    found = lambda problem: list(narrow_sources(problem, survey(problem, CPU), CPU))
    assert found(everyday.hot_spot())[0].centre == pytest.approx((0.4, 0.55), abs=0.02)
    assert found(boxes.gray_scott())[0].centre == pytest.approx((0, 0), abs=0.06)
    assert not found(boxes.helmholtz()) and not found(boxes.kdv_pirate())
