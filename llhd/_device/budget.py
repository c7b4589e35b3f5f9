"""The budget: every limit on size and work, from a device's memory and a stated rate.

The rate is stated for a kind of device and never timed. So work is counted, and a seed fixes
the result on every device of one kind.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch

from llhd._common.checks import CPU
from llhd._device.memory import total_memory

#: Float64 operations a second in a large matrix product. Every CPU counts as two cores.
CPU_RATE = 5.5e10
#: Those of the GPUs with full float64, by compute capability: P100, V100, A100, H100 and B200.
#: They are the maker's peak rates rounded down, and have not been measured.
GPU_RATES = {(6, 0): 4e12, (7, 0): 6e12, (8, 0): 1.5e13, (9, 0): 5e13, (10, 0): 3e13}
#: Any other GPU runs float64 at 1/32 of its float32 rate or less.
SLOW_GPU_RATE = 2e11


@dataclass(frozen=True)
class Budget:
    """The defaults are a CPU's. Its memory only decides what is refused."""

    memory: int
    rate: float = CPU_RATE
    #: On the host, work is cut to fit the cache. A GPU takes tensors of ``chunk_entries``.
    is_host: bool = True
    chunk_entries: int = 0

    #: The most distinct runs of an exact mean, and of an exact standard deviation.
    exact_runs: int = 10_000
    exact_std_runs: int = 1200
    #: The runs that hyperparameters are searched on, and the most that are judged by refitting.
    search_runs: int = 1000
    refit_runs: int = 300
    #: Beyond the exact mean: the most centres, and the runs that they are chosen from.
    centres: int = 2048
    candidates: int = 30_000
    #: The bytes of the windows' stored weights, and as many for their stored factors.
    store_bytes: int = 10**9
    #: The counted seconds that freezing may spend on a kernel of 10,000 runs or more.
    freezing_seconds: float = 8.0
    #: The fewest particles of a calibration, and their moves between two looks of the host.
    particles: int = 2048
    moves_between_looks: int = 1

    #: The most weights that a network grows to, and directions that refinement solves for.
    weights: int = 4500
    #: The largest matrix that a Gauss–Newton step factors. Beyond it, the solver iterates.
    dense_side: int = 16_000
    #: The most dampings that one such step tries. A CUDA graph always tries them all.
    trials: int = 8
    #: The width of the untrained network that helps to estimate a solution's error.
    second_width: int = 16
    #: The most points that measure a part of a shape.
    shape_probes: int = 75_025
    #: A Jacobian with more entries is not kept between the solves of a step.
    jacobian_entries: int = 2**24

    @classmethod
    def for_gpu(cls, memory: int, rate: float) -> Budget:
        """Sizes grow as the fourth root of the speed, as far as the memory holds them.

        Their cost is cubic, so the largest job still takes less time than on a CPU.
        """
        cpu = cls(memory)

        def grown(size: int, bytes_per_square: int) -> int:
            return int(min(size * (rate / CPU_RATE) ** 0.25, math.sqrt(memory / bytes_per_square)))

        centres = grown(cpu.centres, 500)
        return cls(
            memory,
            rate,
            is_host=False,
            chunk_entries=min(2**25, memory // 512),
            exact_runs=grown(cpu.exact_runs, 50),
            centres=centres,
            candidates=cpu.candidates * centres // cpu.centres,
            store_bytes=memory // 16,
            freezing_seconds=cpu.freezing_seconds * (rate / CPU_RATE) ** 0.5,
            # A move's cost is linear in the particles, so they grow as the root of the speed.
            particles=cpu.particles * 2 ** int(math.log2(rate / CPU_RATE) / 2),
            moves_between_looks=3,
            weights=grown(cpu.weights, 300),
            dense_side=grown(cpu.dense_side, 40),
            trials=2,
            jacobian_entries=memory // 64,
        )

    @property
    def speed(self) -> float:
        """The rate, as a multiple of a CPU's."""
        return self.rate / CPU_RATE

    @property
    def least_squares_work(self) -> float:
        """Runs join the least squares on the centres until runs·centres² reaches this."""
        return 1.3e11 * max(1.0, self.centres / 2048) ** 3

    @property
    def eager_work(self) -> float:
        """The classes·m³ of factoring windows that a fit spends before any query asks for it."""
        return 512 * 500**3 * self.speed**0.75

    @property
    def polished_weights(self) -> int:
        """The most numbers that the preset ``precise`` solves for."""
        return self.weights * 11 // 9

    @property
    def estimated_weights(self) -> int:
        """The error of a larger network is estimated in a sketch of half as many directions."""
        return self.weights * 10 // 9

    def of_training(self) -> dict[str, Any]:
        """What the decisions of adaptive training depend on, for a checkpoint to record."""
        return {"rate": self.rate, "weights": self.weights}


_overrides: ContextVar[Mapping[str, Any] | None] = ContextVar("overrides", default=None)


def budget_for(device: torch.device) -> Budget:
    overrides = _overrides.get()
    return replace(_own_budget(device), **overrides) if overrides else _own_budget(device)


@contextlib.contextmanager
def overriding(**limits: Any) -> Iterator[None]:
    """In this thread, every budget has these limits: a checkpoint's, or small ones for a test."""
    token = _overrides.set({**(_overrides.get() or {}), **limits})
    try:
        yield
    finally:
        _overrides.reset(token)


def _own_budget(device: torch.device) -> Budget:
    capability = None
    if device.type == "cuda" and torch.cuda.is_available():
        capability = torch.cuda.get_device_capability(device)
    return _budget_of(device.type == "cpu", total_memory(device), capability)


@cache
def _budget_of(is_host: bool, memory: int, capability: Any) -> Budget:
    if is_host:
        return Budget(memory)
    return Budget.for_gpu(memory, GPU_RATES.get(capability, SLOW_GPU_RATE))


def chunk_size(
    device: torch.device, entries_per_item: int, cpu_entries: int = 2**17, gpu_chunks: int = 1
) -> int:
    """How many items to take at once: ``cpu_entries`` suit a CPU's cache. A GPU has its own."""
    budget = budget_for(device)
    entries = cpu_entries if budget.is_host else gpu_chunks * budget.chunk_entries
    return max(1, entries // max(1, entries_per_item))


def require_memory(size: float, what: str, remedy: str, device: torch.device = CPU) -> None:
    """Refuse at once a request of ``size`` bytes that the device could never hold."""
    total = budget_for(device).memory
    if size > total:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory and there are "
            f"{total / 1e9:,.1f} GB; {remedy}"
        )
