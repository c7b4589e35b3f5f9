"""The state of adaptive training between two legs, which is what a checkpoint holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.adaptive.budget import Leg
from llhd.pinn.adaptive.time_slabs import Window
from llhd.pinn.estimation.estimate import Verdict
from llhd.pinn.training.loop import Run


@dataclass(frozen=True)
class Course:
    """Where one member stands between two legs."""

    #: The legs that this sweep has yet to make, and the windows that it has made.
    ahead: tuple[Leg, ...]
    done: tuple[Window, ...] = ()
    #: The misfit at which a leg may stop.
    aim: float = 0.0
    sweep: int = 0
    work: float = 0.0
    #: The best whole sweep so far, and its verdict.
    best: tuple[Window, ...] = ()
    verdict: Verdict | None = None
    #: Sweeps in a row that did not pay.
    idle: int = 0
    #: Whether weak windows get wider networks, since halving them has stopped paying.
    widening: bool = False
    #: Whether the default's course has ended, and a preset's further work is being spent.
    polishing: bool = False
    #: The length and the misfit of each leg that was given up since the last window.
    tried: tuple[tuple[float, float], ...] = ()
    #: A misfit that shorter windows did not cure.
    floor: float = 0.0
    #: How often it has started again, from the mode that its eigenvalue had left.
    restarts: int = 0
    history: dict[str, Tensor] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        return len(next(iter(self.history.values()), ()))

    def describe(self) -> dict[str, Any]:
        parts = {
            name: [item.describe() for item in getattr(self, name)]
            for name in ("ahead", "done", "best")
        }
        return vars(self) | parts

    @classmethod
    def rebuild(cls, described: dict[str, Any]) -> Course:
        parts: dict[str, Any] = {
            name: tuple(map(Window.rebuild, described[name])) for name in ("done", "best")
        }
        parts["ahead"] = tuple(map(Leg.rebuild, described["ahead"]))
        parts["verdict"] = described["verdict"] and Verdict(*described["verdict"])
        return cls(**described | parts)


def completed(begun: tuple[Window, ...], best: tuple[Window, ...]) -> tuple[Window, ...]:
    """An unfinished sweep up to its last joint with the best one, and that one from there."""
    if not best:
        return begun
    joints = {window.patch.span[1] for window in begun} & {window.patch.span[1] for window in best}
    joint = max(joints, default=-math.inf)
    before = (window for window in begun if window.patch.span[1] <= joint)
    return (*before, *(window for window in best if window.patch.span[1] > joint))


def longer(course: Course, run: Run) -> dict[str, Tensor]:
    """The course's history and then the run's. A term has no loss in windows that lack it."""
    stopped = int(run.now.fault[0, 0])
    losses = run.now.history[: run.now.step if stopped < 0 else stopped, 0]
    new, none = dict(zip(run.names, losses.T, strict=True)), losses.new_zeros(len(losses))
    return {
        name: torch.cat(
            [course.history.get(name, losses.new_zeros(course.steps)), new.get(name, none)]
        )
        for name in course.history | new
    }
