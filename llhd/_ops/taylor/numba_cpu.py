"""The built-in network on a CPU, by Numba: a few points at a time through all layers, in cache.

The formulas are those of ``reference.py``. The backward pass runs the forward pass again, which
costs less than reading its activations back from memory.

A buffer of activations is ``(layer, unit, key, lane)``. ``layers`` has a row per layer: its
outputs, its inputs, and where its weights start. ``chain`` is what ``_tables`` gives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from llhd._ops.simd.lanes import (
    WIDTH,
    at_most,
    exp2_negative,
    fetch,
    fma,
    inline,
    kernel,
    load,
    product,
    spread,
    store,
    total,
)
from llhd._ops.simd.threads import in_threads
from llhd._ops.taylor import reference
from llhd._ops.taylor.faa_di_bruno import Key, products, tanh_ratio

FORWARD, GRADIENT, JACOBIAN = range(3)
#: A layer with fewer weights sums its gradient by dot products, and a larger one by a product.
SMALL_LAYER = 512
#: The work, in points·weights·keys, from which a second thread pays.
THREADED = 2**21
Chain = tuple[ndarray, ndarray, ndarray]


class Layers(reference.Layers):
    def forward(
        self, theta: Tensor, places: tuple[int, ...], entries: Tensor, keys: Sequence[Key]
    ) -> tuple[Tensor, Any]:
        n = entries.shape[2]
        tape = theta.detach().contiguous(), _padded(entries), np.array(places, np.int64), keys
        jets = entries.new_empty(len(entries), self.shapes[-1][0], len(keys), tape[1].shape[-1])
        self._run(FORWARD, tape, jets, jets.view(-1), (0, 0, 0), n)
        return jets[..., :n], tape

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        # Each thread has its own sum, so that the order of additions is fixed.
        sums = out.new_zeros(torch.get_num_threads(), len(out), self.size)
        layout = len(out) * self.size, self.size, 0
        self._run(GRADIENT, tape, _padded(cotangent), sums.view(-1), layout, cotangent.shape[-1])
        out[:, : self.size] += sums.sum(0)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        span = 1 + sum(
            (size - 1) * step for size, step in zip(out.shape, out.stride(), strict=True)
        )
        flat, layout = out.as_strided((span,), (1,)), (0, *out.stride()[:2])
        self._run(JACOBIAN, tape, _padded(cotangent), flat, layout, cotangent.shape[-1])

    def factors(self, tape: Any, cotangent: Tensor, start: int) -> list[reference.Factor]:
        # The kernel keeps no activations, so tensor operations compute them again.
        theta, entries, places, keys = tape
        entries = entries[..., : cotangent.shape[-1]]
        tape = super().forward(theta, tuple(places.tolist()), entries, keys)[1]
        return super().factors(tape, cotangent, start)

    def _run(
        self, task: int, tape: Any, ends: Tensor, out: Tensor, layout: tuple[int, ...], n: int
    ) -> None:
        """``layout`` is the stride of ``out`` by thread, by seed and by weight."""
        theta, inputs, places, keys = tape
        layers, chain = _layers(self.shapes), _tables(tuple(keys))
        arrays = [part.detach().numpy() for part in (theta, inputs, ends, out)]
        threads = torch.get_num_threads() if n * self.size * len(keys) >= THREADED else 1

        def share(number: int, first: int, last: int) -> None:
            place = number * layout[0], *layout[1:]
            _tiles(task, first, last, n, layers, chain, len(keys), places, *arrays, place)

        in_threads(share, inputs.shape[-1] // WIDTH, threads)


@cache
def _layers(shapes: tuple[tuple[int, int], ...]) -> ndarray:
    starts = np.cumsum([0, *(rows * (columns + 1) for rows, columns in shapes[:-1])])
    return np.column_stack([shapes, starts]).astype(np.int64)


@cache
def _tables(keys: tuple[Key, ...]) -> Chain:
    """The chain rule as arrays. Second derivatives are common, and have a quicker loop.

    They have a row (target, factor, factor). A higher product has a row (target, times, number
    of factors, factors...). Row m of the last table is ``tanh_ratio(m)``.
    """
    order, pairs, higher = len(keys[-1]), [], []
    for target, times, factors in products(keys):
        if len(keys[target]) == 2:
            pairs.append([target, *factors])
        else:
            higher.append([target, times, len(factors), *factors, *[0] * (order - len(factors))])
    ratios = np.zeros((order + 2, order + 1))
    for m in range(1, order + 2):
        ratios[m, :m] = tanh_ratio(m)
    table = lambda rows, width: np.array(rows, dtype=np.int64).reshape(-1, width)
    return table(pairs, 3), table(higher, order + 3), ratios


def _padded(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.detach(), (0, -values.shape[-1] % WIDTH)).contiguous()


@kernel
def _tiles(
    task: int,
    first: int,
    last: int,
    n: int,
    layers: ndarray,
    chain: Chain,
    keys: int,
    places: ndarray,
    theta: ndarray,
    inputs: ndarray,
    ends: ndarray,
    out: ndarray,
    place: tuple[int, ...],
) -> None:
    """``ends`` takes the network's derivatives, or for a backward task holds their cotangent."""
    seeds, entries, length = inputs.shape
    depth, fields, units = len(layers), ends.shape[1], layers[:, :2].max()
    h, z = np.empty((depth, units, keys, WIDTH)), np.empty((depth, units, keys, WIDTH))
    h[0] = 0
    g = np.empty((2, units, keys, WIDTH))
    wide = (units + WIDTH - 1) // WIDTH * WIDTH * (task == GRADIENT)
    turned, sums = np.zeros((keys * WIDTH, wide)), np.empty((depth, units, wide))
    for seed in range(seeds):
        weights, at = theta[seed], place[0] + seed * place[1]
        sums[:] = 0
        for point in range(first * WIDTH, last * WIDTH, WIDTH):
            for k in range(entries):
                store(h, places[k] * WIDTH, load(inputs, (seed * entries + k) * length + point))
            _forward(weights, layers, chain, h, z)
            for k in range(fields * keys):
                end = (seed * fields * keys + k) * length + point
                if task == FORWARD:
                    store(ends, end, load(z[depth - 1], k * WIDTH))
                else:
                    store(g[(depth - 1) % 2], k * WIDTH, load(ends, end))
            for layer in range(depth - 1 if task != FORWARD else -1, -1, -1):
                rows, columns, start = layers[layer, 0], layers[layer, 1], layers[layer, 2]
                above, below = g[layer % 2], g[1 - layer % 2]
                if task == GRADIENT:
                    _add_gradient(
                        above, h[layer], rows, columns, turned, sums[layer], out[at + start :]
                    )
                else:
                    own = out[at + start * place[2] + point :]
                    _write_jacobian(above, h[layer], rows, columns, own, place[2], n - point)
                if layer:
                    for key in range(keys):
                        lines = key * WIDTH, keys * WIDTH
                        product(
                            weights,
                            (start, columns, 1, rows, columns),
                            above,
                            lines,
                            below,
                            lines,
                            False,
                        )
                    _tanh_adjoint(below, h[layer], z[layer - 1], columns, chain)
        for layer in range(depth * (task == GRADIENT)):
            rows, columns, start = layers[layer, 0], layers[layer, 1], layers[layer, 2]
            for row in range(rows):
                for column in range(columns):
                    out[at + start + row * columns + column] += sums[layer, row, column]


