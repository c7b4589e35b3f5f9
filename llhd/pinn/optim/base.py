"""Optimisers that step all seeds of an ensemble at once.

An optimiser is a frozen set of options. Its state is a dict of tensors that each step replaces and
never changes, so that a checkpoint can be taken at any moment.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from llhd._common.checks import as_count
from llhd.pinn.loss.objective import Batch, Objective

State = dict[str, Tensor]
#: The new weights, the new state, and the residuals at the old weights.
Step = tuple[Tensor, State, Tensor]


@dataclass(frozen=True)
class Optimizer:
    steps: int = 1000
    #: Whether the method copes with points that change between steps.
    redraws: ClassVar[bool] = True

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            OPTIMIZERS[name] = cls

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", as_count(self.steps, "steps", 0))

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        """Take one step. ``solve`` calls it, and an optimiser of your own overrides it.

        Args:
            objective: the loss.
            batch: each term's points.
            theta: the weights ``(members, P)``.
            state: what the last step returned. It is empty at the first.
            t: the step's number, from 0.

        Returns:
            The new weights, the new state, and the residuals before the step.

        >>> from llhd.pinn import Adam, burgers, solve
        >>> class Loud(Adam):
        ...     def step(self, objective, batch, theta, state, t):
        ...         print("step", t)
        ...         return super().step(objective, batch, theta, state, t)
        >>> solution = solve(burgers(), optimizer=Loud(2), n=34, seed=0)
        step 0
        step 1
        """
        raise NotImplementedError


#: What a step needs to know of its number: Python's floats, or tensors of one entry.
Schedule = Sequence[Any]


class Scheduled(Optimizer):
    """An optimiser that sees the step's number only through a schedule, so a graph can hold it."""

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        return self._advance(objective, batch, theta, state, self._schedule(t))

    def _schedule(self, t: int) -> tuple[float, ...]:
        raise NotImplementedError

    def _advance(
        self, objective: Objective, batch: Batch, theta: Tensor, state: State, schedule: Schedule
    ) -> Step:
        raise NotImplementedError


def parts_of(
    stage: Optimizer,
) -> tuple[Callable[[int], tuple[float, ...]], Callable[..., Step]] | None:
    """The schedule, and the step that takes it. None if the stage has a ``step`` of its own."""
    if isinstance(stage, Scheduled) and type(stage).step is Scheduled.step:
        return stage._schedule, stage._advance
    return None


#: The optimisers by the name that ``solve`` takes, as in ``class Adam(Optimizer, name="adam")``.
OPTIMIZERS: dict[str, type[Optimizer]] = {}


def squared(a: Tensor) -> Tensor:
    return a.square().sum(1)
