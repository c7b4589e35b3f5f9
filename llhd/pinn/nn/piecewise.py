"""The built-in network as a module: one set of weights, or one for each slab of time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._common.containers import is_symbolic
from llhd.pinn.nn.multi_field import (
    MultiFieldNetwork,
    Subnetworks,
    describe_subnets,
    rebuild_subnets,
)
from llhd.pinn.problem.problem import Problem, on_span


class SlabNetwork(NamedTuple):
    """A network whose ``weights`` give the fields in their own units, over a ``span`` of time."""

    subnets: Subnetworks
    weights: Tensor
    span: tuple[float, float] = (0.0, 1.0)
    #: What refinement has added, as ``MultiFieldNetwork.tangent``.
    tangent: Tensor | None = None

    def describe(self) -> dict[str, Any]:
        anchors = 0 if self.tangent is None else self.tangent.shape[1]
        return {"branches": describe_subnets(self.subnets), "span": self.span, "anchors": anchors}

    @classmethod
    def rebuild(
        cls, described: dict[str, Any], weights: Tensor, tangent: Tensor | None = None
    ) -> SlabNetwork:
        low, high = described["span"]
        return cls(rebuild_subnets(described["branches"]), weights, (low, high), tangent)

    def build(self, problem: Problem, time: int | None) -> MultiFieldNetwork:
        return MultiFieldNetwork(self.subnets, on_span(problem, time, self.span))


class PiecewiseNetwork(torch.nn.Module):
    """``time`` is the position of the input that the spans divide, or None for a single network."""

    def __init__(self, problem: Problem, nets: Sequence[SlabNetwork], time: int | None) -> None:
        super().__init__()
        self.time = time
        self.spans = [net.span for net in nets]
        self.networks = [net.build(problem, time) for net in nets]
        self.weights = torch.nn.Parameter(torch.cat([net.weights for net in nets]))
        self.anchors = [net.describe()["anchors"] for net in nets]
        tangents = [net.tangent.flatten() for net in nets if net.tangent is not None]
        self.tangents: Tensor | None
        self.register_buffer("tangents", torch.cat(tangents) if tangents else None)

    def describe(self) -> dict[str, Any]:
        return {"time": self.time, "patches": [net.describe() for net in self.nets()]}

    @classmethod
    def rebuild(
        cls, problem: Problem, described: dict[str, Any], weights: Tensor, tangents: Tensor | None
    ) -> PiecewiseNetwork:
        items = described["patches"]
        time = described["time"]
        sizes = [SlabNetwork.rebuild(item, weights).build(problem, time).size for item in items]
        split = _split(tangents, [item.get("anchors", 0) for item in items], sizes)
        parts = zip(items, weights.split(sizes), split, strict=True)
        return cls(problem, [SlabNetwork.rebuild(*part) for part in parts], time)

    def nets(self) -> list[SlabNetwork]:
        sizes = [network.size for network in self.networks]
        tangents = _split(self.tangents, self.anchors, sizes)
        subnets = [network.subnets for network in self.networks]
        return list(map(SlabNetwork, subnets, self.weights.split(sizes), self.spans, tangents))

    def forward(self, x: Tensor) -> Tensor:
        first, *later = (
            partial(network.values, net.weights, tangent=net.tangent)
            for network, net in zip(self.networks, self.nets(), strict=True)
        )
        if not later:
            return first(x)
        time = x[:, self.time]
        starts = [low for low, _ in self.spans[1:]]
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
