"""What all designs share: points by range, in chunks or as a table."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from llhd._common.checks import CPU, Device, as_count, as_device, require_floating
from llhd._device.budget import chunk_size, require_memory
from llhd.designs.degeneracy import require_distinct_levels
from llhd.space import Space


class Design(ABC):
    """An ordered set of ``len(design)`` points in ``design.space``."""

    generator: tuple[int, ...]
    shift: tuple[Any, ...]
    space: Space
    n: int

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def unit_rows(self, rows: torch.Tensor) -> torch.Tensor:
        """Make some of the points, in the unit cube.

        Args:
            rows: their row numbers, a tensor ``(n,)``.

        Returns:
            A tensor ``(n, d)`` on the device of ``rows``.

        >>> import llhd, torch
        >>> llhd.lattice_design(1000, 3, seed=0).unit_rows(torch.tensor([0, 999])).shape
        torch.Size([2, 3])
        """

    def __getitem__(self, index: Any) -> torch.Tensor:
        """The points in some rows, on the host. So a ``DataLoader`` takes a design."""
        if isinstance(index, slice):
            rows = torch.arange(*index.indices(len(self)), device=CPU)
        else:
            rows = torch.as_tensor(index, device=CPU)
            if rows.is_floating_point() or rows.dtype == torch.bool or isinstance(index, tuple):
                raise TypeError("a design is indexed by its rows' numbers; else index its points()")
            if ((rows < -len(self)) | (rows >= len(self))).any():
                raise IndexError(f"the design has the rows 0 to {len(self) - 1:,}")
        points = self.space.from_unit(self.unit_rows(rows.long().flatten() % len(self)))
        return points.view(*rows.shape, self.d)

    def __getitems__(self, rows: list[int]) -> list[torch.Tensor]:
        """A ``DataLoader`` asks for a whole batch by this."""
        return list(self[rows])

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.generator)

    def points(
        self,
        start: int = 0,
        stop: int | None = None,
        *,
        unit: bool = False,
        dtype: torch.dtype = torch.float64,
        device: Device = None,
    ) -> torch.Tensor:
        """Make the points. With text categories, use ``table``.

        Args:
            start: the first row.
            stop: the row after the last. By default, the end.
            unit: give them in the unit cube, and not in the user's units.
            dtype: of the result.
            device: of the result.

        Returns:
            A tensor ``(stop − start, d)``.

        Raises:
            ValueError: if they would not fit in memory, where ``chunks`` helps, or if the dtype
                cannot tell neighbouring levels apart.

        >>> import llhd
        >>> llhd.lattice_design(100, 3, seed=0).points(0, 10).shape
        torch.Size([10, 3])
        """
        where = as_device(device)
        start = as_count(start, "start", 0)
        stop = len(self) if stop is None else as_count(stop, "stop", 0)
        if not start <= stop <= len(self):
            raise ValueError(f"need start ≤ stop ≤ {len(self):,}, not {start:,} and {stop:,}")
        require_floating(dtype)
        if self.n * torch.finfo(dtype).eps > 1:
            raise ValueError(f"{dtype} cannot tell {self.n:,} levels apart; use torch.float64")
        if not unit:
            require_distinct_levels(self.space, self.n, dtype)
        count = stop - start
        require_memory(
            count * self.d * dtype.itemsize,
            f"a tensor of {count:,} points",
            "take them in parts, with chunks(size) or points(start, stop)",
            where,
        )
        points = torch.empty(count, self.d, dtype=dtype, device=where)
        step = chunk_size(where, self.d, 2**19)
        for at in range(0, count, step):
            rows = torch.arange(start + at, min(start + at + step, stop), device=where)
            part = self.unit_rows(rows)
            points[at : at + step] = part if unit else self.space.from_unit(part)
        return points

    def chunks(self, size: int = 2**16, **options: Any) -> Iterator[torch.Tensor]:
        """Go through a design that is too large to hold.

        Args:
            size: the rows in each chunk.
            options: ``unit``, ``dtype`` and ``device``, as in ``points``.

        Returns:
            An iterator of tensors ``(size, d)``. The last may be shorter.

        >>> import llhd
        >>> [len(part) for part in llhd.lattice_design(100, 3, seed=0).chunks(60)]
        [60, 40]
        """
        size = as_count(size, "size")
        starts = range(0, len(self), size)
        return (self.points(at, min(at + size, len(self)), **options) for at in starts)

    def table(self, start: int = 0, stop: int | None = None) -> dict[str, np.ndarray]:
        """Make the points as columns, which suit a data frame.

        Args:
            start: the first row.
            stop: the row after the last. By default, the end.

        Returns:
            By name, an array of floats, integers or strings.

        >>> import llhd
        >>> list(llhd.lattice_design(10, {"T": (0, 9), "alloy": ["steel", "brass"]}).table())
        ['T', 'alloy']
        """
        return self.space.table(self.points(start, stop, unit=True, device=CPU))

    def _normalise(self, modulus: int, name: str) -> None:
        """Check and reduce the generator, shift and space of a frozen design."""
        generator = tuple(
            as_count(entry, "a generator entry", -(2**63))
            for entry in _entries(self.generator, "generator")
        )
        if not generator:
            raise ValueError("the generator needs at least one entry")
        for entry in generator:
            if math.gcd(entry, modulus) != 1:
                nearest = next(v for v in range(entry, entry + 999) if math.gcd(v, modulus) == 1)
                raise ValueError(
                    f"generator entry {entry} shares the factor {math.gcd(entry, modulus)} with "
                    f"{name} = {modulus}; every entry must be coprime to it, as {nearest} is"
                )
        d = len(generator)
        shift = [0] * d if self.shift is None else _entries(self.shift, "shift")
        if len(shift) != d or not all(
            isinstance(s, numbers.Real) and math.isfinite(s) for s in shift
        ):
            raise ValueError(f"shift must be {d} finite numbers, one per generator entry")
        space = Space.of(d if self.space is None else self.space)
        if space.d != d:
            raise ValueError(f"the space has {space.d} inputs and the generator {d}; match them")
        reduced = (s % modulus for s in shift)
        object.__setattr__(self, "generator", tuple(v % modulus or 1 for v in generator))
        object.__setattr__(
            self, "shift", tuple(int(s) if s % 1 == 0 else float(s) for s in reduced)
        )
        object.__setattr__(self, "space", space)


def _entries(values: Any, name: str) -> list[Any]:
    if isinstance(values, (np.ndarray, torch.Tensor)):
        values = values.tolist()
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a sequence with one number per input, not {values!r}")
    return list(values)
