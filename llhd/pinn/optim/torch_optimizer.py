"""Any optimiser of ``torch.optim``, with its scheduler, as a stage of training."""

from __future__ import annotations

import inspect
import io
import math
import pickle
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.optim.base import Optimizer, State, Step, squared

#: The entry of a stored state that holds what ``torch.save`` has written.
STORED = "torch"


@dataclass(frozen=True)
class TorchOptimizer(Optimizer):
    """Each seed has an optimiser of its own, whose parameters have the network's true shapes."""

    steps: int = 10_000
    _: KW_ONLY
    #: From the parameters to an optimiser or a list of them, and from one of those to a scheduler.
    make: Callable[..., Any]
    scheduler: Callable[..., Any] | None = None

    @property
    def redraws(self) -> bool:  # type: ignore[override]
        """A line search compares losses between steps, which needs the same points."""
        return not _needs(getattr(getattr(self.make, "func", self.make), "step", None), "closure")

    def describe(self) -> dict[str, Any]:
        return {"steps": self.steps, "make": _named(self.make), "scheduler": _named(self.scheduler)}

    def step(self, objective: Objective, batch: Batch, theta: Tensor, state: State, t: int) -> Step:
        live = state if isinstance(state, LiveState) else LiveState(self, objective, theta, state)
        residuals = live.load(objective, batch, theta)
        for seed, optimizers in enumerate(live.optimizers):

            def closure(seed: int = seed) -> Tensor:
                return squared(live.load(objective, batch, live.weights))[seed]

            for optimizer in optimizers:
                optimizer.step(*[closure] * live.searches)
            for scheduler in live.schedulers[seed]:
                scheduler.step(*([float(squared(residuals)[seed])] if live.watches else ()))
        return live.weights.clone(), live, residuals


class LiveState(dict[str, Tensor]):
    """torch's optimisers change in place, so they are only turned into a ``State`` to be stored."""

    def __init__(
        self, stage: TorchOptimizer, objective: Objective, theta: Tensor, stored: State
    ) -> None:
        #: The parameters and their gradients are views of these two.
        self.weights, self.gradients = theta.clone(), torch.zeros_like(theta)
        shapes = objective.network.parameter_shapes()
        shapes += [(theta.shape[1] - objective.network.size,)] * bool(objective.problem.unknowns)
        views = lambda row: map(Tensor.view, row.split(list(map(math.prod, shapes))), shapes)
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self.optimizers: list[list[Any]] = []
        for weights, gradients in zip(self.weights, self.gradients, strict=True):
            parameters = list(map(torch.nn.Parameter, views(weights)))
            self._pairs += zip(parameters, views(gradients), strict=True)
            self.optimizers.append(_optimizers(stage.make(parameters), parameters))
        self.schedulers = [
            [stage.scheduler(own) for own in some] if stage.scheduler else []
            for some in self.optimizers
        ]
        self.searches = _needs(self.optimizers[0][0].step, "closure")
        self.watches = any(_needs(own.step, "metrics") for own in self.schedulers[0])
        if stored:
            for own, state in zip(self._all(), _loaded(stored[STORED]), strict=True):
                own.load_state_dict(state)

    def load(self, objective: Objective, batch: Batch, theta: Tensor) -> Tensor:
        """Give the parameters these values and the loss's gradient, and return the residuals."""
        residuals, half = objective.pull_back(theta, batch)
        self.weights.copy_(theta)
        torch.mul(half, 2, out=self.gradients)
        for parameter, gradient in self._pairs:
            parameter.grad = gradient
        return residuals

    def _all(self) -> list[Any]:
        return [own for some in (*self.optimizers, *self.schedulers) for own in some]

    def stored(self) -> State:
        buffer = io.BytesIO()
        torch.save([own.state_dict() for own in self._all()], buffer)
        content = torch.from_numpy(np.frombuffer(buffer.getvalue(), np.uint8).copy())
        _loaded(content)  # a state that could not be resumed should fail now
        return {STORED: content}


def _loaded(content: Tensor) -> list[Any]:
    try:
        return torch.load(io.BytesIO(content.cpu().numpy().tobytes()), "cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "the state_dict of the optimizer or the scheduler holds more than tensors and plain "
            "values, and a checkpoint stores no code; leave checkpoint= out"
        ) from None


def _optimizers(made: Any, parameters: list[torch.nn.Parameter]) -> list[Any]:
    listed = list(made) if isinstance(made, list | tuple) else [made]
    if not listed or not all(isinstance(own, torch.optim.Optimizer) for own in listed):
        raise TypeError(f"optimizer must return a torch.optim.Optimizer, not {made!r}")
    groups = (group["params"] for own in listed for group in own.param_groups)
    if {id(p) for group in groups for p in group} - set(map(id, parameters)):
        raise ValueError(
            "solve trains a copy of the network, so build the optimizer on the parameters that "
            "your function is given, as partial(torch.optim.AdamW, lr=1e-3) does"
        )
    return listed


def _needs(method: Any, name: str) -> bool:
    """Whether the method has this argument, without a default."""
    found = inspect.signature(method).parameters.get(name) if callable(method) else None
    return found is not None and found.default is found.empty


def _named(factory: Any) -> Any:
    """What tells a factory from another in a checkpoint. Addresses in memory do not."""
    if isinstance(factory, partial):
        arguments = {key: _named(value) for key, value in sorted(factory.keywords.items())}
        return [_named(factory.func), list(map(_named, factory.args)), arguments]
    if callable(factory):
        return getattr(factory, "__name__", type(factory).__name__)
    return None if factory is None else repr(factory)
