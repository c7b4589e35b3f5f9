"""Lattice points on a part of a domain: charts give candidates, and a selector keeps some.

A point is a row of its d inputs. On a curved surface the d components of its outward normal
follow, and on an interface then the numbers of the regions inside and outside. All is on the host.
"""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from llhd.integration import tent
from llhd.pinn.geometry.domain import lengths
from llhd.pinn.geometry.lattices import face_points, unit_lattice
from llhd.pinn.geometry.parametrizations import OPEN, Chart, surfaces, volumes
from llhd.pinn.geometry.shapes import Shape
from llhd.pinn.geometry.subdomains import Selector, crosses
from llhd.space import Space

#: The points with which a chart is tried, and with which one that seems to miss is tried again.
PROBES = (4181, 75025)
#: A domain that fills less of its box than this gets a chart of its own.
SPARSE = 1 / 16
#: The fewest points on a closed surface, such as a hole's, for each of its dimensions.
FEWEST = 24
#: The most candidates on a chart at one time.
MOST = 2**17


class Sheet(NamedTuple):
    """A chart, with what probing has found out about it."""

    chart: Chart
    #: The numbers of its primitive shape and of its closed surface.
    owner: int = 0
    group: int = 0
    #: The part of the unit cube that is used, as its corner and widths ``(2, d)``.
    window: Tensor | None = None
    #: The share of candidates that are kept, and their measure: true, and with the box as unit.
    share: float = 0.0
    measure: float = 0.0
    extent: float = 0.0


