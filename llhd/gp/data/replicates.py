"""Runs grouped by their point.

Repeats would make a kernel matrix singular, and measure the noise.
"""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import Tensor


class Replicates:
    """The distinct points at which some output was found.

    Attributes:
        y: the outputs ``(K, runs)``.
        site: each run's point, or −1 if all its outputs failed.
        first: a run at each point.
        unit: the points.
        counts: ``(K, sites)``, the usable runs at each point. Exact copies count once, since a
            deterministic simulator that is run again has said nothing new.
        stds: ``(K, runs)``, each run's noise in the user's units, where that is known.
    """

    def __init__(self, unit: Tensor, y: Tensor, merge: bool, stds: Tensor | None = None) -> None:
        self.stds = stds
        self.y = y
        self.first = self.site = torch.arange(len(unit), device=unit.device)
        if merge:
            kept = self.site[~y.isnan().all(0)]
            first, inverse = _distinct(unit[kept].cpu().numpy())
            self.first = kept[kept.new_tensor(first)]
            self.site = torch.full_like(self.site, -1).index_put((kept,), kept.new_tensor(inverse))
        self.unit = unit[self.first] if merge else unit
        self.used = ~y.isnan()
        if len(self.first) < int((self.site >= 0).sum()):
            self._drop_copies()
        self.counts = self._sums(self.used.double())

    @property
    def shared_noise(self) -> Tensor:
        """Each site's multiple of a nugget that all outputs share: 1 over its repeats.

        It takes the largest count among the outputs, since a constant output's repeats count as
        one.
        """
        return 1 / self.counts.amax(0).clamp(min=1)

    def to(self, device: torch.device) -> Replicates:
        moved = copy.copy(self)
        vars(moved).update({k: own.to(device) for k, own in vars(self).items() if own is not None})
        return moved

    def of_outputs(self, outputs: Tensor) -> Replicates:
        """The same sites, with some of the outputs."""
        part = copy.copy(self)
        part.y, part.used, part.counts = self.y[outputs], self.used[outputs], self.counts[outputs]
        return part

    def _drop_copies(self) -> None:
        runs = torch.arange(len(self.site), device=self.site.device)
        for used, y in zip(self.used, self.y, strict=True):
            own = runs[used]
            place = self.site[used]
            leader = torch.full_like(self.first, len(runs)).scatter_reduce(0, place, own, "amin")
            if (y[own] == y[leader[place]]).all():
                used[own] = own == leader[place]

    def _sums(self, values: Tensor) -> Tensor:
        total = values.new_zeros(len(self.first), len(values))
        return total.index_put((self.site,), values.where(self.used, 0.0).T, accumulate=True).T

    def means(self, values: Tensor, weights: Tensor | None = None) -> Tensor:
        """From ``(K, runs)`` to ``(K, sites)``, with NaN where an output has no run."""
        if weights is None:
            return (self._sums(values) / self.counts).contiguous()
        return (self._sums(values * weights) / self._sums(weights)).contiguous()

    def noise(self, weights: Tensor | None = None) -> Tensor:
        """The multiple of the nugget in each of those means. A run's is 1 over its weight."""
        total = self.counts if weights is None else self._sums(weights)
        return 1 / total.where(self.counts > 0, 1.0)

    def subset(self, runs: Tensor) -> Replicates:
        stds = None if self.stds is None else self.stds[:, runs]
        return Replicates(self.unit[self.site[runs]], self.y[:, runs], True, stds)

    def runs_at(self, output: int | None, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The runs at these sites that an output, or any, can use, and the site of each."""
        places = torch.full_like(self.first, -1)
        places[chosen] = torch.arange(len(chosen), device=chosen.device)
        usable = self.used.any(0) if output is None else self.used[output]
        runs = (usable & (places[self.site] >= 0)).nonzero()[:, 0]
        return runs, places[self.site[runs]]


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of each distinct point, and each row's number among those."""
    rows = np.arange(len(points), dtype=np.int64)
    # If a random projection has distinct values, all points differ. That is usual, and takes one
    # sort.
    mixture = (points * np.random.default_rng(0).random(points.shape[1])).sum(1)
    if len(np.unique(mixture)) == len(points):
        return rows, rows
    _, first, inverse = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, inverse.ravel()
