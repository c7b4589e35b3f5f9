"""The built-in network, which carries derivatives forward through its layers (Taylor mode).

Weights are rows ``(S, P)``, one per member of an ensemble. A layer's activations are
``(S, width, keys, n)``: the value and each needed derivative at every point.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._checks import as_count, as_positive
from llhd.pinn.nn.faa_di_bruno import products, tanh_ratio
from llhd.pinn.nn.features import LocalFeature, LocalFeatures
from llhd.pinn.nn.laplacian import summed_in
from llhd.pinn.nn.polynomials import Series
from llhd.pinn.nn.workspace import Workspace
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


class _Tape(NamedTuple):
    """What the backward pass needs: per layer its input, and per tanh its z, value and slope."""

    keys: tuple[Key, ...]
    weights: list[Tensor]
    inputs: list[Tensor]
    activations: list[tuple[Tensor, Tensor, Tensor]]


class TaylorNetwork:
    """One subnetwork on a problem's box. Derivatives of any order, and their exact adjoints."""

    def __init__(self, subnet: Subnetwork, problem: Problem) -> None:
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
        self.size = sum(rows * (columns + 1) for rows, columns in self.shapes)
        self.width = self.spec.width
        self.workspace = Workspace()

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
        """Views of each layer's weight and bias along axis 1."""
        at = 0
        for rows, columns in self.shapes:
            weight = flat[:, at : at + rows * columns].unflatten(1, (rows, columns))
            at += rows * (columns + 1)
            yield weight, flat[:, at - rows : at]

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """The outputs ``(n, fields)`` of one member ``(P,)``, in plain differentiable steps."""
        h = self._plain_features(x)
        for layer, (weight, bias) in enumerate(self.layers(theta[None])):
            h = torch.nn.functional.linear(torch.tanh(h) if layer else h, weight[0], bias[0])
        return h

    def changes(self, theta: Tensor, direction: Tensor, x: Tensor) -> Tensor:
        """The derivative of ``values`` along a direction ``(P,)`` of the weights."""
        linear = torch.nn.functional.linear
        h = self._plain_features(x)
        (weight, bias), *layers = self.layers(torch.stack([theta, direction]))
        z = linear(h, weight[0], bias[0])
        change = linear(h, weight[1], bias[1])
        for weight, bias in layers:
            h = torch.tanh(z)
            change = linear((1 - h * h) * change, weight[0]) + linear(h, weight[1], bias[1])
            z = linear(h, weight[0], bias[0])
        return change

    def _plain_features(self, x: Tensor) -> Tensor:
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
        """The features' derivatives ``(S, entries, n)`` that are not zero, after their places.

        A place counts through ``(features, keys)``. In d inputs, all but one in d are zero.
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

    def first_layer_inputs(self, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """The features and their derivatives ``(S, features, keys, n)``."""
        places, values = self.first_layer_entries(x, keys)
        h = x.new_zeros(len(x), self.shapes[0][1] * len(keys), x.shape[1])
        # One at a time, since a list of places would have to be copied to the device.
        for place, entry in zip(places, values.unbind(1), strict=True):
            h[:, place] = entry
        return h.unflatten(1, (-1, len(keys)))

    def forward(self, theta: Tensor, x: Tensor, keys: Sequence[Key]) -> tuple[Tensor, Any]:
        """The derivatives ``(S, fields, keys, n)`` at points ``(S, n, d)``, and a tape.

        The tape is valid until the next call.
        """
        return self._taylor(theta, self.first_layer_inputs(x, keys), keys)

    def forward_change(
        self, theta: Tensor, direction: Tensor, x: Tensor, keys: Sequence[Key]
    ) -> Tensor:
        """The derivative of ``forward`` along a direction ``(S, P)`` of the weights.

        The distance along it counts as one more input, which no feature depends on.
        """
        h = self.first_layer_inputs(x, keys)
        along = len(self.axes)
        both = [*keys, *((*key, along) for key in keys)]
        jets = self._taylor(theta, torch.cat([h, torch.zeros_like(h)], 2), both, direction)[0]
        return jets[:, :, len(keys) :]

    def _taylor(
        self, theta: Tensor, h: Tensor, keys: Sequence[Key], direction: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        members, _, _, n = h.shape
        half = len(keys) // 2
        moves = [] if direction is None else list(self.layers(direction))
        tape = _Tape(tuple(keys), [], [], [])
        wide = (members, self.width, len(keys), n)
        narrow = (members, self.width, n)
        take = self.workspace.take
        for layer, (weight, bias) in enumerate(self.layers(theta)):
            tape.weights.append(weight)
            tape.inputs.append(h)
            last = layer == self.spec.depth
            z = (
                theta.new_empty(*weight.shape[:2], *h.shape[2:])
                if last
                else take(("z", layer), theta, *wide)
            )
            _product(weight, h, z)
            z[:, :, 0] += bias[:, :, None]
            if moves:
                moved = torch.bmm(moves[layer][0], h[:, :, :half].flatten(2))
                z[:, :, half:] += moved.unflatten(2, (half, n))
                z[:, :, half] += moves[layer][1][:, :, None]
            if last:
                break
            h = take(("h", layer), theta, *wide)
            slope = take(("slope", layer), theta, *narrow)
            # tanh by way of the sigmoid, which is three times faster on a CPU.
            torch.mul(z[:, :, 0], 2, out=slope).sigmoid_()
            a = torch.add(theta.new_full((), -1), slope, alpha=2, out=h[:, :, 0])
            torch.addcmul(theta.new_ones(()), a, a, value=-1, out=slope)
            torch.mul(z[:, :, 1:], slope[:, :, None], out=h[:, :, 1:])
            ratios = _tanh_ratios(a, len(keys[-1]))
            for target, times, (first, *others) in products(tape.keys):
                # h holds tanh′·z so far in the first derivatives alone.
                leading = h[:, :, first] if len(keys[first]) == 1 else slope * z[:, :, first]
                rest = math.prod((z[:, :, k] for k in others), start=ratios[1 + len(others)])
                h[:, :, target].addcmul_(leading, rest, value=times)
            tape.activations.append((z, a, slope))
        return z, tape

    def _backward(self, tape: _Tape, g: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """From the last layer down: the cotangent of its output, and its input."""
        for layer in range(self.spec.depth, 0, -1):
            yield g, tape.inputs[layer]
            z, a, slope = tape.activations[layer - 1]
            below = self.workspace.take(("g", layer % 2), z, *z.shape)
            spare = self.workspace.take("spare", z, *a.shape)
            _product(tape.weights[layer].mT, g, below)
            g = below.mul_(slope[:, :, None])
            value = g[:, :, 0]
            if len(tape.keys) > 1:
                total = torch.mul(g[:, :, 1], z[:, :, 1], out=spare)
                for c in range(2, len(tape.keys)):
                    total.addcmul_(g[:, :, c], z[:, :, c])
                value.addcmul_(a, total, value=-2)
            ratios = _tanh_ratios(a, len(tape.keys[-1]) + 1) if products(tape.keys) else {}
            for target, times, factors in products(tape.keys):
                for k in dict.fromkeys(factors):
                    others = list(factors)
                    others.remove(k)
                    rest = math.prod((z[:, :, j] for j in others), start=g[:, :, target])
                    g[:, :, k].addcmul_(rest, ratios[len(factors)], value=times * factors.count(k))
                value.addcmul_(rest * z[:, :, k], ratios[len(factors) + 1], value=times)
        yield g, tape.inputs[0]

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Add the gradient of ⟨cotangent, derivatives⟩ to ``out`` ``(S, P)``."""
        layers = reversed(list(self.layers(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            weight += torch.bmm(g.flatten(2), h.flatten(2).mT)
            bias += g[:, :, 0].sum(2)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Write that gradient point by point into ``out`` ``(S, P, n)``, as outer products."""
        layers = reversed(list(self.layers(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            torch.mul(g[:, :, None, 0], h[:, None, :, 0], out=weight)
            for c in range(1, len(tape.keys)):
                weight.addcmul_(g[:, :, None, c], h[:, None, :, c])
            bias.copy_(g[:, :, 0])


def scaled_ends(axis: Any) -> tuple[float, float]:
    """On the scale on which the network sees that input."""
    if isinstance(axis, Log):
        return math.log(axis.low), math.log(axis.high)
    return axis.low, axis.high


def _product(weight: Tensor, h: Tensor, out: Tensor) -> None:
    if len(h) == 1:  # a quarter faster than a batch of one
        torch.mm(weight[0], h[0].flatten(1), out=out[0].flatten(1))
    else:
        torch.bmm(weight, h.flatten(2), out=out.flatten(2))


def _sine_and_cosine(angle: Tensor, rate: float, order: int) -> tuple[Tensor, Tensor]:
    """That derivative of the sine and of the cosine of an angle that grows at ``rate``."""
    sin, cos = torch.sin(angle), torch.cos(angle)
    for _ in range(order):
        sin, cos = rate * cos, -rate * sin
    return sin, cos


def _tanh_ratios(a: Tensor, highest: int) -> dict[int, Tensor]:
    """tanh⁽ᵐ⁾/tanh′ for m from 2 up, given a = tanh."""
    ratios = {}
    for order in range(2, highest + 1):
        *lower, top = tanh_ratio(order)
        ratios[order] = top * a
        for power in range(len(lower) - 1, -1, -1):
            if lower[power]:
                ratios[order] += lower[power]
            if power:
                ratios[order] *= a
    return ratios
