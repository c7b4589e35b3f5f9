"""The layers by tensor operations.

Weights are rows ``(S, P)``, one for each of S seeds. A layer's activations are
``(S, width, keys, n)``: the value and each needed derivative at every point.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._device.workspace import Workspace
from llhd._ops.taylor.faa_di_bruno import Key, products, tanh_ratio

#: g·(1 − a²) in one operation, for a = tanh.
_times_slope = torch.ops.aten.tanh_backward


class _Tape(NamedTuple):
    """What the backward pass needs: each layer's weight, its input h and its output z."""

    keys: tuple[Key, ...]
    weights: list[Tensor]
    inputs: list[Tensor]
    outputs: list[Tensor]


class Factor(NamedTuple):
    """One layer's part of a Jacobian: at each point, the sum of g ⊗ h over the keys."""

    #: The position of the layer's first weight in a row of all weights.
    start: int
    #: The cotangent of the layer's output, and its input, both ``(S, units, keys, n)``.
    g: Tensor
    h: Tensor

    def own(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the layer's weight and bias in ``(S, P)``."""
        rows, columns = self.g.shape[1], self.h.shape[1]
        middle = self.start + rows * columns
        weight = flat[:, self.start : middle].unflatten(1, (rows, columns))
        return weight, flat[:, middle : middle + rows]


class Layers:
    """Dense layers of these ``shapes`` (outputs, inputs), with a tanh after all but the last."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        self.shapes = tuple(shapes)
        self.size = sum(rows * (columns + 1) for rows, columns in shapes)
        self.width = shapes[0][0]
        self.depth = len(shapes) - 1
        self.workspace = Workspace()
        self._places: dict[Any, Tensor] = {}

    def split(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each layer's weight and bias along axis 1."""
        at = 0
        for rows, columns in self.shapes:
            weight = flat[:, at : at + rows * columns].unflatten(1, (rows, columns))
            at += rows * (columns + 1)
            yield weight, flat[:, at - rows : at]

    def forward(
        self, theta: Tensor, places: tuple[int, ...], entries: Tensor, keys: Sequence[Key]
    ) -> tuple[Tensor, Any]:
        """The outputs' derivatives ``(S, outputs, keys, n)``, and a tape that the next call spoils.

        ``entries`` ``(S, E, n)`` are the inputs' derivatives that are not zero, and ``places``
        their flat indices in ``(inputs, keys)``.
        """
        return self.propagate(theta, self.dense(places, entries, len(keys)), keys)

    def dense(self, places: tuple[int, ...], entries: Tensor, keys: int) -> Tensor:
        """The inputs and their derivatives ``(S, inputs, keys, n)``."""
        name = places, entries.device
        if name not in self._places:
            self._places[name] = torch.tensor(places, device=entries.device)
        h = entries.new_zeros(len(entries), self.shapes[0][1] * keys, entries.shape[2])
        return h.index_copy_(1, self._places[name], entries).unflatten(1, (-1, keys))

    def propagate(
        self, theta: Tensor, h: Tensor, keys: Sequence[Key], direction: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        """``forward`` from dense inputs. A ``direction`` of the weights is the last input."""
        half = len(keys) // 2
        moves = [] if direction is None else list(self.split(direction))
        tape = _Tape(tuple(keys), [], [], [])
        for layer, (weight, bias) in enumerate(self.split(theta)):
            shape = *weight.shape[:2], *h.shape[2:]
            is_last = layer == self.depth
            z = h.new_empty(shape) if is_last else self.workspace.take(("z", layer), h, *shape)
            _product(weight, h, z)
            if moves:
                moved = torch.bmm(moves[layer][0], h[:, :, :half].flatten(2))
                z[:, :, half:].add_(moved.unflatten(2, (half, -1)))
                z[:, :, half].add_(moves[layer][1][:, :, None])
            tape.weights.append(weight)
            tape.inputs.append(h)
            tape.outputs.append(z)
            if not is_last:
                h = self.workspace.take(("h", layer), h, *shape)
                self.tanh(z, bias, tape.keys, h)
        z[:, :, 0].add_(bias[:, :, None])
        return z, tape

    def tanh(self, z: Tensor, bias: Tensor, keys: tuple[Key, ...], h: Tensor) -> None:
        """Write tanh(z + bias) and its derivatives into ``h``, by Faà di Bruno's formula."""
        a = torch.add(z[:, :, 0], bias[:, :, None], out=h[:, :, 0])
        if a.device.type == "cpu":  # the sigmoid is three times faster there
            a.mul_(2).sigmoid_().mul_(2).sub_(1)
        else:
            a.tanh_()
        _times_slope(z[:, :, 1:], a[:, :, None], grad_input=h[:, :, 1:])
        ratios = _tanh_ratios(a, len(keys[-1]))
        for target, times, (first, *others) in products(keys):
            # Only for a first derivative does h hold tanh′·z and nothing more.
            is_known = len(keys[first]) == 1
            leading = h[:, :, first] if is_known else _times_slope(z[:, :, first], a)
            factor, ratio = ratios[1 + len(others)]
            rest = math.prod((z[:, :, k] for k in others), start=ratio)
            h[:, :, target].addcmul_(leading, rest, value=factor * times)

    def tanh_adjoint(self, g: Tensor, z: Tensor, h: Tensor, keys: tuple[Key, ...]) -> Tensor:
        """The cotangent of z, from that of ``tanh``'s result, which it may overwrite."""
        a = h[:, :, 0]
        _times_slope(g, a[:, :, None], grad_input=g)
        value = g[:, :, 0]
        if len(keys) > 1:
            spare = self.workspace.take("spare", z, *z[:, :, 1:].shape)
            value.addcmul_(a, torch.mul(g[:, :, 1:], z[:, :, 1:], out=spare).sum(2), value=-2)
        ratios = _tanh_ratios(a, len(keys[-1]) + 1) if products(keys) else {}
        for target, times, factors in products(keys):
            factor, ratio = ratios[len(factors)]
            for k in dict.fromkeys(factors):
                others = list(factors)
                others.remove(k)
                rest = math.prod((z[:, :, j] for j in others), start=g[:, :, target])
                g[:, :, k].addcmul_(rest, ratio, value=factor * times * factors.count(k))
            factor, ratio = ratios[len(factors) + 1]
            value.addcmul_(rest * z[:, :, k], ratio, value=factor * times)
        return g

    def outer(self, g: Tensor, h: Tensor, weight: Tensor, bias: Tensor) -> None:
        """Write one layer's Jacobian at each point: Σ g ⊗ h over the keys, and g for the bias."""
        torch.mul(g[:, :, None, 0], h[:, None, :, 0], out=weight)
        for c in range(1, g.shape[2]):
            weight.addcmul_(g[:, :, None, c], h[:, None, :, c])
        bias.copy_(g[:, :, 0])

    def _backward(self, tape: _Tape, g: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """From the last layer down: the cotangent of its output, and its input."""
        for layer in range(self.depth, 0, -1):
            h = tape.inputs[layer]
            yield g, h
            below = self.workspace.take(("g", layer % 2), h, *h.shape)
            _product(tape.weights[layer].mT, g, below)
            g = self.tanh_adjoint(below, tape.outputs[layer - 1], h, tape.keys)
        yield g, tape.inputs[0]

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Add the gradient of ⟨cotangent, derivatives⟩ to ``out`` ``(S, P)``."""
        parts = []
        for g, h in self._backward(tape, cotangent):
            parts += [g[:, :, 0].sum(2), torch.bmm(g.flatten(2), h.flatten(2).mT).flatten(1)]
        out[:, : self.size].add_(torch.cat(parts[::-1], 1))

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Write that gradient point by point into ``out`` ``(S, P, n)``."""
        layers = reversed(list(self.split(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            self.outer(g, h, weight, bias)

    def factors(self, tape: Any, cotangent: Tensor, start: int) -> list[Factor]:
        """Copies of that Jacobian's factors, for weights that begin at ``start``."""
        found = []
        end = start + self.size
        for g, h in self._backward(tape, cotangent):
            end -= g.shape[1] * (h.shape[1] + 1)
            found.append(Factor(end, g.clone(), h.clone()))
        return found


def _product(weight: Tensor, h: Tensor, out: Tensor) -> None:
    if len(h) == 1:  # a quarter faster than a batch of one
        torch.mm(weight[0], h[0].flatten(1), out=out[0].flatten(1))
    else:
        torch.bmm(weight, h.flatten(2), out=out.flatten(2))


def _tanh_ratios(a: Tensor, highest: int) -> dict[int, tuple[float, Tensor]]:
    """tanh⁽ᵐ⁾/tanh′ for m from 2 up, as a number times a monic polynomial in a = tanh."""
    ratios = {}
    for order in range(2, highest + 1):
        *lower, top = tanh_ratio(order)
        monic = a
        for power in range(len(lower) - 1, -1, -1):
            monic = monic + lower[power] / top if lower[power] else monic
            monic = monic * a if power else monic
        ratios[order] = top, monic
    return ratios
