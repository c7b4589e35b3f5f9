"""Random shifts of one lattice, made on the device a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.random import uniform_at
from llhd.integration import prime_up_to, rule
from llhd.warnings import DesignWarning

#: The shifts fall into this many groups, whose scatter gives the sampling error.
GROUPS = 16
#: The largest lattice, which is found in a moment, and the largest pilot sample.
LARGEST, PILOT = 2**15, 4096
#: Each stage of shifts ends at this multiple of the shifts before it.
GROWTH = 8


class Chunk(NamedTuple):
    shifts: range
    rows: range


class ShiftedLattices:
    """At most n points: a pilot lattice, and ``shifts`` copies of a lattice of ``size`` points."""

    def __init__(self, n: int, d: int, seed: int, device: torch.device) -> None:
        pilot = prime_up_to(min(PILOT, n // 8))
        self.shifts = GROUPS * -(-(n - pilot) // (GROUPS * LARGEST))
        self.size = prime_up_to((n - pilot) // self.shifts)
        self._key = int(np.random.default_rng(seed).integers(2**63))
        self._lattice = _lattice(self.size, d, device)
        #: ``(d, ·)``, under a shift that no chunk has.
        self.pilot = self._shifted(_lattice(pilot, d, device), range(-1, 0))

    def __len__(self) -> int:
        return self.shifts * self.size

    def stages(self) -> Iterator[range]:
        """Ranges of the shifts, which grow geometrically."""
        start, stop = 0, 1
        while start < self.shifts:
            yield range(start, stop)
            start, stop = stop, min(self.shifts, GROWTH * stop)

    def chunks(self, stage: range, most: int) -> Iterator[Chunk]:
        """Whole shifts, or parts of one, of at most ``most`` points."""
        together = max(1, most // self.size)
        for first in range(0, len(stage), together):
            for row in range(0, self.size, most):
                yield Chunk(stage[first : first + together], range(self.size)[row : row + most])

    def cube(self, chunk: Chunk) -> Tensor:
        """The points ``(d, shifts·rows)`` in the open unit cube."""
        return self._shifted(self._lattice[:, chunk.rows.start : chunk.rows.stop], chunk.shifts)

    def _shifted(self, lattice: Tensor, shifts: range) -> Tensor:
        d = len(lattice)
        counters = torch.arange(d * shifts.start, d * shifts.stop, device=lattice.device)
        offsets = uniform_at(self._key, counters).view(-1, d).T.contiguous()
        # |2u − 1| is the tent map, which keeps the uniform law and makes the integrand periodic.
        folded = (lattice[:, None] + offsets[..., None]).frac_().sub_(0.5).abs_().mul_(2)
        return folded.clamp_(2.0**-53, 1 - 2.0**-53).flatten(1)


def _lattice(size: int, d: int, device: torch.device) -> Tensor:
    # Under a random shift every lattice is unbiased, even a small one whose columns repeat.
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        return rule(size, d, "wd", None, device).points(device=device).T.contiguous()
