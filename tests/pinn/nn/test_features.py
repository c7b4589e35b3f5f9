"""Features that magnify holes, corners and peaks."""

from dataclasses import replace

import pytest
import torch

from llhd.experiments.equations import boxes, everyday, shaped
from llhd.pinn import Ball, Box
from llhd.pinn.initialization import feature_placement
from llhd.pinn.initialization.scaling import find_scales, narrow_sources
from llhd.pinn.loss.collocation import Collocation
from llhd.pinn.loss.objective import Objective
from llhd.pinn.nn.features import LocalFeature, LocalFeatures
from llhd.pinn.nn.multi_field import subnets_for, with_local_features
from llhd.pinn.problem.field import closure, derivatives
from llhd.pinn.training.settings import resolve

CPU = torch.device("cpu")


@pytest.mark.parametrize("period", [0.0, 2.0])
def test_derivatives_are_those_of_autograd(period):
    chosen = [
        LocalFeature((0, 2), (0.1, 0.4), (0.3, 0.2)),
        LocalFeature((0, 1), (0.7, 0.2), (0.5, 0.5), False),
    ]
    local_features, keys = (
        LocalFeatures(chosen, [period, 0, 0]),
        closure([(0, 0, 0, 0), (0, 0, 2, 2), (0, 1, 2)]),
    )
    x = torch.rand(9, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs = [column.clone().requires_grad_() for column in x.T]
    source = derivatives(local_features.jets(torch.stack(inputs, 1), [()])[0].T, inputs)
    for key, found in zip(keys, local_features.jets(x, keys), strict=True):
        torch.testing.assert_close(found, torch.stack([source(key, row) for row in range(4)]))
    moved = x + x.new_tensor([period, 0, 0])
    torch.testing.assert_close(local_features.jets(moved, keys), local_features.jets(x, keys))


def test_holes_and_reentrant_corners_get_features():
    assert [local.centre for local in feature_placement.of_shape(shaped.back_step())] == [(2, 1)]
    holes = [local.radii for local in feature_placement.of_shape(shaped.poisson_holes())]
    assert holes == [pytest.approx((0.1, 0.1))] * 4


def test_only_a_narrow_source_or_start_gets_a_feature():
    found = lambda problem: list(narrow_sources(problem, find_scales(problem, CPU), CPU))
    assert found(everyday.hot_spot())[0].centre == pytest.approx((0.4, 0.55), abs=0.02)
    assert found(boxes.gray_scott())[0].centre == pytest.approx((0, 0), abs=0.06)
    assert not found(boxes.helmholtz()) and not found(boxes.kdv_pirate())


def test_points_crowd_under_a_feature_on_a_shape_too():
    hole = Ball({"x": 0.5, "y": 0.55}, 0.05)
    problem = replace(everyday.hot_spot(), domain=Box({"x": (0, 1), "y": (0, 1)}) - hole)
    settings, local = resolve(problem), LocalFeature((0, 1), (0.4, 0.55), (0.08, 0.08))
    subnets = with_local_features(subnets_for(problem, settings.network), [local])
    objective = Objective(problem, subnets, CPU, torch.float64, 1)
    pool = torch.from_numpy(Collocation(objective, settings, [0])._draw_focus(0)[0][0])
    near = (pool - pool.new_tensor(local.centre)).abs().amax(1) < 0.16
    assert problem.contains(pool).all() and near.double().mean() > 0.4