@kernel
def _forward(weights: ndarray, layers: ndarray, chain: Chain, h: ndarray, z: ndarray) -> None:
    keys, (pairs, higher, ratios) = h.shape[2], chain
    for layer in range(len(layers)):
        rows, columns, start = layers[layer, 0], layers[layer, 1], layers[layer, 2]
        below, above = h[layer], z[layer]
        for key in range(keys):
            lines = key * WIDTH, keys * WIDTH
            product(weights, (start, rows, columns, columns, 1), below, lines, above, lines, False)
        result = h[min(layer + 1, len(layers) - 1)]
        for row in range(rows):
            at = row * keys * WIDTH
            value = load(above, at) + fetch(weights, start + rows * columns + row)
            store(above, at, value)
            if layer == len(layers) - 1:
                continue
            decay = exp2_negative(at_most(at_most(value * -1.0, 40.0) * (-2 / math.log(2)), 120.0))
            a = (1.0 - decay) / (1.0 + decay)
            slope = 1.0 - a * a
            store(result, at, a)
            for key in range(at + WIDTH, at + keys * WIDTH, WIDTH):
                store(result, key, slope * load(above, key))
            for pair in range(len(pairs)):
                c, i, j = (
                    at + pairs[pair, 0] * WIDTH,
                    at + pairs[pair, 1] * WIDTH,
                    at + pairs[pair, 2] * WIDTH,
                )
                store(result, c, fma(-2.0 * a * load(above, i), load(result, j), load(result, c)))
            for term in range(len(higher)):
                c, count = at + higher[term, 0] * WIDTH, higher[term, 2]
                part = slope * _ratio(ratios, count, a) * _product(above, at, higher, term, -1)
                store(result, c, load(result, c) + part)


