"""The built-in network: features of a problem's inputs, and tanh layers on top of them.

Derivatives are carried forward through the layers (Taylor mode). Weights are rows ``(S, P)``, one
for each of S seeds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_count, as_positive
from llhd._ops.taylor.reference import Factor, Layers
from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.nn.first_layer import Entries, FirstLayer, FourierFeature
from llhd.pinn.nn.polynomials import Series
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem


@dataclass(frozen=True)
class MLP:
    """The size of the built-in network, which has tanh layers on inputs scaled to [−1, 1].

    Give one to ``solve`` only to fix that size. By default the solver grows the network as needed.

    Args:
        width: the units in each hidden layer.
        depth: the number of hidden layers.
        sharpness: multiplies the first layer's Glorot weights. Raise it for a solution that
            oscillates.

    >>> import llhd
    >>> llhd.pinn.MLP(24, 3).depth
    3
    """

    width: int = 16
    depth: int = 4
    _: KW_ONLY
    sharpness: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", as_count(self.width, "width"))
        object.__setattr__(self, "depth", as_count(self.depth, "depth"))
        object.__setattr__(self, "sharpness", as_positive(self.sharpness, "sharpness"))


class Subnetwork(NamedTuple):
    """From some of a problem's inputs to some of its fields, both by position."""

    spec: MLP | Series
    inputs: tuple[int, ...]
    fields: tuple[int, ...]
    waves: tuple[FourierFeature, ...] = ()
    local_features: tuple[LocalFeature, ...] = ()

    @classmethod
    def whole(cls, spec: MLP | Series, problem: Problem) -> Subnetwork:
        return cls(spec, tuple(range(problem.space.d)), tuple(range(len(problem.fields))))


class TaylorNetwork:
    """One subnetwork on a problem's box, with derivatives of any order and their exact adjoints."""

    def __init__(self, subnet: Subnetwork, problem: Problem, kind: type[Layers] = Layers) -> None:
        assert isinstance(subnet.spec, MLP)
        self.subnet = subnet
        self.spec = subnet.spec
        self.axes = problem.space.axes
        self.periodic = problem.columns(problem.periodic)
        #: The input behind each feature of the first layer, without the waves and local features.
        self.columns = [k for k in subnet.inputs for _ in range(1 + (k in self.periodic))]
        self.features = FirstLayer(problem, subnet.inputs, subnet.waves, subnet.local_features)
        outputs = len(subnet.fields) * len(problem.geometry.region_names)
        widths = [self.features.count, *[self.spec.width] * self.spec.depth, outputs]
        self.shapes = list(zip(widths[1:], widths, strict=False))
        self._layers = kind(self.shapes)
        self.size = self._layers.size
        self.width = self.spec.width

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        parts = []
        for layer, (rows, columns) in enumerate(self.shapes):
            weight = rng.normal(0, math.sqrt(2 / (rows + columns)), (rows, columns))
            bias = np.zeros(rows)
            if layer == 0:
                # A local feature is near 0 in most of the box, so it does not count as an input.
                plain = columns - self.features.local.count
                weight *= math.sqrt((rows + columns) / (rows + plain))
                weight[:, : len(self.columns)] *= self.spec.sharpness
                # Each unit switches at a random place in the box, not all at its centre.
                bias = (weight[:, :plain] * rng.uniform(-1, 1, (rows, plain))).sum(1)
            parts += [weight.ravel(), bias]
        return np.concatenate(parts)

    def layers(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        return self._layers.split(flat)

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """The outputs ``(n, fields)`` for one seed's weights ``(P,)``, for autograd."""
        h = self.features.values(x)
        for layer, (weight, bias) in enumerate(self.layers(theta[None])):
            h = torch.nn.functional.linear(torch.tanh(h) if layer else h, weight[0], bias[0])
        return h

    def changes(self, theta: Tensor, direction: Tensor, x: Tensor) -> Tensor:
        """The derivative of ``values`` along a direction ``(P,)`` of the weights."""
        linear = torch.nn.functional.linear
        h = self.features.values(x)
        (weight, bias), *layers = self.layers(torch.stack([theta, direction]))
        z = linear(h, weight[0], bias[0])
        change = linear(h, weight[1], bias[1])
        for weight, bias in layers:
            h = torch.tanh(z)
            change = linear((1 - h * h) * change, weight[0]) + linear(h, weight[1], bias[1])
            z = linear(h, weight[0], bias[0])
        return change

    def forward(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], entries: Entries | None = None
    ) -> tuple[Tensor, Any]:
        """The derivatives ``(S, fields, keys, n)`` at points ``(S, n, d)``, and a tape.

        The tape is valid until the next call. ``entries`` are the points' features, if known.
        """
        return self._layers.forward(theta, *(entries or self.features.entries(x, keys)), keys)

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        self._layers.pull_back(tape, cotangent, out)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        self._layers.jacobian(tape, cotangent, out)

    def factors(self, tape: Any, cotangent: Tensor, start: int) -> list[Factor]:
        return self._layers.factors(tape, cotangent, start)

    def forward_change(
        self, theta: Tensor, direction: Tensor, x: Tensor, keys: Sequence[Key]
    ) -> Tensor:
        """The derivative of ``forward`` along a direction ``(S, P)`` of the weights.

        The distance along it counts as one more input, which no feature depends on.
        """
        h = self._layers.dense(*self.features.entries(x, keys), len(keys))
        along = len(self.axes)
        both = [*keys, *((*key, along) for key in keys)]
        h = torch.cat([h, torch.zeros_like(h)], 2)
        jets = self._layers.propagate(theta, h, both, direction)[0]
        return jets[:, :, len(keys) :]
