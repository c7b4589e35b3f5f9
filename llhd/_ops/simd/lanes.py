"""A Numba type for a vector of floats, so that kernels keep their work in SIMD registers.

LLVM's own vectoriser neither blocks a matrix product nor inlines an exponential.
"""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from llhd._ops.simd.kernel_cache import KernelCache

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set, and vector instructions cannot be interpreted")

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
_AVX512 = "+avx512f" in _FEATURES and numba.config.ENABLE_AVX
_FMA = {"+avx2", "+fma"} <= set(_FEATURES.split(",")) and numba.config.ENABLE_AVX
#: The lanes of a vector in the matrix product. Seven such vectors fit the registers.
WIDTH = 32 if _AVX512 else 8
#: The lanes for a long formula, by bits per number. They fill four registers, to hide latency.
WIDE = {64: 32 if _AVX512 else 16, 32: 32}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that runs without the GIL, and keep it on disk where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
        compiled._cache = KernelCache(function)
    return compiled


#: The decorator for functions that are inlined into a kernel.
inline = numba.njit(inline="always", error_model="numpy")


class Lanes(types.Type):
    def __init__(self, number: Any, width: int) -> None:
        self.number = number
        self.vector = ir.VectorType(
            ir.DoubleType() if number.bitwidth == 64 else ir.FloatType(), width
        )
        super().__init__(f"Lanes{width}x{number}")


LANES = Lanes(types.float64, WIDTH)


def _wide(array: Any) -> Lanes:
    return Lanes(array.dtype, WIDE[array.dtype.bitwidth])


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _numbers(values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(values)), values)


def _spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> ir.Value:
    """A number in every lane."""
    if value.type == vector:
        return value
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _numbers([0] * vector.count))


def _bits(x: ir.Value) -> int:
    return 64 if x.type.element == ir.DoubleType() else 32


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _fma(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    return _call(builder, f"llvm.fmuladd.v{values[0].type.count}f{_bits(values[0])}", *values)


def _constant(like: ir.Value, value: float) -> ir.Constant:
    return like.type([value] * like.type.count)


def _signature(emit: Callable[..., ir.Value], *kinds: Any) -> tuple[Any, Any]:
    """The signature and code generator of an operation on lanes, whose instructions ``emit``
    writes.
    """
    lanes = next((kind for kind in kinds if isinstance(kind, Lanes)), LANES)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(builder, *(_spread(builder, value, lanes.vector) for value in values))

    return lanes(*(kind if kind == lanes else lanes.number for kind in kinds)), generate


def _define(operation: Any, emit: Callable[..., ir.Value]) -> None:
    both = intrinsic(lambda context, a, b: _signature(emit, a, b))
    has_lanes = lambda a, b: isinstance(a, Lanes) or isinstance(b, Lanes)
    overload(operation)(lambda a, b: (lambda a, b: both(a, b)) if has_lanes(a, b) else None)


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
    """min(a, limit) in each lane. A NaN stays NaN."""
    emit = lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a)
    return _signature(emit, a, limit)


@intrinsic
def at_least(context: Any, a: Any, limit: Any) -> Any:
    emit = lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a)
    return _signature(emit, a, limit)


def _estimate(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """1/√x to 14 bits or to 12, by the processor's own instruction for eight numbers."""
    narrow = x
    if not _AVX512:
        narrow = builder.fptrunc(x, ir.VectorType(ir.FloatType(), x.type.count))
    eights = (_numbers(range(k, k + 8)) for k in range(0, x.type.count, 8))
    parts = [builder.shuffle_vector(narrow, narrow, places) for places in eights]
    if _AVX512:
        name = "llvm.x86.avx512.rsqrt14.pd.512"
        parts = [_call(builder, name, part, part, ir.IntType(8)(-1)) for part in parts]
    else:
        parts = [_call(builder, "llvm.x86.avx.rsqrt.ps.256", part) for part in parts]
    while len(parts) > 1:
        joined = _numbers(range(2 * parts[0].type.count))
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(a, b, joined) for a, b in pairs]
    return parts[0] if _AVX512 else builder.fpext(parts[0], x.type)


