"""A network without hidden layers, whose features are products of polynomials in a few inputs.

It is linear in its weights, so Newton's method finds them to full precision. It has the methods
of a ``TaylorNetwork``, with the same shapes.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.containers import is_symbolic
from llhd._device.budget import chunk_size
from llhd._ops.taylor.faa_di_bruno import summed_in
from llhd.pinn.nn.polynomials import Series, polynomials, waves
from llhd.pinn.nn.taylor import Subnetwork
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem
from llhd.space import Log


class _Block(NamedTuple):
    """Products with equally many factors, whose derivative of one ``key`` is not zero."""

    key: int
    #: Their numbers ``(r,)``, and their factors' rows ``(factors, r)`` in the table.
    products: Tensor
    factors: Tensor


class SeriesNetwork:
    def __init__(self, subnet: Subnetwork, problem: Problem) -> None:
        assert isinstance(subnet.spec, Series)
        self.subnet = subnet
        self.series = subnet.spec
        self.axes = problem.space.axes
        self.periodic = problem.columns(problem.periodic)
        #: Empty, since a basis keeps its own range and no feature is rescaled to the box.
        self.columns: list[int] = []
        products = self.series.products
        self.shape = len(subnet.fields), len(products)
        self.size = len(subnet.fields) * (len(products) + 1)
        self.degree = max((degree for own in products for _, degree in own), default=1)
        self.width = self.degree
        self._constants: dict[Any, tuple[Tensor, list[_Block]]] = {}

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(self.size)

    def layers(self, flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        count = math.prod(self.shape)
        yield flat[:, :count].unflatten(1, self.shape), flat[:, count : self.size]

    def values(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.forward(theta[None], x[None], [()])[0][0, :, 0].T

    def changes(self, theta: Tensor, direction: Tensor, x: Tensor) -> Tensor:
        return self.values(direction, x)

    def forward(self, theta: Tensor, x: Tensor, keys: Sequence[Key]) -> tuple[Tensor, Any]:
        tape = self.tape(x, keys)
        ((weight, bias),) = self.layers(theta)
        level = bias[:, :, None] + 0 * x[:, None, :, 0]
        jets = [level, *[torch.zeros_like(level)] * (len(keys) - 1)]
        for block, features in _features(*tape):
            jets[block.key] = jets[block.key] + weight.index_select(2, block.products) @ features
        return torch.stack(jets, 2), tape

    def forward_change(
        self, theta: Tensor, direction: Tensor, x: Tensor, keys: Sequence[Key]
    ) -> Tensor:
        return self.forward(direction, x, keys)[0]

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        ((weight, bias),) = self.layers(out)
        bias += cotangent[:, :, 0].sum(2)
        for block, features in _features(*tape):
            weight.index_add_(2, block.products, cotangent[:, :, block.key] @ features.mT)

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        ((weight, bias),) = self.layers(out)
        bias.copy_(cotangent[:, :, 0])
        weight.zero_()
        for block, features in _features(*tape):
            rows = cotangent[:, :, block.key, None] * features[:, None]
            weight.index_add_(2, block.products, rows)

    def tape(self, x: Tensor, keys: Sequence[Key]) -> tuple[Tensor, list[_Block]]:
        """The table ``(S, rows, n)`` of every factor's derivatives, and how to multiply them."""
        bases, blocks = self._constants_for(x, tuple(keys))
        centre, radius, alpha = bases
        pairs = zip(x.unbind(2), self.axes, strict=False)
        seen = [column.log() if isinstance(axis, Log) else column for column, axis in pairs]
        s = (torch.stack(seen, 1) - centre) / radius
        order = len(keys[-1])
        table = polynomials(s, alpha, self.degree, order)
        if self.periodic:
            columns = list(table.unbind(3))
            for k in self.periodic:
                columns[k] = waves(s[:, k], self.degree, order)
            table = torch.stack(columns, 3)
        chain = torch.stack([radius**-m for m in range(order + 1)])
        return (table * chain[:, None]).flatten(1, 3), blocks

    def row(self, k: int, degree: int, order: int = 0) -> int:
        """The row of the table with this derivative of input k's polynomial of that degree."""
        return (order * self.degree + degree - 1) * len(self.axes) + k

    def _constants_for(self, x: Tensor, keys: tuple[Key, ...]) -> tuple[Tensor, list[_Block]]:
        place = keys, x.device, x.dtype
        if place in self._constants:
            return self._constants[place]
        with torch.inference_mode(False):  # a later call may need a gradient
            bases = torch.tensor(self.series.bases, dtype=x.dtype, device=x.device).T[:, :, None]
            found = bases, list(self._blocks(keys, x.device))
        if not is_symbolic(x):
            self._constants[place] = found
        return found

    def _blocks(self, keys: tuple[Key, ...], device: torch.device) -> Iterator[_Block]:
        """The blocks of nonzero derivatives. A product has few, however many inputs there are."""
        places = {key: place for place, key in enumerate(keys) if not summed_in([key])}
        places |= {(k, k): len(keys) - 1 for k in summed_in(keys)}
        by_first_input = defaultdict(list)
        for key in filter(None, places):
            by_first_input[key[0]].append(key)
        entries = defaultdict(list)
        for number, product in enumerate(self.series.products):
            degrees = dict(product)
            for key in [(), *(key for k in degrees for key in by_first_input[k])]:
                if all(k in degrees for k in key):
                    rows = [self.row(k, degree, key.count(k)) for k, degree in product]
                    entries[places[key], len(rows)].append([number, *rows])
        for (place, _), own in entries.items():
            numbers = torch.tensor(own, device=device).T
            yield _Block(place, numbers[0], numbers[1:])


def _features(table: Tensor, blocks: Sequence[_Block]) -> Iterator[tuple[_Block, Tensor]]:
    """The products ``(S, r, n)``, in parts that stay in cache."""
    step = 256 if is_symbolic(table) else chunk_size(table.device, table[:, 0].numel(), 2**17)
    for block in blocks:
        parts = zip(block.products.split(step), block.factors.split(step, 1), strict=True)
        for products, factors in parts:
            first, *others = (table.index_select(1, rows) for rows in factors.unbind(0))
            yield _Block(block.key, products, factors), math.prod(others, start=first)
