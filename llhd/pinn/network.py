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
from llhd.pinn.field import Key
from llhd.pinn.problem import Problem
from llhd.pinn.workspace import Workspace
from llhd.space import Range


@dataclass(frozen=True)
class MLP:
    """``depth`` hidden tanh layers of ``width`` units, on inputs scaled to [−1, 1].

    ``sharpness`` multiplies the first layer's Glorot weights. Raise it for a solution that
    oscillates.
    """

    width: int = 16
    depth: int = 4
    _: KW_ONLY
    sharpness: float = 4.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", as_count(self.width, "width"))
        object.__setattr__(self, "depth", as_count(self.depth, "depth"))
        object.__setattr__(self, "sharpness", as_positive(self.sharpness, "sharpness"))


class _Tape(NamedTuple):
    """What the backward pass needs: per layer its input, and per tanh its z, value and slope."""

    keys: Sequence[Key]
    weights: list[Tensor]
    inputs: list[Tensor]
    activations: list[tuple[Tensor, Tensor, Tensor]]


class TaylorNetwork:
    """An ``MLP`` for one problem. Derivatives up to second order, and their exact adjoints."""

    def __init__(self, spec: MLP, problem: Problem) -> None:
        self.spec, self.problem = spec, problem
        self.periodic = problem.columns(problem.periodic)
        inputs = problem.space.d + len(self.periodic)
        widths = [inputs, *[spec.width] * spec.depth, len(problem.fields)]
        self.shapes = list(zip(widths[1:], widths, strict=False))
        self.size = sum(rows * (columns + 1) for rows, columns in self.shapes)
        self.width, self.workspace = spec.width, Workspace()

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        parts = []
        for layer, (rows, columns) in enumerate(self.shapes):
            weight = rng.normal(0, math.sqrt(2 / (rows + columns)), (rows, columns))
            bias = np.zeros(rows)
            if layer == 0:
                weight *= self.spec.sharpness
                # Each unit switches at a random place in the box, not all at its centre.
                bias = (weight * rng.uniform(-1, 1, weight.shape)).sum(1)
            parts += [weight.ravel(), bias]
        return np.concatenate(parts)

    def rescaled(self, weights: Tensor, old: Sequence[Range]) -> Tensor:
        """The weights ``(P,)`` that give, on this problem's box, what these gave on ``old``."""
        weights = weights.clone()
        first, bias = next(self._split(weights[None]))
        column = 0
        for k, (now, before) in enumerate(zip(self.problem.space.axes, old, strict=True)):
            if k not in self.periodic and now != before:
                width = before.high - before.low
                bias += first[..., column] * (now.low + now.high - before.low - before.high) / width
                first[..., column] *= (now.high - now.low) / width
            column += 2 if k in self.periodic else 1
        return weights

    def _split(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each layer's weight and bias along axis 1."""
        at = 0
        for rows, columns in self.shapes:
            weight = flat[:, at : at + rows * columns].unflatten(1, (rows, columns))
            at += rows * (columns + 1)
            yield weight, flat[:, at - rows : at]

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        """The outputs ``(n, fields)`` of one member ``(P,)``, in plain differentiable steps."""
        h = torch.stack([feature for _, feature, _, _ in self._features(x)], -1)
        for layer, (weight, bias) in enumerate(self._split(theta[None])):
            h = torch.nn.functional.linear(torch.tanh(h) if layer else h, weight[0], bias[0])
        return h

    def _features(self, x: Tensor) -> Iterator[tuple[int, Tensor, Any, Any]]:
        """Each feature's input, value, and first and second derivatives."""
        for k, axis in enumerate(self.problem.space.axes):
            rate = 2 / (axis.high - axis.low)
            scaled = (x[..., k] - axis.low) * rate - 1
            if k in self.periodic:
                sin, cos = torch.sin(math.pi * scaled), torch.cos(math.pi * scaled)
                rate *= math.pi
                yield k, sin, rate * cos, -(rate**2) * sin
                yield k, cos, -rate * sin, -(rate**2) * cos
            else:
                yield k, scaled, rate, 0.0

    def first_layer_inputs(self, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """The features and their derivatives ``(S, features, keys, n)``."""
        h = x.new_zeros(len(x), self.shapes[0][1], len(keys), x.shape[1])
        for row, (k, *series) in enumerate(self._features(x)):
            for order, part in enumerate(series):
                if (k,) * order in keys:
                    h[:, row, keys.index((k,) * order)] = part
        return h

    def forward(self, theta: Tensor, x: Tensor, keys: Sequence[Key]) -> tuple[Tensor, Any]:
        """The derivatives ``(S, fields, keys, n)`` at points ``(S, n, d)``, and a tape.

        The tape is valid until the next call.
        """
        h = self.first_layer_inputs(x, keys)
        tape = _Tape(keys, [], [], [])
        wide, narrow = (len(x), self.width, *h.shape[2:]), (len(x), self.width, x.shape[1])
        take = self.workspace.take
        for layer, (weight, bias) in enumerate(self._split(theta)):
            tape.weights.append(weight)
            tape.inputs.append(h)
            last = layer == self.spec.depth
            z = (
                x.new_empty(*weight.shape[:2], *h.shape[2:])
                if last
                else take(("z", layer), x, *wide)
            )
            _product(weight, h, z)
            z[:, :, 0] += bias[:, :, None]
            if last:
                break
            h, slope = take(("h", layer), x, *wide), take(("slope", layer), x, *narrow)
            # tanh by way of the sigmoid, which is three times faster on a CPU.
            torch.mul(z[:, :, 0], 2, out=slope).sigmoid_()
            a = torch.add(x.new_full((), -1), slope, alpha=2, out=h[:, :, 0])
            torch.addcmul(x.new_ones(()), a, a, value=-1, out=slope)
            torch.mul(z[:, :, 1:], slope[:, :, None], out=h[:, :, 1:])
            for c, i, j in second_order(keys):  # tanh″ = −2·tanh·tanh′
                product = torch.mul(a, z[:, :, i], out=take("spare", x, *narrow))
                h[:, :, c].addcmul_(product, h[:, :, j], value=-2)
            tape.activations.append((z, a, slope))
        return z, tape

    def _backward(self, tape: _Tape, g: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """From the last layer down: the cotangent of its output, and its input."""
        for layer in range(self.spec.depth, 0, -1):
            yield g, tape.inputs[layer]
            z, a, slope = tape.activations[layer - 1]
            below, spare = (
                self.workspace.take(("g", layer % 2), z, *z.shape),
                self.workspace.take("spare", z, *a.shape),
            )
            _product(tape.weights[layer].mT, g, below)
            g = below.mul_(slope[:, :, None])
            value = g[:, :, 0]
            if len(tape.keys) > 1:
                total = torch.mul(g[:, :, 1], z[:, :, 1], out=spare)
                for c in range(2, len(tape.keys)):
                    total.addcmul_(g[:, :, c], z[:, :, c])
                value.addcmul_(a, total, value=-2)
            for c, i, j in second_order(tape.keys):  # tanh‴ = (4 − 6·tanh′)·tanh′
                if i != j:
                    g[:, :, j].addcmul_(a, torch.mul(g[:, :, c], z[:, :, i], out=spare), value=-2)
                with_j = torch.mul(g[:, :, c], z[:, :, j], out=spare)
                g[:, :, i].addcmul_(a, with_j, value=-4 if i == j else -2)
                with_j *= z[:, :, i]
                value.add_(with_j, alpha=4).addcmul_(with_j, slope, value=-6)
        yield g, tape.inputs[0]

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Add the gradient of ⟨cotangent, derivatives⟩ to ``out`` ``(S, P)``."""
        layers = reversed(list(self._split(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            weight += torch.bmm(g.flatten(2), h.flatten(2).mT)
            bias += g[:, :, 0].sum(2)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Write that gradient point by point into ``out`` ``(S, P, n)``, as outer products."""
        layers = reversed(list(self._split(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            torch.mul(g[:, :, None, 0], h[:, None, :, 0], out=weight)
            for c in range(1, len(tape.keys)):
                weight.addcmul_(g[:, :, None, c], h[:, None, :, c])
            bias.copy_(g[:, :, 0])


def _product(weight: Tensor, h: Tensor, out: Tensor) -> None:
    if len(h) == 1:  # a quarter faster than a batch of one
        torch.mm(weight[0], h[0].flatten(1), out=out[0].flatten(1))
    else:
        torch.bmm(weight, h.flatten(2), out=out.flatten(2))


def second_order(keys: Sequence[Key]) -> list[tuple[int, int, int]]:
    """The position of each second derivative, and of its two first derivatives."""
    return [
        (c, keys.index(key[:1]), keys.index(key[1:])) for c, key in enumerate(keys) if len(key) == 2
    ]
