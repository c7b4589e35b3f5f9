"""A Numba type for a vector of float64, so that kernels keep their work in SIMD registers.

LLVM's own vectoriser neither blocks a matrix product nor inlines an exponential.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from llhd._kernel_cache import KernelCache

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
_AVX512 = "+avx512f" in _FEATURES and numba.config.ENABLE_AVX
#: Six vectors of this many numbers, and one more, fit the registers.
WIDTH = 32 if _AVX512 else 8
_VECTOR, _WHOLE = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that runs without the GIL, and keep it on disk where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = KernelCache(function)
    return compiled


#: For the parts of a kernel.
inline = numba.njit(inline="always", error_model="numpy")


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(f"Lanes{WIDTH}")


LANES = Lanes()


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _numbers(values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


def _spread(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """A number in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _numbers([0] * WIDTH))


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _fma(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", *values)


def _constant(value: float) -> ir.Constant:
    return _VECTOR([value] * WIDTH)


def _signature(emit: Callable[..., ir.Value], *kinds: Any) -> tuple[Any, Any]:
    """Of an operation on lanes and numbers, for which ``emit`` writes the instructions."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(builder, *(_spread(builder, value) for value in values))

    return LANES(*(kind if kind == LANES else types.float64 for kind in kinds)), generate


def _define(operation: Any, emit: Callable[..., ir.Value]) -> None:
    both = intrinsic(lambda context, a, b: _signature(emit, a, b))
    overload(operation)(lambda a, b: (lambda a, b: both(a, b)) if LANES in (a, b) else None)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def spread(context: Any, value: Any) -> Any:
    return _signature(lambda builder, value: value, value)


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _signature(_fma, a, b, c)


@intrinsic
def at_most(context: Any, a: Any, limit: Any) -> Any:
    """NaN stays NaN."""
    emit = lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a)
    return _signature(emit, a, limit)


def _rsqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    if not _AVX512:
        return builder.fdiv(_constant(1.0), _call(builder, f"llvm.sqrt.v{WIDTH}f64", x))
    # The 14-bit estimate and one step of fourth order are twice as fast as a root.
    parts = [builder.shuffle_vector(x, x, _numbers(range(k, k + 8))) for k in range(0, WIDTH, 8)]
    parts = [
        _call(builder, "llvm.x86.avx512.rsqrt14.pd.512", p, p, ir.IntType(8)(-1)) for p in parts
    ]
    while len(parts) > 1:
        joined = _numbers(range(2 * parts[0].type.count))
        parts = [
            builder.shuffle_vector(a, b, joined)
            for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    (y,) = parts
    miss = _fma(builder, builder.fneg(builder.fmul(x, y)), y, _constant(1.0))
    series = _fma(
        builder, _fma(builder, miss, _constant(5 / 16), _constant(3 / 8)), miss, _constant(0.5)
    )
    return _fma(builder, builder.fmul(y, miss), series, y)


@intrinsic
def rsqrt(context: Any, x: Any) -> Any:
    """1/√x for x > 0."""
    return _signature(_rsqrt, x)


def _power_series(degree: int = 11) -> list[float]:
    """2⁻ˣ on [−½, ½], good to 2e-17: its Taylor series, shortened by Chebyshev's polynomials."""
    ln2 = sum(Fraction(1, k * 2**k) for k in range(1, 80))
    series = [(-ln2) ** k / math.factorial(k) for k in range(degree + 6)]
    shapes = [[1], [0, 2]]  # Tₖ(2x)
    while len(shapes) < len(series):
        shapes.append(
            [4 * a - b for a, b in zip([0, *shapes[-1]], [*shapes[-2], 0, 0], strict=True)]
        )
    for shape in reversed(shapes[degree + 1 :]):
        share = series[-1] / shape[-1]
        series = [a - share * b for a, b in zip(series, shape, strict=True)][:-1]
    return [float(term) for term in series]


def _halvings(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # Adding this leaves round(x) in the lowest bits.
    shifted = builder.fadd(x, _constant(1.5 * 2**52))
    rest = builder.fsub(x, builder.fsub(shifted, _constant(1.5 * 2**52)))
    value, *lower = map(_constant, reversed(_power_series()))
    for term in lower:
        value = _fma(builder, value, rest, term)
    exponent = builder.shl(builder.bitcast(shifted, _WHOLE), _WHOLE([52] * WIDTH))
    return builder.bitcast(builder.sub(builder.bitcast(value, _WHOLE), exponent), _VECTOR)


@intrinsic
def halvings(context: Any, x: Any) -> Any:
    """2⁻ˣ for |x| < 1000."""
    return _signature(_halvings, x)


def _address(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, at: Any) -> ir.Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


@intrinsic
def load(context: Any, array: Any, at: Any) -> Any:
    """From a contiguous array, at a flat position that is not checked."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, array, *values), align=8, typ=_VECTOR)

    return LANES(array, types.intp), generate


@intrinsic
def store(context: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, LANES), generate


@intrinsic
def fetch(context: Any, array: Any, at: Any) -> Any:
    """One number, at a flat position that is not checked."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.intp), generate


@intrinsic
def total(context: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (x,) = values
        while (half := x.type.count // 2) >= 1:
            parts = (_numbers(range(at, at + half)) for at in (0, half))
            x = builder.fadd(*(builder.shuffle_vector(x, x, part) for part in parts))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(LANES), generate


@kernel
def product(
    left: Any,
    layout: tuple[int, ...],
    right: Any,
    source: tuple[int, int],
    out: Any,
    target: tuple[int, int],
    add: bool,
) -> None:
    """out = left·right, or with ``add`` out += left·right, for ``WIDTH`` columns.

    ``layout`` is the left matrix's start, its rows and their stride, and its columns and their
    stride. ``source`` and ``target`` are a start and a row stride.
    """
    start, rows, down, columns, across = layout
    (first, step), (at, stride) = source, target
    for row in range(0, rows, 6):
        # Past the last row it is done again, which gives the same numbers.
        r0, r1, r2 = row, min(row + 1, rows - 1), min(row + 2, rows - 1)
        r3, r4, r5 = min(row + 3, rows - 1), min(row + 4, rows - 1), min(row + 5, rows - 1)
        a = b = c = d = e = f = spread(0.0)
        if add:
            a, b = load(out, at + r0 * stride), load(out, at + r1 * stride)
            c, d = load(out, at + r2 * stride), load(out, at + r3 * stride)
            e, f = load(out, at + r4 * stride), load(out, at + r5 * stride)
        for j in range(columns):
            line, entry = load(right, first + j * step), start + j * across
            a = fma(line, fetch(left, entry + r0 * down), a)
            b = fma(line, fetch(left, entry + r1 * down), b)
            c = fma(line, fetch(left, entry + r2 * down), c)
            d = fma(line, fetch(left, entry + r3 * down), d)
            e = fma(line, fetch(left, entry + r4 * down), e)
            f = fma(line, fetch(left, entry + r5 * down), f)
        store(out, at + r0 * stride, a)
        store(out, at + r1 * stride, b)
        store(out, at + r2 * stride, c)
        store(out, at + r3 * stride, d)
        store(out, at + r4 * stride, e)
        store(out, at + r5 * stride, f)
