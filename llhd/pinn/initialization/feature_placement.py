"""Where to put local features: on holes, re-entrant corners and the peaks of a residual."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.shapes import Ball, Box, Polygon, Shape
from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.problem.problem import Problem

#: The most local features on holes and on corners. Each adds columns to the first layer.
HOLES = 32
CORNERS = 6
#: As shares of the box: a corner feature's radius, and the radii that a peak may have.
CORNER = 0.03
PEAKS = (0.01, 0.02, 0.04, 0.08, 0.16)
#: A peak holds at least `HEAVY` of the total weight, on at most `NARROW` of the points.
HEAVY = 0.3
NARROW = 0.04


def of_shape(problem: Problem) -> tuple[LocalFeature, ...]:
    geometry = problem.geometry
    holes = []
    corners = []
    for shape in dict.fromkeys(part for whole in geometry.shapes for part in whole.primitives()):
        columns = tuple(geometry.columns(shape))
        outline = _outline(shape)
        if outline is None or len(columns) == 1:
            continue
        low, high = outline.aminmax(dim=0)
        widths = geometry.width[list(columns)]
        if (high - low < widths / 2).all():
            holes.append(_local_feature(columns, (low + high) / 2, (high - low) / 2, dipoles=False))
        if len(columns) == 2 and not isinstance(shape, Ball):
            radii = (CORNER * widths.min()).expand(2)
            corners += [
                _local_feature(columns, v, radii)
                for v in outline
                if _reentrant(geometry, columns, v)
            ]
    holes.sort(key=lambda local: local.radii)
    return (*holes[:HOLES], *corners[:CORNERS])


def _local_feature(
    inputs: Sequence[int], centre: Tensor, radii: Tensor, dipoles: bool = True
) -> LocalFeature:
    return LocalFeature(tuple(inputs), tuple(centre.tolist()), tuple(radii.tolist()), dipoles)


def _outline(shape: Shape) -> Tensor | None:
    """The shape's vertices, or two opposite corners of its bounding box."""
    tensor = lambda rows: torch.tensor(rows, dtype=torch.float64, device="cpu")
    if isinstance(shape, Ball):
        return tensor(list(shape.centre.values())) + tensor([[-shape.radius], [shape.radius]])
    if isinstance(shape, Box):
        bounds = list(shape.bounds.values())
        return tensor(list(itertools.product(*bounds))) if len(bounds) == 2 else tensor(bounds).T
    return shape.vertices if isinstance(shape, Polygon) else None


def _reentrant(geometry: Geometry, columns: Sequence[int], vertex: Tensor) -> bool:
    """Whether the domain fills well over half of a small circle around the vertex, but not all."""
    angles = (vertex.new_tensor(range(72)) + 0.5) * math.pi / 36
    x = (geometry.low + geometry.width / 2).repeat(len(angles), 1)
    radius = 1e-4 * geometry.width[list(columns)].min()
    x[:, columns] = vertex + radius * torch.stack([angles.cos(), angles.sin()], 1)
    return 0.62 < float(geometry.holds(x).double().mean()) < 1


def peaks(
    problem: Problem, x: Tensor, weights: Tensor, inputs: Sequence[int]
) -> Iterator[LocalFeature]:
    """Local features on up to two narrow peaks of the ``weights`` of uniform points ``x``."""
    geometry = problem.geometry
    columns = list(inputs)
    x = x[:, columns].cpu()
    weights = weights.cpu().nan_to_num(0, 0)
    widths = geometry.width[columns]
    periodic = x.new_tensor([problem.space.names[k] in problem.periodic for k in inputs])

    def gaps(centre: Tensor) -> Tensor:
        unit = (x - centre) / widths
        return unit - unit.round() * periodic

    total = weights.sum()
    for _ in range(2 if inputs and total > 0 else 0):
        centre = x[weights.argmax()]
        for radius in PEAKS:
            near = gaps(centre).norm(dim=1) < radius
            centre = centre + widths * (weights[near] @ gaps(centre)[near]) / weights[near].sum()
            near = gaps(centre).norm(dim=1) < radius
            if weights[near].sum() > HEAVY * total and near.double().mean() < NARROW:
                yield _local_feature(inputs, centre, 2 * radius * widths)
                weights = weights.where(gaps(centre).norm(dim=1) > 3 * radius, 0.0)
                break
        else:
            return
