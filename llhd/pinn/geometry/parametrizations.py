"""Maps from the unit cube onto surfaces and volumes, which keep a lattice's even density."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import betaincinv
from torch import Tensor

from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.shapes import Ball, Box, Combined, Polygon, Shape

#: A shape is covered by about this many cells, none narrower than this share of the box.
CELLS = 2**14
NARROWEST = 1e-5
#: A polygon with more edges than this has several on each chart.
MOST_EDGES = 16


class Chart(NamedTuple):
    """A parametrisation: ``place`` maps ``(m, dims)`` to points and normals ``(m, len(columns))``.

    A point is NaN where the chart misses its surface. Normals have length 1 and may point either
    way; in a volume they are 0. The lattice columns that it reads are the first ``dims`` of
    ``columns``.
    """

    columns: tuple[int, ...]
    dims: int
    measure: float
    place: Callable[[Tensor], tuple[Tensor, Tensor]]


def _nowhere(unit: Tensor) -> tuple[Tensor, Tensor]:
    return unit, unit


#: The chart of the whole box, which constrains no input.
OPEN = Chart((), 0, 1.0, _nowhere)


def surfaces(shape: Shape, geometry: Geometry) -> list[list[Chart]]:
    """The charts of each separate closed surface of a shape that is not combined."""
    columns = tuple(geometry.columns(shape))
    if isinstance(shape, Box):
        return [_sides(columns, list(shape.bounds.values()), geometry)]
    if isinstance(shape, Ball):
        centre = geometry.low.new_tensor(list(shape.centre.values()))
        k = len(columns)
        if k == 1:
            ends = float(centre) - shape.radius, float(centre) + shape.radius
            return [_sides(columns, [ends], geometry)]
        area = k * _ball_volume(k) * shape.radius ** (k - 1)
        return [[Chart(columns, k - 1, area, partial(_sphere, centre, shape.radius))]]
    if isinstance(shape, Polygon):
        pieces = min(len(shape.edges), MOST_EDGES)
        runs = zip(
            shape.vertices.tensor_split(pieces), shape.edges.tensor_split(pieces), strict=True
        )
        length = lambda edges: float(edges.norm(dim=1).sum())
        return [[Chart(columns, 1, length(e), partial(_outline, v, e)) for v, e in runs]]
    return [[chart] for chart in _level_sets(shape, geometry)]


def volumes(shape: Shape, geometry: Geometry) -> list[Chart]:
    """Charts that each enclose a shape too thin or small for rejection sampling in the box."""
    columns = tuple(geometry.columns(shape))
    hull = shape
    centres, half = _cover(shape, geometry, surface=False)
    centres = centres[:, columns]
    half = half[list(columns)]
    volume = len(centres) * float((2 * half).prod())
    charts = [Chart(columns, len(columns), volume, partial(_cells, centres, half))] * bool(volume)
    while isinstance(hull, Combined) and hull.operator != "|":
        hull = hull.parts[0]
    # In many inputs a ball fills little of any cell.
    if isinstance(hull, Ball) and len(hull.inputs) > 3:
        centre = geometry.low.new_tensor(list(hull.centre.values()))
        k = len(hull.inputs)
        volume = _ball_volume(k) * hull.radius**k
        place = partial(_ball, centre, hull.radius)
        charts.append(Chart(tuple(geometry.columns(hull)), k, volume, place))
    return charts


def _ball_volume(k: int) -> float:
    return math.pi ** (k / 2) / math.gamma(k / 2 + 1)


def _sphere(centre: Tensor, radius: float, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Points on a sphere: a circle, then for each more input a Beta-distributed height."""
    angle = 2 * math.pi * unit[:, 0]
    normals = torch.stack([angle.cos(), angle.sin()], 1)
    for k, level in enumerate(unit[:, 1:].T, start=2):
        height = 2 * level.new_tensor(betaincinv(k / 2, k / 2, level.numpy()))[:, None] - 1
        normals = torch.cat([normals * (1 - height**2).sqrt(), height], 1)
    return centre + radius * normals, normals


def _ball(centre: Tensor, radius: float, unit: Tensor) -> tuple[Tensor, Tensor]:
    directions = _sphere(centre, radius, unit[:, 1:])[1]
    return centre + radius * unit[:, :1] ** (1 / len(centre)) * directions, 0 * directions


