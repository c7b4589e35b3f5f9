"""Fresh lattice points for every step of a training loop."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from llhd._common.checks import CPU, Device, as_count, as_device, as_rng, require_floating
from llhd._device.random import uniform_at
from llhd._statistics.priors import as_prior
from llhd.designs import sliced_design
from llhd.space import Distribution, Range, Space

#: The steps whose shifts are made at once.
BLOCK = 1024


class LatticeSampler(IterableDataset[Tensor]):
    """One lattice, which is searched for once and randomly shifted at every step.

    Each point is uniform, so a mean over a step's points is unbiased. Those points depend on the
    seed and the step's number alone, so there is no state to save.

    Args:
        n: the points of a step, over all ranks.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        seed: fixes the lattice and its shifts. All ranks need the same one.
        fold: tent-fold the points, which makes means of functions that are not periodic more exact.
        rank: which slice this process gets. Each slice is itself a lattice.
        world_size: the number of slices, which must divide n.
        start: the step at which iteration begins, to resume.
        dtype: of the points.
        device: where they are made.

    >>> import llhd
    >>> sampler = llhd.LatticeSampler(64, {"x": (-1, 1), "t": (0, 2)}, seed=0)
    >>> sampler(0).shape, sampler(7).equal(sampler(7)), sampler(7).equal(sampler(8))
    (torch.Size([64, 2]), True, False)
    """

    def __init__(
        self,
        n: int,
        space: Any,
        *,
        seed: int = 0,
        fold: bool = False,
        rank: int = 0,
        world_size: int = 1,
        start: int = 0,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> None:
        n, world_size = as_count(n, "n"), as_count(world_size, "world_size")
        if as_count(rank, "rank", 0) >= world_size:
            raise ValueError(f"rank must be under world_size = {world_size}, not {rank}")
        if n % world_size:
            raise ValueError(f"world_size must divide n; n = {n + -n % world_size} would do")
        require_floating(dtype)
        self.space, self.start, self.fold = Space.of(space), as_count(start, "start", 0), fold
        self.dtype, self.device = dtype, as_device(device)
        self.space.from_unit(torch.full((1, self.space.d), 0.5, device=CPU))  # refuses text
        rng = as_rng(as_count(seed, "seed", 0))
        # The search runs on the host, so that every rank finds the same lattice.
        design = sliced_design(n, self.space.d, slices=world_size, seed=rng, device=CPU)
        size = n // world_size
        self._lattice = design.points(rank * size, (rank + 1) * size, device=self.device).T.clone(
            memory_format=torch.contiguous_format
        )
        self._key = int(rng.integers(2**63))
        self._inputs = torch.arange(self.space.d, device=self.device)[:, None]
        self._block = -1, self._lattice
        axes = self.space.axes
        ranges = [(own.low, own.high - own.low) if type(own) is Range else (0, 1) for own in axes]
        self._low, self._width = self._lattice.new_tensor(ranges).T.contiguous()[..., None]
        #: The inputs that are no linear function of their place, with any table of quantiles.
        self._curved = {
            k: as_prior(axis, name).refined() if isinstance(axis, Distribution) else None
            for k, (name, axis) in enumerate(zip(self.space.names, axes, strict=True))
            if type(axis) is not Range
        }

    def __call__(self, step: int | Tensor) -> Tensor:
        """Make one step's points.

        Args:
            step: its number. In a CUDA graph, give an int64 tensor on the device, and add to it.

        Returns:
            A new tensor ``(n / world_size, d)`` in the user's units.

        >>> import llhd, torch
        >>> sampler = llhd.LatticeSampler(64, 2)
        >>> sampler(torch.tensor(3)).equal(sampler(3))
        True
        """
        unit = (self._lattice + self._shift(step)).frac_()
        if self.fold:
            unit.sub_(0.5).abs_().mul_(2)
        for k, prior in self._curved.items():
            place = unit[k].clamp(2.0**-53, 1 - 2.0**-53)
            unit[k] = (
                self.space.axes[k].from_unit(place) if prior is None else prior.quantile(place)
            )
        points = unit.new_empty(unit.shape[::-1], dtype=self.dtype)
        return points.copy_(torch.addcmul(self._low, self._width, unit, out=unit).T)

    def _shift(self, step: int | Tensor) -> Tensor:
        if isinstance(step, Tensor):
            if step.numel() != 1 or step.is_floating_point():
                raise ValueError("step must be one whole number")
            return uniform_at(self._key, step.long().view(()) * self.space.d + self._inputs)
        number, place = divmod(as_count(step, "step", 0), BLOCK)
        held, shifts = self._block
        if held != number:
            steps = torch.arange(number * BLOCK, (number + 1) * BLOCK, device=self.device)
            shifts = uniform_at(self._key, steps[:, None, None] * self.space.d + self._inputs)
            self._block = number, shifts
        return shifts[place]

    def __iter__(self) -> Iterator[Tensor]:
        """The steps from ``start`` on, without end. A ``DataLoader``'s workers take turns."""
        worker = get_worker_info()
        first, stride = (0, 1) if worker is None else (worker.id, worker.num_workers)
        return map(self, itertools.count(self.start + first, stride))
