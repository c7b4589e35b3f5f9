"""Which window predicts a query, and which runs it holds. All of it is integer arithmetic.

A window is named by its corner: its lowest level in each input. Two windows are translates,
and share a kernel matrix, if their corners differ by a vector of the lattice.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._device.state import State
from llhd.designs import RepeatedDesign


class Group(NamedTuple):
    """Queries sorted by class and then by window."""

    order: Tensor
    #: The windows in use ``(W, d)``, and the number of queries of each.
    corners: Tensor
    counts: Tensor


class Windows(State, ABC):
    """Windows of m runs in d inputs. Those of one class share their kernel matrix."""

    m: int
    d: int
    #: All corners sorted by class, where they are few enough to list.
    table: Tensor | None
    shares_factors = True

    @abstractmethod
    def locate(self, unit: Tensor) -> Tensor:
        """The corner of the window that predicts each point ``(q, d)`` of the unit cube."""

    @abstractmethod
    def keys(self, corners: Tensor) -> Tensor:
        """The class of each window."""

    @abstractmethod
    def rows(self, corners: Tensor) -> Tensor:
        """The runs ``(W, m)`` of each window."""

    @abstractmethod
    def centres(self, corners: Tensor) -> Tensor: ...

    @abstractmethod
    def offsets(self, keys: Tensor) -> Tensor:
        """Each class's points ``(C, m, d)`` from the window's centre, in the order of ``rows``."""

    def slots(self, corners: Tensor) -> Tensor:
        """Each window's place in ``table``."""
        raise NotImplementedError

    def blend(self, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Triples of a query's number, a corner and a weight. Each query's weights sum to 1."""
        raise ValueError("the paper's windows do not blend; use the default method")

    def _sort_keys(self, corners: Tensor) -> Tensor:
        return self.slots(corners)

    def group(self, corners: Tensor) -> Group:
        ranks, order = self._sort_keys(corners).sort(stable=True)
        counts = ranks.unique_consecutive(return_counts=True)[1]
        return Group(order, corners[order[counts.cumsum(0) - 1]], counts)

    def classes(self, corners: Tensor) -> list[int]:
        """For windows sorted by class: the bounds between the classes."""
        keys = self.keys(corners)
        changes = (keys[1:] != keys[:-1]).any(1).nonzero()[:, 0] + 1
        return [0, *changes.tolist(), len(keys)]


class LatticeWindows(Windows):
    """The cubes of a repeated design."""

    def __init__(self, plan: RepeatedDesign, device: torch.device) -> None:
        self.plan = plan
        self.table = None
        self.n = plan.n
        self.m = plan.window
        self.d = plan.d
        self.generator = torch.tensor(plan.generator, device=device)
        self.shift = torch.tensor(plan.shift, device=device)
        # The lattice vector whose first coordinate is 1.
        self.unit_step = self.generator * pow(plan.generator[0], -1, self.m) % self.m

    @property
    def device(self) -> torch.device:
        return self.shift.device

    def keys(self, corners: Tensor) -> Tensor:
        """The corner modulo the lattice."""
        return (corners - corners[:, :1] % self.m * self.unit_step) % self.m

    def rows(self, corners: Tensor) -> Tensor:
        return self.plan.window_rows(corners)

    def centres(self, corners: Tensor) -> Tensor:
        return self._middles(corners)

    def _middles(self, corners: Tensor) -> Tensor:
        return (corners.double() + self.m / 2) / self.n

    def offsets(self, keys: Tensor) -> Tensor:
        steps = (torch.arange(self.m, device=self.device) - self.shift[0]) % self.m
        levels = (steps[:, None] * self.unit_step + self.shift - keys[:, None]) % self.m
        return (levels.double() + (1 - self.m) / 2) / self.n

    def _sort_keys(self, corners: Tensor) -> Tensor:
        if self.table is not None:
            return self.slots(corners)
        return _ranks(torch.cat([self.keys(corners), corners], 1), self.n)

    def translates(self, count: int, width: int, rng: np.random.Generator) -> Tensor:
        """At most ``count`` random corners on the lattice at which a cube of ``width`` fits."""
        base = np.arange(self.m, dtype=np.int64)[:, None] * self.generator.cpu().numpy() % self.m
        copies = (self.n - width - base) // self.m + 1
        chances = copies.prod(1, dtype=np.float64)
        i = rng.choice(self.m, 4 * count, p=chances / chances.sum())
        corners = np.unique(base[i] + self.m * rng.integers(copies[i]), axis=0)
        return torch.from_numpy(rng.permutation(corners)[:count]).to(self.device)


class GridWindows(LatticeWindows):
    """Windows at every m/overlap levels and flush with the faces, so that they cover the box.

    Their corners repeat modulo m, which keeps the number of classes small.
    """

    def __init__(self, plan: RepeatedDesign, device: torch.device, overlap: int) -> None:
        super().__init__(plan, device)
        self.overlap = overlap
        self.stops = torch.from_numpy(_stops(self.n, self.m, overlap)).to(device)
        centres = self._middles(self.stops)
        self.borders = (centres[1:] + centres[:-1]) / 2
        self.gaps = centres.diff()
        if len(self.stops) ** self.d * self.m <= 2**27:
            powers = [len(self.stops) ** k for k in reversed(range(self.d))]
            self.powers = self.stops.new_tensor(powers)
            cells = torch.arange(len(self.stops) ** self.d, device=device)
            corners = self.stops[cells[:, None] // self.powers % len(self.stops)]
            order = _ranks(self.keys(corners), self.m if self.shares_factors else self.n).argsort(
                stable=True
            )
            self.table = corners[order]
            self.places = order.argsort().int()
            self.cells = torch.zeros(self.n, dtype=torch.int64, device=device)
            self.cells[self.stops] = torch.arange(len(self.stops), device=device)

    def locate(self, unit: Tensor) -> Tensor:
        return self.stops.take(torch.bucketize(unit.contiguous(), self.borders))

    def slots(self, corners: Tensor) -> Tensor:
        return self.places.take(self.cells.take(corners).mul_(self.powers).sum(1))

    def blend(self, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        index = torch.arange(len(unit), device=self.device)
        corners = self.locate(unit.detach())
        weights = unit.new_ones(len(unit))
        for k in range(self.d if len(self.borders) else 0):
            x = unit[index, k]
            border = torch.bucketize(x.detach(), self._middles(self.stops[1:-1]))
            # Blend over the middle half between two centres, where both windows contain the query.
            ramp = (x - self.borders[border]) / (self.gaps[border] / 2) + 0.5
            shared = ((ramp > 0) & (ramp < 1)).nonzero()[:, 0]
            upper = smoothstep(ramp[shared])
            extra = corners[shared]
            corners[shared, k], extra[:, k] = (self.stops[border[shared] + s] for s in (0, 1))
            weights = torch.cat(
                [
                    weights.index_put((shared,), weights[shared] * (1 - upper)),
                    weights[shared] * upper,
                ]
            )
            index = torch.cat([index, index[shared]])
            corners = torch.cat([corners, extra])
        return index, corners, weights


class PaperWindows(LatticeWindows):
    """The translates of one window by the lattice. A query takes the nearest centre."""

    def locate(self, unit: Tensor) -> Tensor:
        base = torch.arange(self.m, device=self.device)[:, None] * self.generator % self.m
        base = base[(base <= self.n - self.m).all(1)]
        # Use integers, since CUDA divides by a constant as a·(1/b), which can change a floor.
        last = (self.n - self.m - base) // self.m
        found = []
        for ideal in (unit * self.n - self.m / 2).split(chunk_size(self.device, base.numel())):
            copy = ((ideal[:, None] - base) / self.m).round_().clamp_(min=0).minimum(last)
            corners = base + self.m * copy
            nearest = (corners - ideal[:, None]).square_().sum(2).argmin(1)
            found.append(corners.take_along_dim(nearest[:, None, None], 1)[:, 0])
        return torch.cat(found).long()


class OneWindow(GridWindows):
    """Any points, all in one window."""

    def __init__(self, unit: Tensor) -> None:
        n, d = unit.shape
        super().__init__(RepeatedDesign(n, n, (1,) * d), unit.device, 2)
        self.unit = unit

    def rows(self, corners: Tensor) -> Tensor:
        return torch.arange(self.m, device=self.device).expand(len(corners), -1)

    def offsets(self, keys: Tensor) -> Tensor:
        return (self.unit - 0.5).expand(len(keys), -1, -1)


class PlacedWindows(GridWindows):
    """For a kernel that is not stationary. Each window is a class, in the box's coordinates."""

    shares_factors = False

    def __init__(self, plan: RepeatedDesign | None, unit: Tensor, overlap: int) -> None:
        """Without a plan, all the runs' points ``unit`` are one window."""
        n, d = unit.shape
        super().__init__(plan or RepeatedDesign(n, n, (1,) * d), unit.device, overlap)
        self.unit = unit

    def keys(self, corners: Tensor) -> Tensor:
        return corners

    def centres(self, corners: Tensor) -> Tensor:
        return self.unit.new_zeros(len(corners), self.d)

    def offsets(self, keys: Tensor) -> Tensor:
        return self.unit[self.rows(keys)]


def smoothstep(ramp: Tensor) -> Tensor:
    """The cubic from 0 to 1 on [0, 1] whose derivative vanishes at both ends."""
    return ramp**2 * (3 - 2 * ramp)


def default_overlap(plan: RepeatedDesign) -> int:
    """The finest spacing that keeps the stored weights and the number of factors modest."""
    for overlap in (4, 3):
        stops = _stops(plan.n, plan.window, overlap)
        weights = len(stops) ** plan.d * plan.window
        classes = len(np.unique(stops % plan.window)) ** plan.d
        if weights <= min(64 * plan.runs, 2**26) and classes <= 256:
            return overlap
    return 2


def _stops(n: int, m: int, overlap: int) -> np.ndarray:
    """The corners along one input."""
    regular = np.arange(math.ceil((n - m) * overlap / m), dtype=np.int64) * m // overlap
    # A stop just short of the last would add classes and no accuracy.
    regular = regular[(n - m - regular) * 3 * overlap >= m]
    return np.unique(np.r_[0, regular, n - m])


def _ranks(rows: Tensor, base: int) -> Tensor:
    """Integers that sort as ``rows`` do, whose entries lie below ``base``."""
    ranks = torch.zeros_like(rows[:, 0])
    limit = 1
    for column in rows.T:
        if limit * base >= 2**62:
            ranks = ranks.unique(return_inverse=True)[1]
            limit = len(rows)
        ranks = ranks * base + column
        limit = limit * base
    return ranks
