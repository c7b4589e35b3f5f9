"""The Jacobian J of the residuals, for solvers that work with JJᵀ: whole, or by its factors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._device.budget import budget_for, chunk_size, require_memory
from llhd._ops.taylor.reference import Factor
from llhd.pinn.loss.objective import Batch, Objective, Piece
from llhd.pinn.nn.taylor import MLP, TaylorNetwork

#: A Gram matrix is made in strips of so many columns: few for a CPU's cache, and many for a GPU's
#: launches.
BLOCK = 192
GPU_BLOCK = 2048
TOO_LARGE = "use a smaller network, or optimizer='adam'"


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """For each seed, a matrix ``(S, m, n)`` times a vector ``(S, n)``."""
    if len(matrix) == 1:
        return torch.mv(matrix[0], vector[0])[None]
    return torch.bmm(matrix, vector[:, :, None])[:, :, 0]


def add_gram(gram: Tensor, rows: Tensor) -> None:
    """Add rows·rowsᵀ to the lower triangle, which is all that Cholesky reads: half the work."""
    block = BLOCK if budget_for(rows.device).is_host else GPU_BLOCK
    for at in range(0, rows.shape[1], block):
        end = at + block
        if len(rows) == 1:
            gram[0, at:, at:end].addmm_(rows[0, at:], rows[0, at:end].T)
        else:
            gram[:, at:, at:end] += torch.bmm(rows[:, at:], rows[:, at:end].mT)


class WholeJacobian:
    """J as one matrix, which any network can give."""

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        seeds, size = theta.shape
        rows = sum(objective.lengths(batch))
        needed = 2 * seeds * size * rows * theta.element_size()
        require_memory(needed, f"Gauss–Newton with {size:,} weights", TOO_LARGE, theta.device)
        self.residuals = theta.new_empty(seeds, rows)
        self.transposed = objective.workspace.take("J", theta, seeds, size, rows)
        for piece in objective.pieces(theta, batch):
            self.residuals[:, piece.rows] = piece.residual
            piece.jacobian(self.transposed[:, :, piece.rows])

    def apply(self, change: Tensor) -> Tensor:
        """J·change."""
        return times(self.transposed.mT, change)

    def pull_back(self, vector: Tensor) -> Tensor:
        """Jᵀ·vector."""
        return times(self.transposed, vector)

    def trace(self) -> Tensor:
        """The trace of JJᵀ."""
        return torch.linalg.vector_norm(self.transposed, dim=(1, 2)) ** 2

    def kernel(self, out: Tensor, stride: int = 1) -> None:
        """Write every ``stride``-th column of JJᵀ. Of all columns, the lower triangle is enough."""
        if stride == 1:
            add_gram(out.zero_(), self.transposed.mT)
        else:
            out.copy_(self.transposed.mT @ self.transposed[:, :, ::stride])


class _Block(NamedTuple):
    """Some consecutive rows of J, as one factor for each layer."""

    rows: slice
    factors: list[Factor]

    def part(self, first: int, last: int, stride: int = 1) -> _Block:
        own = slice(first, last, stride)
        kept = range(self.rows.start, self.rows.stop)[own]
        factors = [
            Factor(start, g[..., own].contiguous(), h[..., own].contiguous())
            for start, g, h in self.factors
        ]
        return _Block(slice(kept.start, kept.stop, stride), factors)


class FactoredJacobian:
    """J of the built-in network, by its factors, in memory that grows as the width alone.

    By a layer's weights, a row is Σₖ gₖ ⊗ hₖ over the derivatives k, for the layer's input h and
    its output's cotangent g. So an entry of JJᵀ is Σₖₗ (gₖ·g′ₗ)(hₖ·h′ₗ), summed over the layers.
    """

    def __init__(self, objective: Objective, theta: Tensor, batch: Batch) -> None:
        seeds, self.size = theta.shape
        rows = sum(objective.lengths(batch))
        network = objective.built_in
        keys = max(len(term.keys) for term in objective.problem.terms)
        layered = [part for part in network.parts if isinstance(part, TaylorNetwork)]
        units = sum(sum(shape) for part in layered for shape in part.shapes)
        needed = 2 * seeds * rows * keys * units * theta.element_size()
        require_memory(needed, f"Gauss–Newton with {self.size:,} weights", TOO_LARGE, theta.device)
        self.residuals = theta.new_empty(seeds, rows)
        #: The columns of the unknown coefficients, transposed.
        self.unknown = theta.new_zeros(seeds, self.size - network.size, rows)
        self.blocks: list[_Block] = []
        #: A mean depends on all its points, so its row is kept whole.
        self.means: dict[int, Tensor] = {}
        for piece in objective.pieces(theta, batch, jacobian=False):
            self.residuals[:, piece.rows] = piece.residual
            if piece.residual.shape[1] == piece.x.shape[1]:
                self.unknown[:, :, piece.rows] = piece.unknown
                self.blocks += _blocks(piece, network.factors(piece.tape, piece.cotangent))
            else:
                self.means[piece.rows.start] = row = torch.empty_like(theta)
                piece.jacobian(row[:, :, None])

    def apply(self, change: Tensor) -> Tensor:
        """J·change."""
        found = times(self.unknown.mT, change[:, self.size - self.unknown.shape[1] :])
        for rows, factors in self.blocks:
            for factor in factors:
                weight, bias = factor.own(change)
                moved = (weight @ factor.h.flatten(2)).view_as(factor.g)
                moved[:, :, 0] += bias[:, :, None]
                found[:, rows] += moved.mul_(factor.g).sum((1, 2))
        for at, row in self.means.items():
            found[:, at] = (row * change).sum(1)
        return found

    def pull_back(self, vector: Tensor) -> Tensor:
        """Jᵀ·vector."""
        found = vector.new_zeros(len(vector), self.size)
        found[:, self.size - self.unknown.shape[1] :] = times(self.unknown, vector)
        for rows, factors in self.blocks:
            for factor in factors:
                weight, bias = factor.own(found)
                g = factor.g * vector[:, None, None, rows]
                weight += g.flatten(2) @ factor.h.flatten(2).mT
                bias += g[:, :, 0].sum(2)
        for at, row in self.means.items():
            found += row * vector[:, at, None]
        return found

    def trace(self) -> Tensor:
        """The trace of JJᵀ."""
        total = self.unknown.square().sum((1, 2))
        by_keys = lambda part: torch.einsum("sikn,siln->skln", part, part)
        for _, g, h in (factor for block in self.blocks for factor in block.factors):
            total += (by_keys(g) * by_keys(h)).sum((1, 2, 3)) + g[:, :, 0].square().sum((1, 2))
        return sum((row.square().sum(1) for row in self.means.values()), total)

    def kernel(self, out: Tensor, stride: int = 1) -> None:
        """Write every ``stride``-th column of JJᵀ. Of all columns, the lower triangle is enough."""
        out.copy_(self.unknown.mT @ self.unknown[:, :, ::stride])
        for block in self.blocks:
            start, stop = block.rows.start, block.rows.stop
            chosen = block.part(-start % stride, stop - start, stride)
            columns = slice(math.ceil(start / stride), math.ceil(stop / stride))
            for other in self.blocks:
                if stride > 1 or other.rows.start >= start:
                    out[:, other.rows, columns] += _products(other, chosen)
        for at, row in self.means.items():
            products = self.apply(row)
            out[:, at] = products[:, ::stride]
            if not at % stride:
                out[:, :, at // stride] = products


def jacobian_of(
    objective: Objective, theta: Tensor, batch: Batch
) -> WholeJacobian | FactoredJacobian:
    """By factors, if the network has them and the whole matrix is over the budget."""
    entries = theta.numel() * sum(objective.lengths(batch))
    is_layered = objective.is_built_in and all(
        isinstance(subnet.spec, MLP) for subnet in objective.built_in.subnets
    )
    is_large = entries > budget_for(theta.device).jacobian_entries
    return (FactoredJacobian if is_layered and is_large else WholeJacobian)(objective, theta, batch)


def _blocks(piece: Piece, factors: list[Factor]) -> Iterator[_Block]:
    """The piece in blocks so small that the products of two, by all keys, fit in a chunk."""
    seeds, _, keys, n = factors[0].g.shape
    size = max(1, math.isqrt(chunk_size(piece.x.device, seeds, 2**19)) // keys)
    whole = _Block(piece.rows, factors)
    return (whole.part(first, first + size) for first in range(0, n, size))


def _products(left: _Block, right: _Block) -> Tensor:
    """The block of JJᵀ for two blocks of rows."""
    seeds, _, keys, n = left.factors[0].g.shape
    _, _, other_keys, m = right.factors[0].g.shape
    total = left.factors[0].g.new_zeros(seeds, keys * n, other_keys * m)
    for ours, theirs in zip(left.factors, right.factors, strict=True):
        inputs = ours.h.flatten(2).mT @ theirs.h.flatten(2)
        inputs[:, :n, :m] += 1  # a bias is a weight on the constant 1, which has no derivatives
        total.addcmul_(ours.g.flatten(2).mT @ theirs.g.flatten(2), inputs)
    return total.view(seeds, keys, n, other_keys, m).sum((1, 3))
