"""Plans for emulation: exactly the runs asked for, laid out as suits their number and inputs."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU, Device, as_count, as_device, as_rng
from llhd._device.budget import require_memory
from llhd.designs.base import Design
from llhd.designs.constrained import Condition, spread_points
from llhd.designs.lattice import LatticeDesign, quiet_lattice
from llhd.designs.polish import polish
from llhd.designs.repeated import RepeatedDesign, repeated_design, window_side
from llhd.space import Log, Range, Space
from llhd.warnings import DesignWarning

#: Up to this many runs a Latin hypercube is polished, and from this many a plan may repeat.
MAX_POLISHED, MIN_REPEATED = 200, 10_001
#: A plan repeats only if a window of this size spans at most this share of each input.
WINDOW, MAX_SIDE = 500, 0.5
MAX_CHECKS = 1000


class AutoDesign(Design):
    """What ``auto_design`` returns."""

    @property
    def d(self) -> int:
        return self.space.d


@dataclass(frozen=True)
class LatinDesign(AutoDesign):
    """A Latin hypercube given by the levels of each run."""

    levels: tuple[tuple[int, ...], ...]
    space: Space

    def __post_init__(self) -> None:
        table = np.array(self.levels, dtype=np.int64).reshape(len(self.levels), self.space.d)
        if not len(table) or np.any(np.sort(table, 0).T - np.arange(len(table))):
            raise ValueError("each input must take each level once")
        object.__setattr__(self, "n", len(table))

    def __len__(self) -> int:
        return self.n

    def unit_rows(self, rows: Tensor) -> Tensor:
        return (rows.new_tensor(self.levels)[rows].double() + 0.5) / self.n


@dataclass(frozen=True)
class LooseDesign(AutoDesign):
    """A lattice whose points are jittered, and then spread towards the faces.

    A simulator's detail can alias on a lattice, and hide from leave-one-out errors. Each point
    therefore moves by up to ``jitter``/2, and the levels are reassigned by rank, which keeps the
    design Latin. Errors are largest at the faces, so continuous inputs are denser in a ``rim``
    there.
    """

    lattice: LatticeDesign
    jitter: float
    rim: float
    key: int

    def __post_init__(self) -> None:
        if not (0 <= self.jitter <= 1 and 0 < self.rim <= 1):
            raise ValueError("jitter and rim must lie between 0 and 1")
        object.__setattr__(self, "n", self.lattice.n)
        object.__setattr__(self, "space", self.lattice.space)

    def __len__(self) -> int:
        return self.n

    @cached_property
    def _unit(self) -> Tensor:
        rows = np.arange(self.n, dtype=np.int64)
        x = self.lattice.points(unit=True).numpy()
        x = np.abs(x + self.jitter * (_random(self.key, rows, self.d) - 0.5))
        x = np.minimum(x, 2 - x)
        for k, axis in enumerate(self.space.axes):
            levels = (rows + 0.5) / self.n
            if type(axis) in (Range, Log):
                levels = _towards_faces(levels, self.rim)
            x[np.argsort(x[:, k], kind="stable"), k] = levels
        return torch.from_numpy(x)

    def unit_rows(self, rows: Tensor) -> Tensor:
        return self._unit[rows.to(CPU)].to(rows.device)


@dataclass(frozen=True)
class CheckedDesign(AutoDesign):
    """A repeated design, followed by ``checks`` random runs that measure the error between its
    points.
    """

    repeated: RepeatedDesign
    checks: int
    key: int

    def __post_init__(self) -> None:
        as_count(self.checks, "checks")
        object.__setattr__(self, "n", self.repeated.n)
        object.__setattr__(self, "space", self.repeated.space)

    def __len__(self) -> int:
        return len(self.repeated) + self.checks

    def unit_rows(self, rows: Tensor) -> Tensor:
        extra = rows >= len(self.repeated)
        unit = self.repeated.unit_rows(rows.where(~extra, 0))
        numbers = (rows[extra] - len(self.repeated)).cpu().numpy()
        unit[extra] = torch.from_numpy(_random(self.key, numbers, self.d)).to(unit.device)
        return unit


@dataclass(frozen=True)
class ConstrainedDesign(AutoDesign):
    """Points of the unit cube that met a condition, which is itself not kept."""

    cube: tuple[tuple[float, ...], ...]
    space: Space

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", len(self.cube))
        if not self.cube or not ((self._unit > 0) & (self._unit < 1)).all():
            raise ValueError("its points must lie in the unit cube")

    def __len__(self) -> int:
        return self.n

    @cached_property
    def _unit(self) -> Tensor:
        return torch.from_numpy(np.array(self.cube, np.float64).reshape(self.n, self.space.d))

    def unit_rows(self, rows: Tensor) -> Tensor:
        return self._unit[rows.to(CPU)].to(rows.device)


def auto_design(
    runs: int,
    space: Any,
    *,
    where: Condition | None = None,
    seed: Any = None,
    device: Device = None,
) -> AutoDesign:
    """Plan the runs that suit ``llhd.gp.Emulator`` best.

    Up to 200 runs it is a polished Latin hypercube. With many runs in few continuous inputs it is a
    repeated design with check runs, and otherwise a loosened lattice. It crowds towards the faces,
    so for a mean, or for a plan that must grow, use ``lattice_design``.

    Args:
        runs: exactly how many.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        where: a condition that all runs must meet, such as ``lambda x: x["a"] + x["b"] < 1``. It
            gets many points ``(n, d)`` at once, in the user's units, and can take their columns by
            name too. With text categories it gets a dict of columns. A function of several inputs,
            such as ``lambda a, b: a + b < 1``, gets their columns.
        seed: fixes the result. Without it, each call differs.
        device: where the search runs. The default is the CPU.

    Returns:
        A design, with ``points`` and ``table`` as a ``LatticeDesign`` has them.

    Raises:
        ValueError: if hardly any point meets the condition.

    >>> import llhd
    >>> plan = llhd.auto_design(50, {"T": (0, 9), "alloy": ["steel", "brass"]}, seed=0)
    >>> plan.table()["T"].shape
    (50,)
    """
    runs, space, rng = as_count(runs, "runs"), Space.of(space), as_rng(seed)
    as_device(device)
    if where is not None:
        require_memory(100 * runs * space.d, f"a plan of {runs:,} runs", "ask for fewer")
        cube = spread_points(where, space, runs, rng)
        return ConstrainedDesign(tuple(map(tuple, cube.tolist())), space)
    if runs <= MAX_POLISHED:
        return LatinDesign(tuple(map(tuple, polish(runs, space.d, rng).tolist())), space)
    key = int(rng.integers(2**53))
    continuous = all(type(axis) in (Range, Log) for axis in space.axes)
    if continuous and runs >= MIN_REPEATED and window_side(runs, WINDOW, space.d) <= MAX_SIDE:
        repeated = _repeated_below(runs - min(MAX_CHECKS, runs // 50), space, rng, device)
        return CheckedDesign(repeated, runs - len(repeated), key)
    require_memory(40 * runs * space.d, f"a plan of {runs:,} runs", "use lattice_design")
    lattice = quiet_lattice(runs, space, seed=rng, device=device)
    # The jitter is half the runs' spacing. The rim lowers the central density by about a fifth.
    return LooseDesign(lattice, 0.5 * runs ** (-1 / space.d), min(0.05, 0.12 / space.d), key)


def _repeated_below(
    most: int, space: Space, rng: np.random.Generator, device: Device
) -> RepeatedDesign:
    target = most
    while True:
        target = math.floor(0.998 * target)
        # The check runs make up whatever number of runs it falls short by.
        with warnings.catch_warnings(action="ignore", category=DesignWarning):
            plan = repeated_design(target, space, window=WINDOW, seed=rng, device=device)
        if len(plan) <= most:
            return plan


def _towards_faces(u: np.ndarray, rim: float) -> np.ndarray:
    """A map of [0, 1] onto itself whose slope falls to about a tenth at both ends."""
    rise = lambda t: t + 0.9 * rim * (np.exp(-t / rim) - np.exp((t - 1) / rim))
    return (rise(u) - rise(0.0)) / (rise(1.0) - rise(0.0))


def _random(key: int, rows: np.ndarray, d: int) -> np.ndarray:
    """Uniform numbers ``(rows, d)`` by SplitMix64, so that no NumPy release changes a plan."""
    u64 = np.uint64
    counter = rows.astype(u64)[:, None] * u64(d) + np.arange(1, d + 1, dtype=u64)
    z = u64(key) + counter * u64(0x9E3779B97F4A7C15)
    z = (z ^ z >> u64(30)) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> u64(27)) * u64(0x94D049BB133111EB)
    return (((z ^ z >> u64(31)) >> u64(12)) + 0.5) / 2**52
