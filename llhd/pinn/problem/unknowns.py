"""A coefficient to infer, with what is known of it beforehand."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch

from llhd._common.checks import CPU, is_finite_number
from llhd._statistics.priors import UNBOUNDED, as_prior, is_distribution
from llhd.space import Log, Range


class Unknown(float):
    """A starting value for ``Problem(unknowns=...)`` that has bounds, a log scale or a prior.

    A ``(low, high)`` pair, a ``Log`` range or a distribution may stand there too, and starts in
    its middle. For a whole posterior, solve a family and use ``llhd.calibrate``.

    Args:
        start: where training begins.
        bounds: ``(low, high)``, which the value never passes. None is no bound.
        log: search over its logarithm, so that it keeps its sign and may be decades off.
        prior: a continuous distribution of SciPy or torch, which is weighed against the data.

    Raises:
        ValueError: if the start is not finite or lies outside the bounds, or is 0 on a log scale.

    >>> import llhd
    >>> unknowns = {"k": llhd.pinn.Unknown(0.5, bounds=(0, None))}
    """

    bounds: tuple[float, float]
    log: bool
    prior: Any

    def __new__(
        cls,
        start: float,
        bounds: tuple[float | None, float | None] | None = None,
        *,
        log: bool = False,
        prior: Any = None,
    ) -> Unknown:
        if not is_finite_number(start) or (log and not start):
            kind = "other than 0" if log else "such as 1"
            raise ValueError(f"an unknown needs a finite starting value {kind}, not {start!r}")
        unknown = super().__new__(cls, start)
        unknown.bounds = _checked_bounds(bounds)
        unknown.log = bool(log)
        unknown.prior = prior
        low, high = unknown.bounds
        if prior is not None:
            law = as_prior(prior, "an unknown", unknown.bounds)
            if law.discrete:
                raise ValueError("the prior of an unknown must be continuous; use llhd.calibrate")
            low, high = law.low, law.high
        if not low <= start <= high:
            raise ValueError(f"the start {start:g} lies outside {low:g} to {high:g}; move it in")
        return unknown


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    try:
        pairs = zip(UNBOUNDED if bounds is None else bounds, UNBOUNDED, strict=True)
        low, high = (float(none if end is None else end) for end, none in pairs)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low < high, not {bounds!r}")
    return low, high


def as_unknowns(given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise ValueError(f"unknowns must map names to finite starting values: {given}")
    return {name: _as_unknown(name, value) for name, value in given.items()}


def _as_unknown(name: str, given: Any) -> float:
    if is_finite_number(given):
        return given if isinstance(given, Unknown) else float(given)
    if not (isinstance(given, tuple | list | Range) or is_distribution(given)):
        raise ValueError(
            f"unknowns must map names to finite starting values, ranges or distributions: {name} "
            f"has {given!r}"
        )
    law = as_prior(given, name)
    middle = float(law(torch.zeros(1, dtype=torch.float64, device=CPU)))
    if law.axis is None or law.discrete:
        return Unknown(middle, prior=given)
    return Unknown(middle, (law.low, law.high), log=isinstance(given, Log))


def bounds_of(start: float) -> tuple[float, float]:
    return start.bounds if isinstance(start, Unknown) else UNBOUNDED


def prior_of(start: float) -> Any:
    return start.prior if isinstance(start, Unknown) else None
