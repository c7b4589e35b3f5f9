"""The built-in network as a module: one set of weights, or one for each window of time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._containers import is_symbolic
from llhd.pinn.branches import Branches, BuiltIn, describe_branches, rebuild_branches
from llhd.pinn.marching import on_window
from llhd.pinn.problem import Problem


class Patch(NamedTuple):
    """A network whose ``weights`` give the fields in their own units, over a ``span`` of time."""

    branches: Branches
    weights: Tensor
    span: tuple[float, float] = (0.0, 1.0)

    def describe(self) -> dict[str, Any]:
        return {"branches": describe_branches(self.branches), "span": self.span}

    @classmethod
    def rebuild(cls, described: dict[str, Any], weights: Tensor) -> Patch:
        low, high = described["span"]
        return cls(rebuild_branches(described["branches"]), weights, (low, high))

    def network(self, problem: Problem, time: int | None) -> BuiltIn:
        return BuiltIn(self.branches, on_window(problem, time, self.span))


class Patches(torch.nn.Module):
    """``time`` is the position of the input that the spans divide, or None for a single patch."""

    def __init__(self, problem: Problem, patches: Sequence[Patch], time: int | None) -> None:
        super().__init__()
        self.time, self.spans = time, [patch.span for patch in patches]
        self.networks = [patch.network(problem, time) for patch in patches]
        self.weights = torch.nn.Parameter(torch.cat([patch.weights for patch in patches]))

    def describe(self) -> dict[str, Any]:
        return {"time": self.time, "patches": [patch.describe() for patch in self.patches()]}

    @classmethod
    def rebuild(cls, problem: Problem, described: dict[str, Any], weights: Tensor) -> Patches:
        bare = [Patch.rebuild(item, weights) for item in described["patches"]]
        sizes = [patch.network(problem, described["time"]).size for patch in bare]
        parts = zip(bare, weights.split(sizes), strict=True)
        return cls(
            problem, [patch._replace(weights=own) for patch, own in parts], described["time"]
        )

    def patches(self) -> list[Patch]:
        parts = self.weights.split([network.size for network in self.networks])
        return [
            Patch(network.branches, weights, span)
            for network, weights, span in zip(self.networks, parts, self.spans, strict=True)
        ]

    def forward(self, x: Tensor) -> Tensor:
        first, *later = zip(self.networks, self.patches(), strict=True)
        if not later:
            return first[0].values(self.weights, x)
        time = x[:, self.time]
        if is_symbolic(x):  # a trace cannot depend on where the points lie
            values = first[0].values(first[1].weights, x)
            for network, patch in later:
                values = network.values(patch.weights, x).where(
                    time[:, None] >= patch.span[0], values
                )
            return values
        starts = x.new_tensor([patch.span[0] for _, patch in later])
        owners, order = torch.bucketize(time.detach().contiguous(), starts, right=True).sort(
            stable=True
        )
        groups = x[order].split(owners.bincount(minlength=1 + len(later)).tolist())
        parts = [
            n.values(p.weights, own) for (n, p), own in zip([first, *later], groups, strict=True)
        ]
        return torch.cat(parts)[order.argsort()]
