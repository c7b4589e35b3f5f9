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


class _Tape(NamedTuple):
    """What the backward pass needs: each layer's input, and each tanh's z, value and derivative."""

    keys: tuple[Key, ...]
    weights: list[Tensor]
    inputs: list[Tensor]
    activations: list[tuple[Tensor, Tensor, Tensor]]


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

    def split(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each layer's weight and bias along axis 1."""
        at = 0
        for rows, columns in self.shapes:
            weight = flat[:, at : at + rows * columns].unflatten(1, (rows, columns))
            at += rows * (columns + 1)
            yield weight, flat[:, at - rows : at]

    def forward(
        self, theta: Tensor, places: list[int], entries: Tensor, keys: Sequence[Key]
    ) -> tuple[Tensor, Any]:
        """The outputs' derivatives ``(S, outputs, keys, n)``, and a tape that the next call spoils.

        ``entries`` ``(S, E, n)`` are the inputs' derivatives that are not zero, and ``places``
        their flat indices in ``(inputs, keys)``.
        """
        return self.propagate(theta, self.dense(places, entries, len(keys)), keys)

    def dense(self, places: list[int], entries: Tensor, keys: int) -> Tensor:
        """The inputs and their derivatives ``(S, inputs, keys, n)``."""
        h = entries.new_zeros(len(entries), self.shapes[0][1] * keys, entries.shape[2])
        # One at a time, since a list of places would have to be copied to the device.
        for place, entry in zip(places, entries.unbind(1), strict=True):
            h[:, place] = entry
        return h.unflatten(1, (-1, keys))

    def propagate(
        self, theta: Tensor, h: Tensor, keys: Sequence[Key], direction: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        """``forward`` from dense inputs. A ``direction`` of the weights is the last input."""
        seeds, _, _, n = h.shape
        half = len(keys) // 2
        moves = [] if direction is None else list(self.split(direction))
        tape = _Tape(tuple(keys), [], [], [])
        wide = (seeds, self.width, len(keys), n)
        narrow = (seeds, self.width, n)
        take = self.workspace.take
        for layer, (weight, bias) in enumerate(self.split(theta)):
            tape.weights.append(weight)
            tape.inputs.append(h)
            last = layer == self.depth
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
                # h holds tanh′·z unchanged only for the first derivatives, so only those are
                # reused.
                leading = h[:, :, first] if len(keys[first]) == 1 else slope * z[:, :, first]
                rest = math.prod((z[:, :, k] for k in others), start=ratios[1 + len(others)])
                h[:, :, target].addcmul_(leading, rest, value=times)
            tape.activations.append((z, a, slope))
        return z, tape

    def _backward(self, tape: _Tape, g: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """From the last layer down: the cotangent of its output, and its input."""
        for layer in range(self.depth, 0, -1):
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
        layers = reversed(list(self.split(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            weight += torch.bmm(g.flatten(2), h.flatten(2).mT)
            bias += g[:, :, 0].sum(2)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        """Write that gradient point by point into ``out`` ``(S, P, n)``, as outer products."""
        layers = reversed(list(self.split(out)))
        for (weight, bias), (g, h) in zip(layers, self._backward(tape, cotangent), strict=True):
            torch.mul(g[:, :, None, 0], h[:, None, :, 0], out=weight)
            for c in range(1, len(tape.keys)):
                weight.addcmul_(g[:, :, None, c], h[:, None, :, c])
            bias.copy_(g[:, :, 0])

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