def _root(builder: ir.IRBuilder, x: ir.Value, inverse: bool) -> ir.Value:
    """√x or 1/√x. In float64, an estimate and one high-order correction beat the divider."""
    if not _FMA or _bits(x) == 32:
        root = _call(builder, f"llvm.sqrt.v{x.type.count}f{_bits(x)}", x)
        return builder.fdiv(_constant(x, 1.0), root) if inverse else root
    y = _estimate(builder, x)
    root = builder.fmul(x, y)
    miss = _fma(builder, builder.fneg(root), y, _constant(x, 1.0))
    series = _polynomial(builder, [1 / 2, 3 / 8, 5 / 16, 35 / 128][: 3 if _AVX512 else 4], miss)
    start = y if inverse else root
    return _fma(builder, builder.fmul(start, miss), series, start)


def _polynomial(builder: ir.IRBuilder, coefficients: list[float], x: ir.Value) -> ir.Value:
    value, *lower = (_constant(x, term) for term in reversed(coefficients))
    for term in lower:
        value = _fma(builder, value, x, term)
    return value


@intrinsic
def rsqrt(context: Any, x: Any) -> Any:
    """1/√x for x from 10⁻³⁰ to 10³⁰."""
    return _signature(partial(_root, inverse=True), x)


@intrinsic
def sqrt(context: Any, x: Any) -> Any:
    """√x for x from 10⁻³⁰ to 10³⁰."""
    return _signature(partial(_root, inverse=False), x)


def _power_series(degree: int) -> list[float]:
    """Coefficients for 2⁻ˣ on [−½, ½]: its Taylor series after Chebyshev economisation."""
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


def _exp2_negative(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # These degrees give errors of 2e-17 and 1e-7.
    mantissa, degree = (52, 11) if _bits(x) == 64 else (23, 5)
    whole = ir.VectorType(ir.IntType(_bits(x)), x.type.count)
    # Adding this leaves round(x) in the lowest bits.
    magic = _constant(x, 1.5 * 2**mantissa)
    shifted = builder.fadd(x, magic)
    rest = builder.fsub(x, builder.fsub(shifted, magic))
    # Even and odd terms are two independent Horner chains. The constant is added last.
    first, *series = _power_series(degree)
    square = builder.fmul(rest, rest)
    odd, even = (_polynomial(builder, series[k::2], square) for k in (0, 1))
    value = _fma(builder, _fma(builder, even, rest, odd), rest, _constant(x, first))
    exponent = builder.shl(builder.bitcast(shifted, whole), whole([mantissa] * whole.count))
    return builder.bitcast(builder.sub(builder.bitcast(value, whole), exponent), x.type)


@intrinsic
def exp2_negative(context: Any, x: Any) -> Any:
    """2⁻ˣ, for x at which the result neither overflows nor is denormal."""
    return _signature(_exp2_negative, x)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), lanes.vector.as_pointer())


def _loading(array: Any, lanes: Lanes) -> tuple[Any, Any]:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address = _address(context, builder, signature, values, lanes)
        return builder.load(address, align=4, typ=lanes.vector)

    return lanes(array, types.intp), generate


@intrinsic
def load(context: Any, array: Any, at: Any) -> Any:
    """Load a vector from a contiguous array, at a flat position that is not checked."""
    return _loading(array, LANES)


@intrinsic
def load_wide(context: Any, array: Any, at: Any) -> Any:
    """As ``load``, for ``wide(array)`` lanes of float64 or float32."""
    return _loading(array, _wide(array))


@intrinsic
def wide(context: Any, array: Any) -> Any:
    count = _wide(array).vector.count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def wide_zeros(context: Any, array: Any) -> Any:
    return _wide(array)(array), lambda *_: _wide(array).vector(None)


@intrinsic
def store(context: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, value), align=4)

    return types.void(array, types.intp, value), generate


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

    return value.number(value), generate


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
        # Rows past the end repeat the last row, which stores the same numbers again.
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
