"""The layers on a GPU: cuBLAS multiplies, and one kernel does all between two products.

A derivative of tanh(z), and an entry of its adjoint, is a sum of terms

    times · tanh⁽ᵐ⁾(z) · (an entry of the cotangent, in the adjoint) · (some derivatives of z).

The kernel reads these terms from a table, so one compilation serves every equation and width.
"""

from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from llhd._ops.taylor import reference
from llhd._ops.taylor.faa_di_bruno import Key, products, tanh_ratio
from llhd._ops.triton_profile import launching_on

#: The points of one program.
BLOCK = 256


class Layers(reference.Layers):
    def tanh(self, z: Tensor, bias: Tensor, keys: tuple[Key, ...], h: Tensor) -> None:
        _launch(z, bias, z, h, keys, is_adjoint=False)

    def tanh_adjoint(self, g: Tensor, z: Tensor, h: Tensor, keys: tuple[Key, ...]) -> Tensor:
        out = torch.empty_like(g)
        _launch(z, h, g, out, keys, is_adjoint=True)
        return out

    def outer(self, g: Tensor, h: Tensor, weight: Tensor, bias: Tensor) -> None:
        seeds, rows, keys, n = g.shape
        with launching_on(g.device):
            outer_products[(triton.cdiv(seeds * rows * n, BLOCK),)](
                g.contiguous(),
                h.contiguous(),
                weight,
                seeds * rows * n,
                rows,
                h.shape[1],
                keys,
                n,
                *bias.stride(),
                BLOCK,
            )


def _launch(
    z: Tensor, other: Tensor, g: Tensor, out: Tensor, keys: tuple[Key, ...], is_adjoint: bool
) -> None:
    seeds, units, count, n = z.shape
    terms, polynomials = _tables(keys, is_adjoint, z.device, z.dtype)
    with launching_on(z.device):
        tanh_terms[(triton.cdiv(seeds * units * n, BLOCK),)](
            z,
            other,
            g,
            out,
            terms,
            polynomials,
            seeds * units * n,
            units,
            count,
            n,
            other.stride(0),
            len(terms),
            len(keys[-1]),
            is_adjoint,
            BLOCK,
        )


@cache
def _tables(
    keys: tuple[Key, ...], is_adjoint: bool, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """A row for each term, sorted by the entry that it adds to.

    The first table has that entry, whether the term is its last, the cotangent's entry, and the
    factors, filled up with 0. The second has times·tanh⁽ᵐ⁾/tanh′ as a polynomial in tanh.
    """
    order = len(keys[-1])
    chain = [*((k, 1, (k,)) for k in range(1, len(keys))), *products(keys)]
    terms = [(target, 0, times, len(factors), factors) for target, times, factors in chain]
    if is_adjoint:
        terms = [(0, 0, 1, 1, ())]
        for target, times, factors in chain:
            terms.append((0, target, times, len(factors) + 1, factors))
            for at, k in enumerate(factors):
                terms.append((k, target, times, len(factors), factors[:at] + factors[at + 1 :]))
    terms.sort()
    rows, polynomials = [], torch.zeros(len(terms), order + 1, dtype=dtype, device="cpu")
    for row, (entry, source, times, m, factors) in enumerate(terms):
        is_last = row + 1 == len(terms) or terms[row + 1][0] != entry
        rows.append([entry, is_last, source, *factors, *[0] * (order - len(factors))])
        polynomials[row, :m] = times * polynomials.new_tensor(tanh_ratio(m))
    return torch.tensor(rows, dtype=torch.int32, device=device), polynomials.to(device)


@triton.jit(do_not_specialize=["items", "units", "keys", "n", "seed_stride", "count", "order"])
def tanh_terms(
    z: tl.tensor,
    other: tl.tensor,
    g: tl.tensor,
    out: tl.tensor,
    terms: tl.tensor,
    polynomials: tl.tensor,
    items: tl.tensor,
    units: tl.tensor,
    keys: tl.tensor,
    n: tl.tensor,
    seed_stride: tl.tensor,
    count: tl.tensor,
    order: tl.tensor,
    IS_ADJOINT: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    """``other`` is the bias ``(S, units)`` or, for the adjoint, the forward pass's result."""
    item = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = item < items
    item = tl.minimum(item, items - 1)
    unit = item // n
    at = unit * keys * n + item % n
    if IS_ADJOINT:
        a = tl.load(other + at)
    else:
        value = tl.load(z + at) + tl.load(other + unit // units * seed_stride + unit % units)
        a = 1 - 2 / (1 + tl.exp(2 * value))
        tl.store(out + at, a, mask=real)
    slope = 1 - a * a
    total = tl.zeros_like(a)
    for row in range(count):
        own = terms + row * (3 + order)
        term = tl.zeros_like(a)
        for power in range(order + 1):
            term = term * a + tl.load(polynomials + row * (order + 1) + order - power)
        if IS_ADJOINT:
            term *= tl.load(g + at + tl.load(own + 2).to(tl.int64) * n)
        for place in range(order):
            factor = tl.load(own + 3 + place).to(tl.int64)
            if factor > 0:
                term *= tl.load(z + at + factor * n)
        total += term
        if tl.load(own + 1) > 0:
            tl.store(out + at + tl.load(own).to(tl.int64) * n, slope * total, mask=real)
            total = tl.zeros_like(a)


@triton.jit(
    do_not_specialize=["items", "rows", "columns", "keys", "n", "by_seed", "by_weight", "by_point"]
)
def outer_products(
    g: tl.tensor,
    h: tl.tensor,
    out: tl.tensor,
    items: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    keys: tl.tensor,
    n: tl.tensor,
    by_seed: tl.tensor,
    by_weight: tl.tensor,
    by_point: tl.tensor,
    POINTS: tl.constexpr,
) -> None:
    """``out`` has the given strides, and the biases' rows after the weights'."""
    item = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    real = item < items
    item = tl.minimum(item, items - 1)
    point, row, seed = item % n, item // n % rows, item // n // rows
    own = g + (seed * rows + row) * keys * n + point
    first = out + seed * by_seed + point * by_point
    value = tl.load(own)
    tl.store(first + (rows * columns + row) * by_weight, value, mask=real)
    for column in range(columns):
        inputs = h + (seed * columns + column) * keys * n + point
        total = tl.zeros_like(value)
        for key in range(keys):
            total += tl.load(own + key * n) * tl.load(inputs + key * n)
        tl.store(first + (row * columns + column) * by_weight, total, mask=real)
