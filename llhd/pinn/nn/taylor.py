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
from llhd._ops.taylor.faa_di_bruno import summed_in
from llhd._ops.taylor.reference import Factor, Layers
from llhd.pinn.nn.features import LocalFeature, LocalFeatures
from llhd.pinn.nn.polynomials import Series
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem
from llhd.space import Log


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


class FourierFeature(NamedTuple):
    """A sine and a cosine of one input, as two more features of the first layer."""

    input: int
    #: In radians per unit of the input.
    rate: float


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
        periods = [(a.high - a.low) * (k in self.periodic) for k, a in enumerate(self.axes)]
        self.local_features = LocalFeatures(subnet.local_features, periods)
        features = len(self.columns) + 2 * len(subnet.waves) + self.local_features.count
        outputs = len(subnet.fields) * len(problem.geometry.region_names)
        widths = [features, *[self.spec.width] * self.spec.depth, outputs]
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
                plain = columns - self.local_features.count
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
        h = self.features(x)
        for layer, (weight, bias) in enumerate(self.layers(theta[None])):
            h = torch.nn.functional.linear(torch.tanh(h) if layer else h, weight[0], bias[0])
        return h

    def changes(self, theta: Tensor, direction: Tensor, x: Tensor) -> Tensor:
        """The derivative of ``values`` along a direction ``(P,)`` of the weights."""
        linear = torch.nn.functional.linear
        h = self.features(x)
        (weight, bias), *layers = self.layers(torch.stack([theta, direction]))
        z = linear(h, weight[0], bias[0])
        change = linear(h, weight[1], bias[1])
        for weight, bias in layers:
            h = torch.tanh(z)
            change = linear((1 - h * h) * change, weight[0]) + linear(h, weight[1], bias[1])
            z = linear(h, weight[0], bias[0])
        return change

    def features(self, x: Tensor) -> Tensor:
        h = torch.stack([feature for _, feature in self._features(x, 0)], -1)
        return (
            torch.cat([h, self.local_features.jets(x, [()])[0].T], 1)
            if self.local_features.count
            else h
        )

    def _features(self, x: Tensor, order: int) -> Iterator[tuple[int, Any]]:
        """Each feature's input, and its derivative of that order."""
        for k in self.subnet.inputs:
            axis = self.axes[k]
            low, high = scaled_ends(axis)
            rate = 2 / (high - low)
            if k in self.periodic:
                angle = math.pi * ((x[..., k] - axis.low) * rate - 1)
                yield from ((k, value) for value in _sine_and_cosine(angle, math.pi * rate, order))
            elif order == 0:
                yield (
                    k,
                    ((x[..., k].log() if isinstance(axis, Log) else x[..., k]) - low) * rate - 1,
                )
            else:  # no term differentiates by a Log range
                yield k, rate if order == 1 else 0.0
        for k, rate in self.subnet.waves:
            yield from ((k, value) for value in _sine_and_cosine(rate * x[..., k], rate, order))

    def first_layer_entries(self, x: Tensor, keys: Sequence[Key]) -> tuple[list[int], Tensor]:
        """The positions and the values ``(S, entries, n)`` of the features' nonzero derivatives.

        A position indexes the flattened ``(features, keys)``. In d inputs only one in d is nonzero.
        """
        places = {key: place for place, key in enumerate(keys)}
        places |= {(k, k): len(keys) - 1 for k in summed_in(keys)}
        entries: dict[int, Any] = {}
        for order in range(len(keys[-1]) + 1):
            for row, (k, part) in enumerate(self._features(x, order)):
                is_zero = isinstance(part, float) and not part
                if (k,) * order in places and not is_zero:
                    entries[row * len(keys) + places[(k,) * order]] = part
        local = self.local_features.count
        values = x.new_empty(len(x), len(entries) + local * len(keys), x.shape[1])
        for entry, part in enumerate(entries.values()):
            values[:, entry] = part
        end = self.shapes[0][1] * len(keys)
        if local:
            jets = values[:, len(entries) :].unflatten(1, (local, len(keys))).zero_()
            plain = [key for key in places if not summed_in([key])]
            for key, jet in zip(plain, self.local_features.jets(x, plain), strict=True):
                jets[:, :, places[key]] += jet
        return [*entries, *range(end - local * len(keys), end)], values

    def forward(self, theta: Tensor, x: Tensor, keys: Sequence[Key]) -> tuple[Tensor, Any]:
        """The derivatives ``(S, fields, keys, n)`` at points ``(S, n, d)``, and a tape.

        The tape is valid until the next call.
        """
        return self._layers.forward(theta, *self.first_layer_entries(x, keys), keys)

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
        h = self._layers.dense(*self.first_layer_entries(x, keys), len(keys))
        along = len(self.axes)
        both = [*keys, *((*key, along) for key in keys)]
        h = torch.cat([h, torch.zeros_like(h)], 2)
        jets = self._layers.propagate(theta, h, both, direction)[0]
        return jets[:, :, len(keys) :]


def scaled_ends(axis: Any) -> tuple[float, float]:
    """The ends of an input's range as the network sees them: logarithms for a ``Log`` range."""
    if isinstance(axis, Log):
        return math.log(axis.low), math.log(axis.high)
    return axis.low, axis.high


def _sine_and_cosine(angle: Tensor, rate: float, order: int) -> tuple[Tensor, Tensor]:
    """That derivative of the sine and of the cosine of an angle that grows at ``rate``."""
    sin, cos = torch.sin(angle), torch.cos(angle)
    for _ in range(order):
        sin, cos = rate * cos, -rate * sin
    return sin, cos
