"""Lattice points on a part of a domain, by rejection: charts propose, and a subdomain accepts.

A point is a row of its d inputs. On a curved surface the d components of its outward normal follow,
and on an interface then the numbers of the regions inside and outside. All is on the host.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._device.budget import budget_for
from llhd.integration import tent
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.geometry.lattices import face_points, unit_lattice
from llhd.pinn.geometry.parametrizations import OPEN, Chart, surfaces, volumes
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.geometry.subdomains import Subdomain, crosses
from llhd.space import Space

#: The points that measure a chart's acceptance rate. With few hits, it gets the budget's.
PROBES = 4181
#: A domain that fills less of its box than this gets a chart of its own.
SPARSE = 1 / 16
#: The fewest points on a closed surface, such as a hole's, for each of its dimensions.
FEWEST = 24
#: The most candidates on a chart at one time.
MOST = 2**17


class SurfacePiece(NamedTuple):
    """A chart, with its measured acceptance rate and area."""

    chart: Chart
    #: The numbers of its primitive shape and of its closed surface.
    owner: int = 0
    group: int = 0
    #: The part of the unit cube that is used, as its corner and widths ``(2, d)``.
    crop: Tensor | None = None
    #: The acceptance rate, and the accepted area: in the user's units, and relative to the box.
    share: float = 0.0
    measure: float = 0.0
    extent: float = 0.0


class SubdomainSampler:
    """``space`` may be a slab of time within the geometry's."""

    def __init__(self, subdomain: Subdomain, space: Space | None = None) -> None:
        self.subdomain = subdomain
        self.geometry = subdomain.geometry
        self.space = space or self.geometry.space
        self.primitives = self._primitives()
        if not subdomain.oriented:
            found = [self._best_volume()]
        else:
            groups = [
                (owner, charts)
                for owner, shape in enumerate(self.primitives)
                for charts in surfaces(shape, self.geometry)
            ]
            found = [
                self._probed(SurfacePiece(chart, owner, group))
                for group, (owner, charts) in enumerate(groups)
                for chart in charts
            ]
        self.pieces = [piece for piece in found if piece.share]

    def __bool__(self) -> bool:
        return bool(self.pieces)

    @property
    def measure(self) -> float:
        return sum(piece.measure for piece in self.pieces)

    def on(self, space: Space) -> SubdomainSampler:
        """This sampler on a slab of time. Shapes cannot depend on time, but a predicate can."""
        if self.subdomain.part is not None:
            return SubdomainSampler(self.subdomain, space)
        moved = copy.copy(self)
        moved.space = space
        return moved

    def _primitives(self) -> list[Shape]:
        surface = self.subdomain.surface
        shapes = self.geometry.regions if self.subdomain.interface else [surface] * bool(surface)
        return list(dict.fromkeys(part for shape in shapes if shape for part in shape.primitives()))

    def _best_volume(self) -> SurfacePiece:
        subdomain = self.subdomain
        geometry = self.geometry
        best = self._probed(SurfacePiece(OPEN))
        shape = geometry.domain
        if subdomain.region is not None and subdomain.region < len(geometry.regions):
            shape = geometry.regions[subdomain.region]
        if best.share >= SPARSE or shape is None or subdomain.face.keys() & geometry.columns(shape):
            return best
        others = [self._probed(SurfacePiece(chart)) for chart in volumes(shape, geometry)]
        return max([best, *others], key=lambda piece: piece.share)

    def _free(self, chart: Chart) -> list[int]:
        """The inputs that neither the chart nor the face constrains."""
        return [k for k in range(self.space.d) if k not in (*chart.columns, *self.subdomain.face)]

    def _lattice(self, chart: Chart, count: int) -> Tensor:
        used = [*chart.columns[: chart.dims], *self._free(chart)]
        unit = self.geometry.low.new_zeros(count, self.space.d)
        if used:
            unit[:, used] = unit_lattice(count, len(used))
        return unit

    def _candidates(self, piece: SurfacePiece, unit: Tensor) -> Tensor:
        """Points ``(m, 2d)`` with their normals."""
        chart = piece.chart
        geometry = self.geometry
        if piece.crop is not None:
            unit = piece.crop[0] + piece.crop[1] * unit
        x = self.space.from_unit(unit)
        normals = torch.zeros_like(unit)
        columns = list(chart.columns)
        x[:, columns], normals[:, columns] = chart.place(unit[:, columns[: chart.dims]])
        for k, at in self.subdomain.face.items():
            x[:, k] = at
            normals[:, k] = 1.0 if at == geometry.high[k] else -1.0
        return torch.cat([x, normals], 1)

    def _signs(self, candidates: Tensor, owners: Tensor, reach: float = 1.0) -> Tensor:
        found = candidates.isfinite().all(1)
        signs = torch.zeros_like(owners)
        if not found.any():
            return signs
        x, normals = candidates[found].chunk(2, 1)
        owners = owners[found]
        nudge = reach * self.geometry.nudge(normals).nan_to_num(0.0)
        sign = self.subdomain.sign(x, nudge)
        for number, shape in enumerate(self.primitives[: int(owners.max())]):
            # Where surfaces coincide, only the first one keeps its points.
            sign = sign * ~(crosses(self.geometry, shape, x, nudge) & (owners > number))
        signs[found] = sign.to(signs)
        return signs

    def _probed(self, piece: SurfacePiece) -> SurfacePiece:
        on_surface = self.subdomain.oriented or len(self.subdomain.face) == 1
        # A chart of cells needs a point in each cell.
        of_cells = 0 < piece.chart.dims == len(piece.chart.columns)
        for count in (PROBES, budget_for(CPU).shape_probes)[of_cells:]:
            unit = self._lattice(piece.chart, count)
            candidates = self._candidates(piece, unit)
            owners = torch.full((count,), piece.owner, device=unit.device)
            kept = self._signs(candidates, owners) != 0
            if kept.sum() >= 100:
                break
        share = float(kept.double().mean())
        # Discard surfaces that only touch: their accepted points multiply as the nudge grows.
        if share < 0.05 and on_surface:
            share *= bool(2 * kept.sum() >= self._signs(candidates, owners, 100).count_nonzero())
        if share and share < SPARSE and on_surface and piece.crop is None:
            low, high = unit[kept].aminmax(dim=0)
            spare = 0.1 * (high - low) + 2 * count ** (-1 / max(1, int(unit.any(0).sum())))
            low, high = (low - spare).clamp(min=0), (high + spare).clamp(max=1)
            widths = (high - low).where(unit.any(0), 1.0)
            return self._probed(piece._replace(crop=torch.stack([low, widths])))
        return self._measured(piece._replace(share=share), candidates[kept]) if share else piece

    def _measured(self, piece: SurfacePiece, kept: Tensor) -> SurfacePiece:
        chart = piece.chart
        free = self._free(piece.chart)
        measure = chart.measure * piece.share
        measure *= 1.0 if piece.crop is None else float(piece.crop[1].prod())
        extent = measure / float(self.geometry.width[list(chart.columns)].prod())
        if self.subdomain.oriented:
            extent *= float((kept[:, self.space.d :] * self.geometry.width).norm(dim=1).mean())
        measure *= float(lengths(self.space)[free].prod())
        return piece._replace(measure=measure, extent=extent)

    def counts(self, n: int) -> list[int]:
        """The number of points on each piece, for n in the domain: by area, with a lower bound."""
        subdomain = self.subdomain
        dims = self.space.d - len(subdomain.face) - subdomain.oriented
        if not dims:
            return [1] * len(self.pieces)
        full = face_points(n, dims)
        extents = defaultdict[int, float](float)
        # A thin domain's face gets as many points as a whole face of the box.
        if not subdomain.oriented:
            whole = subdomain.part is None and self.geometry.shaped.isdisjoint(subdomain.face)
            return [max(FEWEST * dims, round(full * (1 if whole else self.pieces[0].extent)))]
        for piece in self.pieces:
            extents[piece.group] += piece.extent
        # A long boundary gets no more points in total than the box's boundary would.
        density = full * min(1.0, 2 * self.space.d / sum(extents.values()))
        fewest = max(FEWEST * dims, full / len(extents))
        return [
            math.ceil(piece.extent * max(density, fewest / extents[piece.group]))
            for piece in self.pieces
        ]

    def candidates_for(self, count: int, piece: int = 0) -> int:
        """The number of candidates of which ``count`` are expected to be accepted."""
        share = self.pieces[piece].share
        return count if share == 1 else min(MOST, math.ceil(1.03 * count / share) + 1)

    def kept(self, units: Sequence[Tensor]) -> Tensor:
        """The accepted points, given candidates ``(m, d)`` in the unit cube for each piece."""
        parts = list(map(self._candidates, self.pieces, units))
        owners = [
            torch.full_like(part[:, 0], s.owner).long()
            for s, part in zip(self.pieces, parts, strict=True)
        ]
        candidates = torch.cat(parts)
        signs = self._signs(candidates, torch.cat(owners))
        x, normals = candidates[signs != 0].chunk(2, 1)
        if not self.subdomain.oriented:
            return x
        normals = normals * signs[signs != 0, None]
        sides = (
            self.subdomain.sides(x, self.geometry.nudge(normals))
            if self.subdomain.interface
            else []
        )
        return torch.column_stack([x, normals, *sides])

    def filled(self, count: int, units: Callable[[Tensor], Sequence[Tensor]]) -> Tensor:
        """Exactly ``count`` points. ``units`` gives the candidates under each further shift."""
        stride = self.geometry.low.new_tensor(range(2, self.space.d + 2)).log().sqrt()
        found = self.kept(units(0 * stride))
        for attempt in range(1, 1000):
            if len(found) >= count:
                return found[(torch.arange(count, device=found.device) * len(found)) // count]
            found = torch.cat([found, self.kept(units((attempt * stride).frac()))])
        raise ValueError("a part of the domain is too small to find points in; fit the space to it")

    def draw(self, counts: Sequence[int], shift: Tensor | float = 0.0) -> Tensor:
        """``sum(counts)`` points of a lattice on each piece, shifted by ``(d,)``."""
        lattices = [
            self._lattice(piece.chart, self.candidates_for(count, number))
            for number, (piece, count) in enumerate(zip(self.pieces, counts, strict=True))
        ]
        return self.filled(sum(counts), lambda more: [(u + shift + more).frac() for u in lattices])

    def evenly(self, count: int, shift: float) -> Iterator[tuple[Tensor, float]]:
        """For integrals: each piece's accepted points out of ``count``, and the area that one
        stands for.
        """
        for piece in self.pieces:
            # The tent transform makes the integrand periodic, so the chart's edges cost no
            # accuracy.
            unit = tent((self._lattice(piece.chart, count) + shift / count).frac())
            units = [unit if other is piece else unit[:0] for other in self.pieces]
            yield self.kept(units), piece.measure / piece.share / count