def _sides(
    columns: tuple[int, ...], bounds: list[tuple[float, float]], geometry: Geometry
) -> list[Chart]:
    """A box's faces, cut to the space."""
    low, high = geometry.low.new_tensor(bounds).T
    low, high = low.maximum(geometry.low[list(columns)]), high.minimum(geometry.high[list(columns)])
    charts = []
    for held, ends in enumerate(bounds):
        along = [k for k in range(len(columns)) if k != held]
        widths = (high - low)[along].clamp(min=0)
        for end in ends if widths.all() else ():
            order = tuple(columns[k] for k in (*along, held))
            place = partial(_flat, low[along], widths, end)
            charts.append(Chart(order, len(along), float(widths.prod()), place))
    return charts


def _flat(low: Tensor, widths: Tensor, end: float, unit: Tensor) -> tuple[Tensor, Tensor]:
    pad = torch.nn.functional.pad
    return pad(low + widths * unit, (0, 1), value=end), pad(0 * unit, (0, 1), value=1.0)


def _outline(vertices: Tensor, edges: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    lengths = edges.norm(dim=1)
    ends = lengths.cumsum(0)
    walked = unit[:, 0] * ends[-1]
    edge = torch.searchsorted(ends, walked).clamp(max=len(ends) - 1)
    direction = (edges / lengths[:, None])[edge]
    along = walked - (ends - lengths)[edge]
    normals = torch.stack([direction[:, 1], -direction[:, 0]], 1)
    return vertices[edge] + along[:, None] * direction, normals


def _cover(shape: Shape, geometry: Geometry, *, surface: bool) -> tuple[Tensor, Tensor]:
    """The centres ``(m, d)`` and half-widths ``(d,)`` of cells that hold a shape or its surface.

    Cells are halved, and dropped if the distance cannot reach zero in them. A surface may lie on
    the box's faces, so its cells begin a little beyond.
    """
    steepest = geometry.steepest(shape)
    centres = (geometry.low + geometry.width / 2)[None]
    half = geometry.width * (0.5 + 1e-3 * surface)
    while 0 < len(centres) < CELLS:
        k = int((steepest * half).argmax())
        if half[k] < NARROWEST * geometry.width[k]:
            break
        half[k] /= 2
        centres = centres.repeat_interleave(2, 0)  # neighbours stay together
        centres[::2, k] -= half[k]
        centres[1::2, k] += half[k]
        distance = geometry.distance(shape, centres)
        centres = centres[(distance.abs() if surface else distance) <= 1.5 * steepest @ half]
    return centres, half


def _cells(centres: Tensor, half: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """Uniform points in the cells. The first column selects the cell, and then a place in it."""
    walked = unit[:, 0] * len(centres)
    within = torch.cat([walked.frac()[:, None], unit[:, 1:]], 1)
    points = centres[walked.long().clamp(max=len(centres) - 1)] + (2 * within - 1) * half
    return points, 0 * points


def _level_sets(shape: Shape, geometry: Geometry) -> list[Chart]:
    """One chart for each connected part of the surface: points near it, projected onto it."""
    columns = geometry.columns(shape)
    centres, half = _cover(shape, geometry, surface=True)
    if not len(centres):
        return []
    centres = centres[:, columns]
    half = half[columns]
    pairs = KDTree((centres / half).numpy()).query_pairs(2.1, math.inf, output_type="ndarray")
    touching = coo_array(([1] * len(pairs), tuple(pairs.T)), (len(centres),) * 2)
    count, labels = connected_components(touching, directed=False)
    charts = []
    for own in (centres[torch.from_numpy(labels == label)] for label in range(count)):
        area = len(own) * float((2 * half).prod() / half.min())
        place = partial(_level_set, shape, geometry, own, half)
        charts.append(Chart(tuple(columns), len(columns), area, place))
    return charts


def _level_set(
    shape: Shape, geometry: Geometry, centres: Tensor, half: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    columns = geometry.columns(shape)
    x = geometry.low.repeat(len(unit), 1)
    x[:, columns] = _cells(centres, half, unit)[0]
    gradients = geometry.gradients(shape, x)
    in_band = geometry.distance(shape, x).abs() < gradients.norm(dim=1) * half.min() / 2
    near = x[in_band]
    gradients = gradients[in_band]
    for _ in range(4):  # Newton's method on the distance
        squares = gradients.square().sum(1).clamp(min=1e-300)
        near = near - (geometry.distance(shape, near) / squares)[:, None] * gradients
        gradients = geometry.gradients(shape, near)
    points = torch.full_like(x, torch.nan)
    normals = torch.full_like(x, torch.nan)
    points[in_band] = near
    normals[in_band] = gradients / gradients.norm(dim=1, keepdim=True)
    return points[:, columns], normals[:, columns]
