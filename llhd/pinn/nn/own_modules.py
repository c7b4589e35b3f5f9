"""From what a user gives as ``network`` to the modules that are trained and returned."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from llhd._common.checks import CPU
from llhd.pinn.problem.problem import Problem, spec_of


class BySeed(torch.nn.ModuleList):
    """One module for each seed. They may differ in their buffers too, as random features do."""


class Marched(torch.nn.Module):
    """A module for each of the ``spans`` of time, which is that ``column`` of their input."""

    def __init__(
        self, modules: Iterable[torch.nn.Module], column: int, spans: Sequence[Sequence[float]]
    ) -> None:
        super().__init__()
        self.windows = torch.nn.ModuleList(modules)
        self.column = column
        self.spans = [(low, high) for low, high in spans]

    def describe(self) -> dict[str, Any]:
        return {"column": self.column, "spans": self.spans}

    def forward(self, x: Tensor) -> Tensor:
        values, *later = (module(x).reshape(x.shape[0], -1) for module in self.windows)
        for own, (start, _) in zip(later, self.spans[1:], strict=True):
            values = own.where(x[:, self.column, None] >= start, values)
        return values


def made_by(factory: Callable[[], Any], seeds: Sequence[int]) -> BySeed:
    """Call the factory under each seed, and leave torch's random state as it was."""
    modules = []
    for seed in seeds:
        with torch.random.fork_rng(devices=[]), torch.device(CPU):
            torch.default_generator.manual_seed(seed)
            modules.append(factory())
        if not isinstance(modules[-1], torch.nn.Module):
            raise TypeError(f"network must return a torch.nn.Module, not {modules[-1]!r}")
    if len({tuple(p.shape for p in module.parameters()) for module in modules}) > 1:
        raise ValueError("network returns modules of different shapes; solve each seed alone")
    return BySeed(modules)


def plain_copy(module: torch.nn.Module) -> torch.nn.Module:
    """A copy without ``torch.compile``'s wrappers, which cannot be differentiated twice."""

    def unwrapped(own: torch.nn.Module) -> torch.nn.Module:
        own = getattr(own, "_orig_mod", own)
        for name, child in own.named_children():
            setattr(own, name, unwrapped(child))
        return own

    return unwrapped(copy.deepcopy(module))


def require_unused(module: torch.nn.Module, problem: Problem, like: Tensor) -> None:
    """Refuse terms that use the module's own weights, which stay untrained while a copy trains."""
    trainable = {id(p) for p in module.parameters() if p.requires_grad}
    for term in problem.terms:
        x = term.sample(problem.space, 3).to(like)
        jets = like.new_ones(len(term.keys), len(x), term.sides * len(problem.fields))
        with _Refusing(trainable, term.name), torch.enable_grad():
            term.evaluate(spec_of(problem), jets, x, [x[:, 0] * 0 + 1] * len(problem.unknowns))


class _Refusing(TorchFunctionMode):
    def __init__(self, tensors: set[int], term: str) -> None:
        super().__init__()
        self.tensors = tensors
        self.term = term

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.tensors.isdisjoint(map(id, torch.utils._pytree.tree_leaves([args, kwargs]))):
            raise ValueError(
                f"{self.term} uses the weights of the module that is given as network=, but solve "
                "trains a copy, so it would see them untrained; read the solution from u alone, "
                "and a coefficient from u.unknown"
            )
        return func(*args, **kwargs)
