"""What goes on between steps: the bar, the checkpoint, the time limit and the user's callback."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from tqdm import tqdm

from llhd._common.containers import Table
from llhd._device.budget import budget_for
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution
from llhd.pinn.training import report

#: Seconds between readings of the loss, which make a GPU wait, and between checkpoints.
LOOK_EVERY = 0.25
SAVE_EVERY = 5.0
#: Without a progress bar, a GPU is asked only this often whether every seed has failed.
UNWATCHED_LOOK = 60.0


class _Figures(NamedTuple):
    step: int
    loss: float
    seconds: float
    solution: Callable[[], Solution]


class Status(_Figures):
    """What a ``callback`` is told after each step.

    Attributes:
        step: the steps so far.
        loss: that before the last step.
        seconds: since the call began.
        solution: ``solution()`` builds and judges the solution as it stands, which costs some tens
            of steps.
        losses: each term's share of ``loss``, by name.
    """

    losses: dict[str, float]
    _training: Training

    @classmethod
    def _of(cls, training: Training, seconds: float) -> Status:
        losses = training.losses()
        status = cls(training.step, sum(losses.values()), seconds, training.snapshot)
        status.losses, status._training = losses, training
        return status

    def predict(self, points: Table) -> Tensor:
        """Give the fields' values now, unjudged, for about the cost of a step.

        Args:
            points: ``(n, d)``, or columns by name.

        Returns:
            What the solution gives for them. In an ensemble it is that of one seed.

        >>> import llhd
        >>> look = lambda status: print(status.predict([[0.5, 0.0]]).round(decimals=2).item())
        >>> solution = llhd.pinn.solve(llhd.pinn.burgers(), steps=1, n=34, seed=0, callback=look)
        -1.0
        """
        with torch.no_grad():
            return report.unjudged(self._training.problem, self._training.network())(points)


class Training(Protocol):
    """A way to train: ``FixedTraining``, ``ModuleMarch`` or ``AdaptiveTraining``."""

    problem: Problem

    @property
    def step(self) -> int: ...

    def steps(self) -> Iterator[None]: ...

    def losses(self) -> dict[str, float]: ...

    def network(self) -> torch.nn.Module: ...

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
                    loss = sum(training.losses().values())
                    bar.set_postfix_str(f"{training.place()}loss {loss:.2e}", False)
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
        if self.callback is not None and self.callback(Status._of(training, seconds)):
            return "the callback stopped training"
        is_late = self.deadline is not None and self.began + seconds >= self.deadline
        return "the time limit was reached" if is_late else None
