"""The built-in network as a module: one set of weights, or one for each window of time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._containers import is_symbolic
from llhd.pinn.nn.multi_field import Branches, BuiltIn, describe_branches, rebuild_branches
from llhd.pinn.problem.problem import Problem, on_window


class Patch(NamedTuple):
    """A network whose ``weights`` give the fields in their own units, over a ``span`` of time."""

    branches: Branches
    weights: Tensor
    span: tuple[float, float] = (0.0, 1.0)
    #: What refinement has added, as ``BuiltIn.tangent``.
    tangent: Tensor | None = None

    def describe(self) -> dict[str, Any]:
        anchors = 0 if self.tangent is None else self.tangent.shape[1]
        return {"branches": describe_branches(self.branches), "span": self.span, "anchors": anchors}

    @classmethod
    def rebuild(
        cls, described: dict[str, Any], weights: Tensor, tangent: Tensor | None = None
    ) -> Patch:
        low, high = described["span"]
        return cls(rebuild_branches(described["branches"]), weights, (low, high), tangent)

    def network(self, problem: Problem, time: int | None) -> BuiltIn:
        return BuiltIn(self.branches, on_window(problem, time, self.span))


class Patches(torch.nn.Module):
    """``time`` is the position of the input that the spans divide, or None for a single patch."""

    def __init__(self, problem: Problem, patches: Sequence[Patch], time: int | None) -> None:
        super().__init__()
        self.time, self.spans = time, [patch.span for patch in patches]
        self.networks = [patch.network(problem, time) for patch in patches]
        self.weights = torch.nn.Parameter(torch.cat([patch.weights for patch in patches]))
        self.anchors = [patch.describe()["anchors"] for patch in patches]
        tangents = [patch.tangent.flatten() for patch in patches if patch.tangent is not None]
        self.tangents: Tensor | None
        self.register_buffer("tangents", torch.cat(tangents) if tangents else None)

    def describe(self) -> dict[str, Any]:
        return {"time": self.time, "patches": [patch.describe() for patch in self.patches()]}

    @classmethod
    def rebuild(
        cls, problem: Problem, described: dict[str, Any], weights: Tensor, tangents: Tensor | None
    ) -> Patches:
        items, time = described["patches"], described["time"]
        sizes = [Patch.rebuild(item, weights).network(problem, time).size for item in items]
        split = _split(tangents, [item.get("anchors", 0) for item in items], sizes)
        parts = zip(items, weights.split(sizes), split, strict=True)
        return cls(problem, [Patch.rebuild(*part) for part in parts], time)

    def patches(self) -> list[Patch]:
        sizes = [network.size for network in self.networks]
        tangents = _split(self.tangents, self.anchors, sizes)
        branches = [network.branches for network in self.networks]
        return list(map(Patch, branches, self.weights.split(sizes), self.spans, tangents))

    def forward(self, x: Tensor) -> Tensor:
        first, *later = (
            partial(network.values, patch.weights, tangent=patch.tangent)
            for network, patch in zip(self.networks, self.patches(), strict=True)
        )
        if not later:
            return first(x)
        time, starts = x[:, self.time], [low for low, _ in self.spans[1:]]
        if is_symbolic(x):  # a trace cannot depend on where the points lie
            values = first(x)
            for function, start in zip(later, starts, strict=True):
                values = function(x).where(time[:, None] >= start, values)
            return values
        owners = torch.bucketize(time.detach().contiguous(), x.new_tensor(starts), right=True)
        order = owners.argsort(stable=True)
        groups = x[order].split(owners.bincount(minlength=len(self.spans)).tolist())
        parts = [function(own) for function, own in zip([first, *later], groups, strict=True)]
        return torch.cat(parts)[order.argsort()]


def _split(
    tangents: Tensor | None, anchors: Sequence[int], sizes: Sequence[int]
) -> list[Tensor | None]:
    if tangents is None:
        return [None] * len(sizes)
    parts = tangents.split([2 * count * size for count, size in zip(anchors, sizes, strict=True)])
    return [part.view(2, k, -1) if k else None for part, k in zip(parts, anchors, strict=True)]
