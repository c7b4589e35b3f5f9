"""The sizes of a task, and its times: cold, warm and on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch

from llhd._common.checks import CPU

from ...measure import fastest, timed
from ...records import Row

T = TypeVar("T")
#: Each task's name, with its figures.
Tasks = Iterator[tuple[str, Row]]
#: A call that takes under so many seconds is timed as the best of five.
BRIEF = 0.3


class Setup(NamedTuple):
    device: torch.device
    smoke: bool
    peers: bool
    seed: int

    @property
    def on_gpu(self) -> bool:
        return self.device.type == "cuda"

    def size(self, smoke: Any, cpu: Any, gpu: Any = None) -> Any:
        """A CPU gets less of a task that would take it minutes."""
        return smoke if self.smoke else gpu if self.on_gpu and gpu is not None else cpu

    def times(
        self, job: Callable[[torch.device], T], size: float, cpu_share: float = 1.0
    ) -> tuple[T, Row]:
        """The result of ``job(device)``, and its figures.

        On the CPU the job does ``cpu_share`` of its work, and that time is scaled up. With a share
        of 0 it is not run there.
        """
        result, cold = timed(lambda: job(self.device))
        figures = {"size": size, "cold s": cold, "warm s": warm(lambda: job(self.device))}
        if self.on_gpu and cpu_share:
            seconds = timed(lambda: job(CPU))[1]
            # In a short job, loading Numba's kernels would count against the CPU.
            figures["CPU s"] = (seconds if seconds > 8 else warm(lambda: job(CPU))) / cpu_share
        return result, figures | {"on a GPU": self.on_gpu}

    def once(self, job: Callable[[], T], size: float) -> tuple[T, Row]:
        """For a long job, in a process that is warm already."""
        result, seconds = timed(job)
        return result, {"size": size, "warm s": seconds, "on a GPU": self.on_gpu}


def warm(job: Callable[[], object]) -> float:
    seconds = timed(job)[1]
    return seconds if seconds > BRIEF else min(seconds, fastest(job, 4))