class Locus:
    """``space`` may be a window of time within the geometry's."""

    def __init__(self, selector: Selector, space: Space | None = None) -> None:
        self.selector, self.geometry = selector, selector.geometry
        self.space, self.primitives = space or self.geometry.space, self._primitives()
        if not selector.oriented:
            found = [self._best_volume()]
        else:
            groups = [
                (owner, charts)
                for owner, shape in enumerate(self.primitives)
                for charts in surfaces(shape, self.geometry)
            ]
            found = [
                self._probed(Sheet(chart, owner, group))
                for group, (owner, charts) in enumerate(groups)
                for chart in charts
            ]
        self.sheets = [sheet for sheet in found if sheet.share]

    def __bool__(self) -> bool:
        return bool(self.sheets)

    @property
    def measure(self) -> float:
        return sum(sheet.measure for sheet in self.sheets)

    def on(self, space: Space) -> Locus:
        """The same in a window of time, which no shape but only a predicate may depend on."""
        if self.selector.part is not None:
            return Locus(self.selector, space)
        moved = copy.copy(self)
        moved.space = space
        return moved

    def _primitives(self) -> list[Shape]:
        surface = self.selector.surface
        shapes = self.geometry.regions if self.selector.interface else [surface] * bool(surface)
        return list(dict.fromkeys(part for shape in shapes if shape for part in shape.primitives()))

    def _best_volume(self) -> Sheet:
        selector, geometry = self.selector, self.geometry
        best, shape = self._probed(Sheet(OPEN)), geometry.domain
        if selector.region is not None and selector.region < len(geometry.regions):
            shape = geometry.regions[selector.region]
        if best.share >= SPARSE or shape is None or selector.face.keys() & geometry.columns(shape):
            return best
        others = [self._probed(Sheet(chart)) for chart in volumes(shape, geometry)]
        return max([best, *others], key=lambda sheet: sheet.share)

    def _free(self, chart: Chart) -> list[int]:
        """The inputs that run through a chart."""
        return [k for k in range(self.space.d) if k not in (*chart.columns, *self.selector.face)]

    def _lattice(self, chart: Chart, count: int) -> Tensor:
        used = [*chart.columns[: chart.dims], *self._free(chart)]
        unit = self.geometry.low.new_zeros(count, self.space.d)
        if used:
            unit[:, used] = unit_lattice(count, len(used))
        return unit

    def _candidates(self, sheet: Sheet, unit: Tensor) -> Tensor:
        """Points ``(m, 2d)`` with their normals."""
        chart, geometry = sheet.chart, self.geometry
        if sheet.window is not None:
            unit = sheet.window[0] + sheet.window[1] * unit
        x, normals, columns = (
            self.space.from_unit(unit),
            torch.zeros_like(unit),
            list(chart.columns),
        )
        x[:, columns], normals[:, columns] = chart.place(unit[:, columns[: chart.dims]])
        for k, at in self.selector.face.items():
            x[:, k] = at
            normals[:, k] = 1.0 if at == geometry.high[k] else -1.0
        return torch.cat([x, normals], 1)

    def _signs(self, candidates: Tensor, owners: Tensor, reach: float = 1.0) -> Tensor:
        found, signs = candidates.isfinite().all(1), torch.zeros_like(owners)
        if not found.any():
            return signs
        (x, normals), owners = candidates[found].chunk(2, 1), owners[found]
        nudge = reach * self.geometry.nudge(normals).nan_to_num(0.0)
        sign = self.selector.sign(x, nudge)
        for number, shape in enumerate(self.primitives[: int(owners.max())]):
            # Where surfaces coincide, the first one counts.
            sign = sign * ~(crosses(self.geometry, shape, x, nudge) & (owners > number))
        signs[found] = sign.to(signs)
        return signs

    def _probed(self, sheet: Sheet) -> Sheet:
        on_surface = self.selector.oriented or len(self.selector.face) == 1
        of_cells = 0 < sheet.chart.dims == len(sheet.chart.columns)  # they need a point each
        for count in PROBES[of_cells:]:
            unit = self._lattice(sheet.chart, count)
            candidates = self._candidates(sheet, unit)
            owners = torch.full((count,), sheet.owner, device=unit.device)
            kept = self._signs(candidates, owners) != 0
            if kept.sum() >= 100:
                break
        share = float(kept.double().mean())
        # Surfaces that only touch share the more points, the further one looks.
        if share < 0.05 and on_surface:
            share *= bool(2 * kept.sum() >= self._signs(candidates, owners, 100).count_nonzero())
        if share and share < SPARSE and on_surface and sheet.window is None:
            low, high = unit[kept].aminmax(dim=0)
            spare = 0.1 * (high - low) + 2 * count ** (-1 / max(1, int(unit.any(0).sum())))
            low, high = (low - spare).clamp(min=0), (high + spare).clamp(max=1)
            widths = (high - low).where(unit.any(0), 1.0)
            return self._probed(sheet._replace(window=torch.stack([low, widths])))
        return self._measured(sheet._replace(share=share), candidates[kept]) if share else sheet

    def _measured(self, sheet: Sheet, kept: Tensor) -> Sheet:
        chart, free = sheet.chart, self._free(sheet.chart)
        measure = chart.measure * sheet.share
        measure *= 1.0 if sheet.window is None else float(sheet.window[1].prod())
        extent = measure / float(self.geometry.width[list(chart.columns)].prod())
        if self.selector.oriented:
            extent *= float((kept[:, self.space.d :] * self.geometry.width).norm(dim=1).mean())
        measure *= float(lengths(self.space)[free].prod())
        return sheet._replace(measure=measure, extent=extent)

    def counts(self, n: int) -> list[int]:
        """The points on each sheet that go with n in the domain: by measure, but never too few."""
        selector = self.selector
        dims = self.space.d - len(selector.face) - selector.oriented
        if not dims:
            return [1] * len(self.sheets)
        full, extents = face_points(n, dims), defaultdict[int, float](float)
        if not selector.oriented:  # a face of a thin domain matters no less than a box's
            whole = selector.part is None and self.geometry.shaped.isdisjoint(selector.face)
            return [max(FEWEST * dims, round(full * (1 if whole else self.sheets[0].extent)))]
        for sheet in self.sheets:
            extents[sheet.group] += sheet.extent
        # A long boundary gets no more than the box's own would.
        density = full * min(1.0, 2 * self.space.d / sum(extents.values()))
        fewest = max(FEWEST * dims, full / len(extents))
        return [
            math.ceil(sheet.extent * max(density, fewest / extents[sheet.group]))
            for sheet in self.sheets
        ]

    def candidates_for(self, count: int, sheet: int = 0) -> int:
        """How many it takes to keep that many."""
        share = self.sheets[sheet].share
        return count if share == 1 else min(MOST, math.ceil(1.03 * count / share) + 1)

    def kept(self, units: Sequence[Tensor]) -> Tensor:
        """From points of the unit cube ``(m, d)`` for each sheet, those that are selected."""
        parts = list(map(self._candidates, self.sheets, units))
        owners = [
            torch.full_like(part[:, 0], s.owner).long()
            for s, part in zip(self.sheets, parts, strict=True)
        ]
        candidates = torch.cat(parts)
        signs = self._signs(candidates, torch.cat(owners))
        x, normals = candidates[signs != 0].chunk(2, 1)
        if not self.selector.oriented:
            return x
        normals = normals * signs[signs != 0, None]
        sides = (
            self.selector.sides(x, self.geometry.nudge(normals)) if self.selector.interface else []
        )
        return torch.column_stack([x, normals, *sides])

    def filled(self, count: int, units: Callable[[Tensor], Sequence[Tensor]]) -> Tensor:
        """Exactly that many points, from the candidates that ``units`` gives for further shifts."""
        stride = self.geometry.low.new_tensor(range(2, self.space.d + 2)).log().sqrt()
        found = self.kept(units(0 * stride))
        for attempt in range(1, 1000):
            if len(found) >= count:
                return found[(torch.arange(count, device=found.device) * len(found)) // count]
            found = torch.cat([found, self.kept(units((attempt * stride).frac()))])
        raise ValueError("a part of the domain is too small to find points in; fit the space to it")

    def draw(self, counts: Sequence[int], shift: Tensor | float = 0.0) -> Tensor:
        """``sum(counts)`` points of a lattice on each sheet, shifted by ``(d,)``."""
        lattices = [
            self._lattice(sheet.chart, self.candidates_for(count, number))
            for number, (sheet, count) in enumerate(zip(self.sheets, counts, strict=True))
        ]
        return self.filled(sum(counts), lambda more: [(u + shift + more).frac() for u in lattices])

    def evenly(self, count: int, shift: float) -> Iterator[tuple[Tensor, float]]:
        """For integrals: each sheet's points out of that many, and the measure of one point."""
        for sheet in self.sheets:
            # Folded, so that a chart's own edges cost no accuracy.
            unit = tent((self._lattice(sheet.chart, count) + shift / count).frac())
            units = [unit if other is sheet else unit[:0] for other in self.sheets]
            yield self.kept(units), sheet.measure / sheet.share / count
