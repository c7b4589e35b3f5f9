"""Evaluation by a Triton kernel. For means it stores no kernel row; cuBLAS whitens the rows."""

import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

from llhd.gp.backends import reference
from llhd.gp.backends.cache import PANEL, PredictionCache
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.kernels.families import FAMILIES, LN2, code_of

RBF = tl.constexpr(code_of("rbf"))
IMQ = tl.constexpr(code_of("imq"))
#: The factors on the distance and on its square in a Matérn kernel, and those of each family.
MATERN = {"matern52": (LN2, LN2**2 / 3), "matern32": (LN2, 0.0)}
POLYNOMIALS = [MATERN.get(name, (0.0, 0.0)) for name in FAMILIES]
#: The queries of one program.
BLOCK = 32
_polynomials: dict[torch.device, Tensor] = {}


def evaluate(
    covariance: Covariance,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """See ``dispatch.evaluate``."""
    if features is None:
        return _launch(covariance, cache, queries, window, keep_rows=False)[0], None

    def rows_and_sums(items: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor]:
        flat = items.flatten()
        sums, rows = _launch(covariance, cache, queries[:, flat], window[flat], keep_rows=True)
        return rows.unflatten(1, tuple(items.shape)), sums

    return reference.by_tiles(rows_and_sums, cache, window, features)


def _launch(
    covariance: Covariance, cache: PredictionCache, queries: Tensor, window: Tensor, keep_rows: bool
) -> tuple[Tensor, Tensor]:
    outputs, count, d = queries.shape
    _, kinds, _, m = cache.points.shape
    device = queries.device
    if device not in _polynomials:  # as a tensor, since Triton takes Python's floats for float32
        _polynomials[device] = queries.new_tensor(POLYNOMIALS)
    sums = queries.new_empty(outputs, count)
    rows = queries.new_empty(outputs, count, m) if keep_rows else sums
    state = covariance.codes, _polynomials[device], cache.classes, cache.points, cache.weights
    inputs = (part.contiguous() for part in (*state, queries, window))
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel_rows[triton.cdiv(count, BLOCK), outputs](
            *inputs,
            sums,
            rows,
            count,
            kinds,
            cache.weights.shape[1],
            d,
            m,
            keep_rows,
            BLOCK,
            PANEL,
        )
    return sums, rows


@triton.jit
def kernel_rows(
    families: tl.tensor,
    polynomials: tl.tensor,
    classes: tl.tensor,
    points: tl.tensor,
    weights: tl.tensor,
    queries: tl.tensor,
    window: tl.tensor,
    sums: tl.tensor,
    rows: tl.tensor,
    count: tl.tensor,
    kinds: tl.tensor,
    windows: tl.tensor,
    D: tl.constexpr,
    M: tl.constexpr,
    KEEP_ROWS: tl.constexpr,
    QUERIES: tl.constexpr,
    POINTS: tl.constexpr,
) -> None:
    output = tl.program_id(1).to(tl.int64)
    query = tl.program_id(0).to(tl.int64) * QUERIES + tl.arange(0, QUERIES)
    real = query < count
    query = tl.minimum(query, count - 1)
    item = output * count + query
    slot = tl.load(window + query)
    own_points = points + (output * kinds + tl.load(classes + slot)) * (D * M)
    own_weights = weights + (output * windows + slot) * M
    family = tl.load(families + output)
    linear = tl.load(polynomials + 2 * family)
    quadratic = tl.load(polynomials + 2 * family + 1)
    weighted = tl.zeros((QUERIES, POINTS), tl.float64)
    for first in range(0, M, POINTS):
        j = first + tl.arange(0, POINTS)[None, :]
        square = tl.zeros((QUERIES, POINTS), tl.float64)
        for axis in range(D):
            gap = (
                tl.load(own_points[:, None] + axis * M + j)
                - tl.load(queries + item * D + axis)[:, None]
            )
            square += gap * gap
        if family == RBF:
            value = tl.exp2(-tl.minimum(square, 200))
        elif family == IMQ:
            value = 1 / tl.sqrt(1 + square)
        else:
            square = tl.minimum(square, 40000)
            distance = tl.sqrt(square)
            value = tl.exp2(-distance) * (1 + linear * distance + quadratic * square)
        weighted += value * tl.load(own_weights[:, None] + j)
        if KEEP_ROWS:
            tl.store(rows + item[:, None] * M + j, value, mask=real[:, None])
    tl.store(sums + item, tl.sum(weighted, 1), mask=real)