@inline
def _ratio(ratios: ndarray, order: int, a: Any) -> Any:
    value = spread(ratios[order, order - 1])
    for power in range(order - 2, -1, -1):
        value = fma(value, a, ratios[order, power])
    return value


@inline
def _product(z: ndarray, at: int, higher: ndarray, term: int, without: int) -> Any:
    value = spread(float(higher[term, 1]))
    for factor in range(higher[term, 2]):
        if factor != without:
            value = value * load(z, at + higher[term, 3 + factor] * WIDTH)
    return value


@kernel
def _tanh_adjoint(g: ndarray, h: ndarray, z: ndarray, units: int, chain: Chain) -> None:
    keys, (pairs, higher, ratios) = g.shape[1], chain
    for at in range(0, units * keys * WIDTH, keys * WIDTH):
        a = load(h, at)
        slope, bend = 1.0 - a * a, -2.0 * a
        value = slope * load(g, at)
        for key in range(at + WIDTH, at + keys * WIDTH, WIDTH):
            scaled = slope * load(g, key)
            store(g, key, scaled)
            value = fma(bend * scaled, load(z, key), value)
        for pair in range(len(pairs)):
            c, i, j = (
                at + pairs[pair, 0] * WIDTH,
                at + pairs[pair, 1] * WIDTH,
                at + pairs[pair, 2] * WIDTH,
            )
            second, zi, zj = load(g, c), load(z, i), load(z, j)
            store(g, i, fma(bend * second, zj, load(g, i)))
            store(g, j, fma(bend * second, zi, load(g, j)))
            value = fma(second * zi * zj, 4.0 - 6.0 * slope, value)
        for term in range(len(higher)):
            above, count = load(g, at + higher[term, 0] * WIDTH), higher[term, 2]
            weight = above * _ratio(ratios, count, a)
            for factor in range(count):
                i = at + higher[term, 3 + factor] * WIDTH
                store(g, i, fma(weight, _product(z, at, higher, term, factor), load(g, i)))
            whole = _product(z, at, higher, term, -1)
            value = fma(above * _ratio(ratios, count + 1, a), whole, value)
        store(g, at, value)


@kernel
def _add_gradient(
    g: ndarray, h: ndarray, rows: int, columns: int, turned: ndarray, sums: ndarray, out: ndarray
) -> None:
    """Add the weights' gradient to ``sums``, and the biases' to ``out``."""
    size, wide = turned.shape
    for row in range(rows):
        out[rows * columns + row] += total(load(g, row * size))
    if rows * columns < SMALL_LAYER:
        for row in range(rows):
            for column in range(columns):
                dot = spread(0.0)
                for k in range(0, size, WIDTH):
                    dot = fma(load(g, row * size + k), load(h, column * size + k), dot)
                sums[row, column] += total(dot)
        return
    for k in range(size):
        for column in range(columns):
            turned[k, column] = fetch(h, column * size + k)
    for lane in range(0, columns, WIDTH):
        product(g, (0, rows, size, size, 1), turned, (lane, wide), sums, (lane, wide), True)


@kernel
def _write_jacobian(
    g: ndarray, h: ndarray, rows: int, columns: int, out: ndarray, stride: int, left: int
) -> None:
    """A row of ``out`` per weight and then per bias, with at most ``left`` points."""
    size, spare = g.shape[1] * WIDTH, np.empty(WIDTH)
    for row in range(rows):
        for column in range(columns + 1):
            if column == columns:
                entry, weight = load(g, row * size), rows * columns + row
            else:
                entry, weight = spread(0.0), row * columns + column
                for k in range(0, size, WIDTH):
                    entry = fma(load(g, row * size + k), load(h, column * size + k), entry)
            if left >= WIDTH:
                store(out, weight * stride, entry)
            else:
                store(spare, 0, entry)
                for lane in range(left):
                    out[weight * stride + lane] = spare[lane]
