"""A distribution of SciPy or of torch, as the same four functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import constraints

from llhd._common.checks import CPU

#: How far from 1 the integral of a torch distribution's density may come out.
MASS_ERROR = 0.005


class Law(NamedTuple):
    """A distribution's functions, as SciPy names them.

    ``sf`` and ``isf`` are exact in the upper tail.
    """

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    support: tuple[float, float]
    discrete: bool = False


def scipy_law(law: Any) -> Law:
    low, high = map(float, law.support())
    if hasattr(law, "ppf"):
        return Law(law.cdf, law.sf, law.ppf, law.isf, (low, high), not hasattr(law, "pdf"))
    if not (hasattr(law, "pmf") and law.pmf(law.icdf(0.5)) > 0):
        return Law(law.cdf, law.ccdf, law.icdf, law.iccdf, (low, high))
    # SciPy's newer discrete classes interpolate between the whole numbers.
    cdf, sf = (lambda x: law.cdf(np.floor(x))), (lambda x: law.ccdf(np.floor(x)))
    return Law(cdf, sf, law.icdf, law.iccdf, (low, high), discrete=True)


def torch_law(law: Any, what: str) -> Law:
    """Tabulate a torch distribution by integrating its density, since many have no quantiles."""
    try:
        if law.event_shape or law.batch_shape.numel() != 1 or law.support.is_discrete:
            raise ValueError("it is no continuous distribution of one number")
        values, masses, ends = _on_a_grid(law)
    except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0] or "it has no density"
        raise ValueError(f"{what} cannot be tabulated ({cause}); give it as SciPy's") from None
    below = np.r_[0, masses.cumsum()] / masses.sum()
    above = np.r_[0, masses[::-1].cumsum()] / masses.sum()
    return Law(
        lambda value: np.interp(value, values, below),
        lambda value: np.interp(value, values, above[::-1]),
        lambda share: np.interp(share, below, values),
        lambda share: np.interp(share, above, values[::-1]),
        ends,
    )


def _on_a_grid(law: Any) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """Ascending values, the probabilities between them, and the support's ends."""
    if isinstance(law, distributions.TransformedDistribution) and not _has_own_support(law):
        return _transformed(law)
    support = getattr(law.support, "base_constraint", law.support)  # a mixture wraps its parts'
    if isinstance(law, distributions.VonMises):  # its density repeats, and one turn is meant
        support = constraints.interval(float(law.loc) - math.pi, float(law.loc) + math.pi)
    ends = (
        float(getattr(support, "lower_bound", -math.inf)),
        float(getattr(support, "upper_bound", math.inf)),
    )
    onto = distributions.biject_to(support)
    centre = onto.inv(_typical(law)).double().flatten()
    steps = torch.linspace(-60, 60, 120_001, dtype=torch.float64, device=centre.device)
    free = centre + 1e-9 * (centre.abs() + 1e-9) * steps.sinh()
    x = onto(free).flatten()
    inside = (x > ends[0]) & (x < ends[1])
    logs = law.log_prob(x[inside]).flatten() + onto.log_abs_det_jacobian(free[inside], x[inside])
    density = logs.exp().nan_to_num(0.0).numpy(force=True)
    masses = np.diff(free[inside].numpy(force=True)) * (density[1:] + density[:-1]) / 2
    if not abs(masses.sum() - 1) < MASS_ERROR:
        raise ValueError(f"its density integrates to {masses.sum():.3g}")
    return x[inside].numpy(force=True), masses, ends


def _has_own_support(law: Any) -> bool:
    """As ``LogNormal`` has. A plain transformed one claims its last transform's whole codomain."""
    return type(law).support is not distributions.TransformedDistribution.support


def _transformed(law: Any) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    values, masses, ends = _on_a_grid(law.base_dist)
    x = torch.from_numpy(np.r_[ends[0], values, ends[1]]).to(_device_of(law.base_dist))
    for transform in law.transforms:
        if not transform.bijective:
            raise ValueError(f"{type(transform).__name__} is not one to one")
        x = transform(x).flatten()
    mapped = x.numpy(force=True)
    if mapped[1] > mapped[-2]:
        mapped, masses = mapped[::-1], masses[::-1]
    return np.nan_to_num(mapped[1:-1]), masses, (float(mapped[0]), float(mapped[-1]))


def _device_of(law: Any) -> torch.device:
    return next((v.device for v in vars(law).values() if isinstance(v, Tensor)), CPU)


def _typical(law: Any) -> Tensor:
    """A value in the bulk of a torch distribution."""
    half = torch.full((), 0.5, dtype=torch.float64, device=_device_of(law))
    for find in (lambda: law.icdf(half), lambda: law.mean, lambda: law.mode):
        try:
            value = find().detach()
        except NotImplementedError:
            continue
        if value.isfinite().all():
            return value
    return half
