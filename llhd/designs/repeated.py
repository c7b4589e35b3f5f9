"""Regularly repeated designs (RLHD), in which every window holds a Latin hypercube."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU, Device, as_count, as_rng, as_size
from llhd._device.budget import require_memory
from llhd.designs.base import Design
from llhd.designs.degeneracy import warn_of_twins
from llhd.designs.lattice import quiet_lattice
from llhd.space import Space
from llhd.warnings import DesignWarning, warn

#: How far the size may miss the target without a warning.
TOLERANCE = 0.02
MAX_RUNS = 10**15
#: A window that spans more of each input than this is not local.
LOCAL_SIDE = 0.65


@dataclass(frozen=True)
class RepeatedDesign(Design):
    """An m-point lattice, repeated over a grid of n levels per input: the paper's R(n, m, v, δ).

    It has about nᵈ/mᵈ⁻¹ points. Any cube of m levels holds exactly m of them, and they form a Latin
    hypercube. To get one of a given size, use ``repeated_design``.

    Args:
        n: the levels of each input.
        window: m, the points of the lattice.
        generator: a whole number for each input, coprime to m.
        shift: a whole number for each input, by default 0.
        space: continuous inputs, in any form that ``Space.of`` takes.

    >>> import llhd
    >>> llhd.RepeatedDesign(50, 18, (1, 7), (13, 12)).runs
    139
    """

    n: int
    window: int
    generator: tuple[int, ...]
    shift: Any = None
    space: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", as_size(self.n))
        object.__setattr__(self, "window", as_count(self.window, "window"))
        if self.window > self.n:
            raise ValueError(f"window = {self.window} must be at most n = {self.n}")
        self._normalise(self.window, "window")
        self.space.require_continuous("a repeated design")
        if not all(isinstance(s, int) for s in self.shift):
            raise ValueError(f"the shift must be whole numbers, not {self.shift}")
        require_memory(40 * self.window * self.d, "the window", "use a smaller window")
        copies = _copies(self.n, self.window, self._base.numpy())
        if np.logaddexp.reduce(np.log(copies).sum(1)) > math.log(2 * MAX_RUNS):
            raise ValueError(f"the design has more than {MAX_RUNS:,} runs; use a smaller n")

    @cached_property
    def _base(self) -> Tensor:
        """The lowest level ``(m, d)`` of each point of the repeated lattice."""
        index = torch.arange(self.window, device=CPU)
        steps = index[:, None] * index.new_tensor(self.generator)
        return (steps + index.new_tensor(self.shift)) % self.window

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor, Tensor]:
        """Rows go point by point, then copy by copy: the copies, strides and first rows."""
        copies = _copies(self.n, self.window, self._base)
        products = copies.cumprod(1)
        first = torch.cat([products.new_zeros(1), products[:, -1].cumsum(0)])
        return copies, products // copies, first

    @property
    def runs(self) -> int:
        """The number of points, which ``len`` gives too."""
        return int(self._layout[2][-1])

    def __len__(self) -> int:
        return self.runs

    def unit_rows(self, rows: Tensor) -> Tensor:
        copies, strides, first = (part.to(rows.device) for part in self._layout)
        i = torch.searchsorted(first, rows, right=True) - 1
        copy = (rows - first[i])[:, None] // strides[i] % copies[i]
        return ((self._base.to(rows.device)[i] + self.window * copy).double() + 0.5) / self.n

    def window_rows(self, corners: Tensor) -> Tensor:
        """Find the runs inside some windows.

        Args:
            corners: each window's lowest levels, a tensor ``(W, d)``.

        Returns:
            The row numbers ``(W, m)``. They are ordered by the first input, so translated windows
            list their points alike.

        >>> import llhd, torch
        >>> plan = llhd.repeated_design(200, 2, window=30, seed=0)
        >>> plan.window_rows(torch.tensor([[0, 0]])).shape == (1, plan.window)
        True
        """
        m = self.window
        base, strides, first = (part.to(corners.device) for part in (self._base, *self._layout[1:]))
        whole, part = corners // m, corners % m
        rows = first[:-1].expand(len(corners), m).clone()
        for k in range(self.d):
            rows.addcmul_(whole[:, k, None] + (base[:, k] < part[:, k, None]), strides[:, k])
        by_level = base[:, 0].argsort()
        return rows.gather(1, torch.cat([by_level, by_level]).unfold(0, m, 1)[part[:, 0]])


def repeated_design(
    runs: int,
    space: Any,
    *,
    window: int = 500,
    criterion: str | None = None,
    effort: int | None = None,
    seed: Any = None,
    device: Device = None,
) -> RepeatedDesign:
    """Search for a repeated design, whose windows ``llhd.gp.WindowGP`` solves all at once.

    For ``Emulator``, use ``auto_design``, which takes such a design where that pays.

    Args:
        runs: about how many. The size lands within 2% of it.
        space: continuous inputs, in any form that ``Space.of`` takes.
        window: the runs in each window.
        seed: fixes the result. Without it, each call differs.
        criterion: for the window's lattice. The default is ``ws`` up to four inputs, where a window
            can resolve them all, and ``wd`` beyond, where projections matter more.
        effort: as in ``lattice_design``.
        device: where the search runs. The default is the CPU.

    Returns:
        A ``RepeatedDesign``.

    Raises:
        ValueError: if there are fewer runs than one window holds.

    Warns:
        UserWarning: if no size lies within 2%, or the windows are too wide to be local.

    >>> import llhd
    >>> abs(len(llhd.repeated_design(4000, 3, seed=0)) - 4000) <= 80
    True
    """
    runs, m, rng = as_count(runs, "runs"), as_size(window, "window"), as_rng(seed)
    space = Space.of(space)
    space.require_continuous("a repeated design")
    if runs > MAX_RUNS:
        raise ValueError(f"runs = {runs:,} is beyond the limit of {MAX_RUNS:,}")
    if runs * (1 + TOLERANCE) < m:
        raise ValueError(
            f"a window of {m} needs at least {m} runs, not {runs}; "
            f"use a window of at most {runs}, or a plain lattice design"
        )
    centre = as_size(round(m * (runs / m) ** (1 / space.d)), "the number of levels")
    criterion = criterion or ("ws" if space.d <= 4 else "wd")
    generator = quiet_lattice(
        m, space.d, criterion=criterion, effort=effort, seed=rng, device=device
    ).generator
    warn_of_twins(m, generator, name="window")
    steps = np.arange(m, dtype=np.int64)[:, None] * np.array(generator, dtype=np.int64)
    tried: dict[int, tuple[int, list[int]]] = {}
    # The shift moves the size too, which fills the gaps between neighbouring n.
    for _ in range(max(8, min(400, 2**23 // steps.size))):
        shift = rng.integers(m, size=space.d)
        base = (steps + shift) % m
        for n in range(max(m, centre - 2), max(m, centre + 2) + 1):
            size = _copies(n, m, base).prod(1, dtype=np.float64).sum()
            tried.setdefault(int(min(size, 1e30)), (n, shift.tolist()))
        nearest = min(tried, key=lambda size: abs(size - runs))
        if abs(nearest - runs) <= runs * TOLERANCE / 8:
            break
    if abs(nearest - runs) > runs * TOLERANCE:
        sides = [max((s for s in tried if s < runs), default=0)]
        sides.append(min((s for s in tried if s > runs), default=0))
        warn(
            f"a window of {m} in {space.d} inputs gives no design within 2% of {runs:,} runs; "
            f"the nearest sizes found are {' and '.join(f'{s:,}' for s in sides if s)}. "
            f"Using {nearest:,}; a larger window gives finer steps",
            DesignWarning,
        )
    plan = RepeatedDesign(tried[nearest][0], m, generator, tried[nearest][1], space)
    if LOCAL_SIDE < m / plan.n < 1:
        warn(
            f"each window spans {m / plan.n:.0%} of every input and holds {m:,} of {nearest:,} "
            "runs, so it is not local and the repeats waste runs; use auto_design (--kind auto), "
            f"or at least {math.ceil(m / LOCAL_SIDE**space.d):,} runs",
            DesignWarning,
        )
    return plan


def window_side(runs: int, window: int, d: int) -> float:
    """The share of each input that a window spans."""
    return (window / runs) ** (1 / d)


def _copies(n: int, m: int, base: Any) -> Any:
    """How many of the levels base, base + m, … lie below n."""
    return (n - 1 - base) // m + 1
