"""The state of adaptive training between two tasks, which is what a checkpoint holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.adaptive.series_search import SeriesSearch
from llhd.pinn.adaptive.tasks import SlabTask
from llhd.pinn.adaptive.time_slabs import TimeSlab
from llhd.pinn.estimation.estimate import ErrorEstimate
from llhd.pinn.training.checkpoint import as_stored, from_stored
from llhd.pinn.training.loop import Run


@dataclass(frozen=True)
class AdaptiveState:
    """The state of one seed between two tasks."""

    #: The tasks that are left in this sweep, and the slabs that it has finished.
    ahead: tuple[SlabTask, ...]
    done: tuple[TimeSlab, ...] = ()
    #: The target residual, at which a task may stop.
    aim: float = 0.0
    sweep: int = 0
    work: float = 0.0
    #: The best whole sweep so far, and its error estimate.
    best: tuple[TimeSlab, ...] = ()
    estimate: ErrorEstimate | None = None
    #: The number of sweeps in a row that did not pay.
    idle: int = 0
    #: Whether the next sweep widens networks, since halving slabs has stopped paying.
    widening: bool = False
    #: Whether the default's work is done, and a preset's further work is being spent.
    polishing: bool = False
    #: The length and the residual of each attempt that was abandoned since the last finished slab.
    tried: tuple[tuple[float, float], ...] = ()
    #: The best abandoned attempt that reached the end of time. It completes a first sweep that is
    #: cut short.
    reserve: tuple[TimeSlab, ...] = ()
    #: A residual that shorter slabs did not remove.
    floor: float = 0.0
    #: The number of restarts from the mode that is nearest to the eigenvalue's starting value.
    restarts: int = 0
    #: The search for a series, in problems that try one.
    series: SeriesSearch | None = None
    history: dict[str, Tensor] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(next(iter(self.history.values()), ()))

    @property
    def running_series(self) -> SeriesSearch | None:
        return self.series if self.series and self.series.estimate is None else None

    @property
    def is_busy(self) -> bool:
        return bool(self.ahead or self.running_series)

    def describe(self) -> dict[str, Any]:
        parts = {
            name: [item.describe() for item in getattr(self, name)]
            for name in ("ahead", "done", "best", "reserve")
        }
        return as_stored(vars(self) | parts | {"series": self.series and self.series.describe()})

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> AdaptiveState:
        parts: dict[str, Any] = {
            name: tuple(map(TimeSlab.rebuild, described.get(name, ())))
            for name in ("done", "best", "reserve")
        }
        parts["ahead"] = tuple(map(SlabTask.rebuild, described["ahead"]))
        parts["verdict"] = described["verdict"] and ErrorEstimate(*described["verdict"])
        if described.get("series"):
            parts["series"] = SeriesSearch.rebuild(described["series"])
        return cls(**from_stored(described | parts))


def completed(begun: tuple[TimeSlab, ...], best: tuple[TimeSlab, ...]) -> tuple[TimeSlab, ...]:
    """The slabs of an unfinished sweep up to the last boundary shared with ``best``, then its
    slabs.
    """
    if not best:
        return begun
    joints = {slab.net.span[1] for slab in begun} & {slab.net.span[1] for slab in best}
    joint = max(joints, default=-math.inf)
    before = (slab for slab in begun if slab.net.span[1] <= joint)
    return (*before, *(slab for slab in best if slab.net.span[1] > joint))


def longer(state: AdaptiveState, run: Run) -> dict[str, Tensor]:
    """The state's loss history, followed by the run's."""
    stopped = int(run.now.fault[0, 0])
    losses = run.now.history[: run.now.step if stopped < 0 else stopped, 0]
    return extended(state, dict(zip(run.names, losses.T, strict=True)))


def extended(state: AdaptiveState, new: dict[str, Tensor]) -> dict[str, Tensor]:
    """The state's loss history, followed by ``new``.

    A term that one of them lacks gets zeros there.
    """
    none = torch.zeros_like(next(iter(new.values())))
    return {
        name: torch.cat([state.history.get(name, none.new_zeros(state.steps)), new.get(name, none)])
        for name in state.history | new
    }
