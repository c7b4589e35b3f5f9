"""Means of functions by randomly shifted lattice rules."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._common.checks import Device, as_count, as_device, as_positive, as_rng, choose
from llhd._common.containers import as_tensor
from llhd._device.budget import chunk_size
from llhd._device.precision import full_precision
from llhd.criteria import LATTICE_CRITERIA
from llhd.designs.degeneracy import warn_of_twins
from llhd.designs.lattice import LatticeDesign, quiet_lattice, weights_for
from llhd.space import Space
from llhd.warnings import AccuracyWarning, DesignWarning, warn

#: The default number of shifts, and the factor by which a lattice grows, which keeps its size odd.
SHIFTS, GROWTH = 8, 3


class Estimate(NamedTuple):
    """Tensors of shape ``()`` for one output and ``(k,)`` for k outputs."""

    mean: Tensor
    stderr: Tensor | None


def tent(unit: Tensor) -> Tensor:
    """Fold [0, 1] onto itself. It keeps the uniform law and makes any function periodic."""
    return 1 - (2 * unit - 1).abs()


@full_precision()
def integrate(
    f: Callable[[Tensor], Any],
    space: Any,
    n: int = 4096,
    *,
    shifts: int | None = None,
    fold: bool = True,
    criterion: str = "wd",
    weights: Any = None,
    tolerance: float | None = None,
    max_calls: int = 10**7,
    seed: Any = None,
    device: Device = None,
) -> Estimate:
    """Estimate the mean of a function over a space, which is its integral divided by the volume.

    The calls go to random shifts of one lattice. For a slow simulator, fit an emulator first.

    Args:
        f: maps points ``(b, d)`` to values ``(b,)`` or ``(b, k)``.
        space: a number of unit inputs, a list of inputs, or a dict from name to input.
        n: the most points that f sees in all.
        tolerance: go on from n calls, tripling the lattice, until the 95% interval of every output
            reaches no further than this from its mean. No call is wasted.
        max_calls: where that ends with a warning.
        seed: fixes the result. Without it, each call differs.
        weights: each input's importance, as in ``lattice_design``. By default it falls as 1/k, so
            put the inputs that matter most first.
        shifts: by default 8 of a lattice of prime size, with ``stderr`` widened by a ninth for
            being estimated from so few. A given number takes a lattice of ⌊n/shifts⌋ points, which
            should be odd for a symmetric function, and gives the plain standard error, with shifts
            − 1 degrees of freedom. ``shifts=1`` is usually more accurate, and gives
            ``stderr=None``.
        fold: tent-fold the points. Leave it on unless f is periodic.
        criterion: as in ``lattice_design``.
        device: where the points are made.

    Returns:
        The pair ``mean, stderr``, each of shape ``()`` or ``(k,)``. By default, mean ± 2.13·stderr
        is a 95% interval.

    Raises:
        ValueError: if n is less than ``shifts``, or a tolerance is given with one shift.

    Warns:
        UserWarning: if ``max_calls`` comes before the tolerance.

    >>> import llhd
    >>> round(float(llhd.integrate(lambda x: x.sum(1), 3, seed=0).mean), 3)
    1.5
    """
    space, n = Space.of(space), as_count(n, "n")
    count = SHIFTS if shifts is None else as_count(shifts, "shifts")
    if not callable(f):
        raise TypeError(f"f must be a function of the points, not {f!r}")
    if n < count:
        raise ValueError(f"n = {n} is fewer than shifts = {count}; raise n or lower shifts")
    if tolerance is not None:
        tolerance, max_calls = as_positive(tolerance, "tolerance"), as_count(max_calls, "max_calls")
        if count == 1:
            raise ValueError("one shift cannot tell an error; leave shifts= or tolerance= out")
    where, criterion = as_device(device), choose(criterion, LATTICE_CRITERIA, "criterion")
    gamma = None if weights is None else weights_for(space, weights, criterion)
    offsets = torch.from_numpy(as_rng(seed).random((count, space.d))).to(where)
    # Folding a lattice of even size would give a symmetric function each value twice.
    size = prime_up_to(n // count) if shifts is None else n // count
    done, total = 0, offsets.new_zeros(())
    for extensions in itertools.count():
        lattice = rule(size, space.d, criterion, gamma, where, extensions)
        if not extensions:
            warn_of_twins(size, lattice.generator, parts=count, name="n", each="in each shift, ")
        step = chunk_size(where, count * space.d, 2**20)
        for start in range(done, lattice.n, step):
            points = lattice.points(start, min(start + step, lattice.n), device=where)
            values = _values(f, space.from_unit(shifted(points, offsets, fold).flatten(0, 1)))
            total = total + values.unflatten(0, (count, -1)).sum(1)
        done, means = lattice.n, total / lattice.n
        if count == 1:
            return Estimate(means[0], None)
        stderr = means.std(0) / count**0.5
        reach = stderr * student(count)
        if tolerance is None or reach.max() <= tolerance:
            break
        if GROWTH * done * count > max_calls:
            warn(
                f"after {done * count:,} calls the mean is known to ±{reach.max():.2g}, not to the "
                f"tolerance {tolerance:g}; raise max_calls, or give weights",
                AccuracyWarning,
            )
            break
    return Estimate(means.mean(0), reach / student(16) if shifts is None else stderr)


def student(shifts: int, level: float = 0.95) -> float:
    """The t quantile: the half-width of an interval from this many shifts, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(shifts - 1, (1 + level) / 2))


def shifted(points: Tensor, offsets: Tensor, fold: bool = True) -> Tensor:
    """Unit points ``(shifts, n, d)``, off the faces, where a distribution may be infinite."""
    unit = (points + offsets[:, None]) % 1
    return (tent(unit) if fold else unit).clamp(2.0**-53, 1 - 2.0**-53)


def _values(f: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    values = as_tensor(f(x), "the values of f", x.device)
    if values.ndim == 0 or len(values) != len(x):
        raise ValueError(
            f"f gave shape {tuple(values.shape)} for {len(x)} points; "
            "return one value, or one row, per point"
        )
    if not torch.isfinite(values).all():
        row = int((~torch.isfinite(values)).nonzero()[0, 0])
        raise ValueError(f"f is not finite at {x[row].tolist()}; narrow the space or mend f")
    return values


def prime_up_to(n: int) -> int:
    while any(n % k == 0 for k in range(2, math.isqrt(n) + 1)):
        n -= 1
    return n


@lru_cache(maxsize=64)
def rule(
    n: int,
    d: int,
    criterion: str,
    weights: tuple[float, ...] | None,
    device: torch.device,
    extensions: int = 0,
) -> LatticeDesign:
    """The lattice for integration. It is the same for every seed, which only sets the shifts."""
    if weights is None and criterion == "wd":
        # Equal weights would spend the lattice on interactions of very many inputs.
        weights = tuple(3 / (k + 1) for k in range(d))
    options: Any = {"criterion": criterion, "weights": weights, "seed": 0, "device": device}
    if not extensions:
        return quiet_lattice(n, d, **options)
    # The first lattice has already warned of any columns that repeat each other.
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        return rule(n, d, criterion, weights, device, extensions - 1).extend(GROWTH, **options)
