"""The kernel families' correlations, for the Numba forms of both sums."""

from __future__ import annotations

from numpy import ndarray

from llhd._ops.families import LN2, code_of
from llhd._ops.simd.lanes import at_least, at_most, exp2_negative, fma, inline, rsqrt, sqrt

RBF, MATERN52, MATERN32, IMQ = map(code_of, ("rbf", "matern52", "matern32", "imq"))


@inline
def profile(family: int, square: ndarray) -> ndarray:
    """The correlation at squared distances above 0. It stops at 2⁻⁸⁰, to avoid denormal floats."""
    if family == RBF:
        return exp2_negative(at_most(square, 80.0))
    if family == IMQ:
        return rsqrt(at_most(square, 1e30) + 1.0)
    square = at_most(square, 80.0**2)
    distance = sqrt(square)
    decay = exp2_negative(distance)
    if family == MATERN52:
        return decay * fma(square, LN2**2 / 3, fma(distance, LN2, 1.0))
    if family == MATERN32:
        return decay * fma(distance, LN2, 1.0)
    return decay


@inline
def derivative(family: int, square: ndarray) -> ndarray:
    """The derivative of ``profile`` by the squared distance."""
    if family == RBF:
        return exp2_negative(at_most(square, 80.0)) * -LN2
    if family == IMQ:
        value = rsqrt(at_most(square, 1e30) + 1.0)
        return value * value * value * -0.5
    distance = sqrt(at_most(square, 80.0**2))
    decay = exp2_negative(distance)
    if family == MATERN52:
        return decay * fma(distance, -(LN2**3) / 6, -(LN2**2) / 6)
    if family == MATERN32:
        return decay * (-(LN2**2) / 2)
    return decay * (-LN2 / 2) / at_least(distance, 1e-7)
