"""What goes on between steps: the bar, the checkpoint, the time limit and the user's callback."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from tqdm import tqdm

from llhd._device.budget import budget_for
from llhd.pinn.solution import Solution

#: Seconds between readings of the loss, which make a GPU wait, and between checkpoints.
LOOK_EVERY = 0.25
SAVE_EVERY = 5.0
#: Without a progress bar, a GPU is asked only this often whether every seed has failed.
UNWATCHED_LOOK = 60.0


class Status(NamedTuple):
    """What a ``callback`` is told after each step.

    Attributes:
        step: the steps so far.
        loss: that before the last step.
        seconds: since the call began.
        solution: ``solution()`` builds and judges the solution as it stands, which costs a few
            steps.
    """

    step: int
    loss: float
    seconds: float
    solution: Callable[[], Solution]


class Training(Protocol):
    """A way to train: ``FixedTraining`` or ``AdaptiveTraining``."""

    @property
    def step(self) -> int: ...

    def steps(self) -> Iterator[None]: ...

    def loss(self) -> float: ...

    def place(self) -> str: ...

    def failed(self) -> bool: ...

    def snapshot(self) -> Solution: ...


class Monitor:
    def __init__(
        self,
        device: torch.device,
        show: bool | None,
        time_limit: float | None,
        callback: Callable[[Status], bool | None] | None,
    ) -> None:
        self.device = device
        self.show = show
        self.callback = callback
        self.began = time.monotonic()
        self.deadline = self.began + time_limit if time_limit else None

    def follow(self, training: Training, total: int | None, save: Callable[[], None]) -> str | None:
        """Take the training's steps. If it is cut short, say by what."""
        hide = None if self.show is None else not self.show
        save()  # a path that cannot be written should fail now
        bar = tqdm(total=total, initial=training.step, disable=hide, desc="PINN", unit=" steps")
        looked = saved = time.monotonic()
        look_every = (
            LOOK_EVERY if not bar.disable or budget_for(self.device).is_host else UNWATCHED_LOOK
        )
        try:
            for _ in training.steps():
                bar.update()
                if time.monotonic() - looked > look_every:
                    looked = time.monotonic()
                    if training.failed():
                        break
                    bar.set_postfix_str(f"{training.place()}loss {training.loss():.2e}", False)
                if time.monotonic() - saved > SAVE_EVERY:
                    save()
                    saved = time.monotonic()
                if cause := self._interruption(training):
                    return f"{cause} at step {training.step}"
        finally:
            bar.close()
            save()
        return None

    def _interruption(self, training: Training) -> str | None:
        seconds = time.monotonic() - self.began
        status = lambda: Status(training.step, training.loss(), seconds, training.snapshot)
        if self.callback is not None and self.callback(status()):
            return "the callback stopped training"
        is_late = self.deadline is not None and self.began + seconds >= self.deadline
        return "the time limit was reached" if is_late else None
