"""The criteria by their definitions: O(n²d) time for any point set, in bounded memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch

from llhd._common.checks import Device, as_device, choose
from llhd._common.containers import as_tensor
from llhd._device.budget import chunk_size

CRITERIA = ("wd", "wp", "wa", "ws", "alias", "ws2", "cd", "ps", "as", "rs", "rs2")

#: The power of the distance in WA and AS.
POWER = 50


def score(points: Any, criterion: str = "wd", *, device: Device = None) -> float:
    """Rate points ``(n, d)`` of the unit cube; lower is better.

    ======== ======= =====================================================
    wrapped  plain   definition, with δ the difference of two points
    ======== ======= =====================================================
    ``ws``   ``rs``  max 1/‖δ‖
    ``wa``   ``as``  (Σ ‖δ‖⁻⁵⁰)^(1/50)
    ``wp``   ``ps``  (mean Π δₖ⁻²)^(1/d)
    ``wd``   ``cd``  the L2 discrepancy (SciPy returns its square)
    ``ws2``  ``rs2`` WS or RS summed over all pairs of columns
    ======== ======= =====================================================

    ``alias`` is Σ ρ^‖h‖₁·‖the points' mean of wave h‖² over all whole frequencies h, less what
    each point adds with itself. On a lattice, that leaves the waves that look like a constant.

    Coinciding points, or under WP and PS coinciding coordinates, score infinity. One point has
    no pairs and scores 0 under the distance criteria.

    Args:
        points: ``(n, d)``, in the unit cube. It takes O(n²d) time, so for a lattice use its own
            ``score``.
        criterion: a name from the table, or ``alias``.
        device: where it is computed.

    Returns:
        The criterion's value.

    Raises:
        ValueError: if a point lies outside the unit cube.

    >>> import llhd
    >>> round(llhd.score([[0.25, 0.25], [0.75, 0.75]], "ws"), 6)
    1.414214
    """
    if isinstance(criterion, str) and criterion.lower() == "wf2":
        raise ValueError("wf2 is defined for lattices only: use LatticeDesign.score('wf2')")
    criterion = choose(criterion, CRITERIA, "criterion")
    x = as_tensor(points, "points", None if device is None else as_device(device)).detach()
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"points must have shape (n, d) with n, d ≥ 1, not {tuple(x.shape)}")
    if not ((x >= 0) & (x <= 1)).all():
        raise ValueError("points must be finite and lie in the unit cube; scale them to [0, 1]")
    if criterion in ("wd", "cd"):
        return _discrepancy(x, criterion)
    if len(x) == 1:
        return 0.0
    if criterion == "alias":
        return _aliasing(x)
    wrap = criterion.startswith("w")
    if criterion.endswith("2"):
        pairs = itertools.combinations(range(x.shape[1]), 2)
        return math.fsum(_plane_separation(x[:, list(pair)], wrap) for pair in pairs)
    return _distance_criterion(x, criterion, wrap)


def bernoulli(gap: torch.Tensor) -> torch.Tensor:
    """WD's factor 1.5 − δ(1 − δ), divided by its mean 4/3, less one."""
    return 0.125 - 0.75 * gap * (1 - gap)


def poisson_kernel(gap: torch.Tensor, n: int, d: int) -> torch.Tensor:
    """Σₕ ρ^|h|·cos 2πh·gap, with the ρ at which the weights of all waves in d inputs sum to n."""
    peak = n ** (1 / d)
    return peak / (1 + (peak**2 - 1) * torch.sin(math.pi * gap) ** 2)


def discrepancy_root(excess: float, log_scale: float) -> float:
    """√(excess·exp(log_scale)), where ``excess`` is the centred mean of the kernel."""
    if not math.isfinite(excess) or log_scale > 1000:
        raise ValueError("the discrepancy overflows float64 with this many inputs; use ws or wp")
    return math.sqrt(max(excess, 0.0)) * math.exp(log_scale / 2)


def _blocks(x: torch.Tensor) -> Iterator[tuple[torch.Tensor, torch.Tensor, bool]]:
    """Blocks ``(d, a, 1)`` and ``(d, 1, b)`` of the upper triangle, and whether they coincide."""
    parts = x.T.contiguous().split(math.isqrt(chunk_size(x.device, 1, 2**16)), dim=1)
    for i, j in itertools.combinations_with_replacement(range(len(parts)), 2):
        yield parts[i][:, :, None], parts[j][:, None, :], i == j


def _gaps(a: torch.Tensor, b: torch.Tensor, wrap: bool) -> torch.Tensor:
    gap = (a - b).abs_()
    return torch.minimum(gap, 1 - gap) if wrap else gap


def _discrepancy(x: torch.Tensor, criterion: str) -> float:
    n, d = x.shape
    total = x.new_zeros(())
    for rows, columns, diagonal in _blocks(x):
        # Π(1 + aₖ) − 1, so that the large constant never enters the sum.
        excess = x.new_zeros(())
        for a, b in zip(rows, columns, strict=True):
            gap = (a - b).abs_()
            if criterion == "wd":
                factor = bernoulli(gap)
            else:
                factor = (6 * ((a - 0.5).abs() + (b - 0.5).abs() - gap) - 1) / 13
            excess = torch.addcmul(excess + factor, excess, factor)
        total += excess.sum() * (1 if diagonal else 2)
    if criterion == "wd":
        return discrepancy_root(float(total) / n**2, d * math.log(4 / 3))
    z = (x - 0.5).abs()
    single = torch.expm1(torch.log1p((6 * z * (1 - z) - 1) / 13).sum(1)).mean()
    return discrepancy_root(float(total / n**2 - 2 * single), d * math.log(13 / 12))


def _aliasing(x: torch.Tensor) -> float:
    n, d = x.shape
    total = x.new_zeros(())
    for rows, columns, diagonal in _blocks(x):
        products = x.new_ones(rows.shape[1], columns.shape[2])
        for a, b in zip(rows, columns, strict=True):
            products *= poisson_kernel(a - b, n, d)
        total += (products.triu_(1) if diagonal else products).sum()
    return 2 * float(total) / n**2


def _distance_criterion(x: torch.Tensor, criterion: str, wrap: bool) -> float:
    n, d = x.shape
    projective, nearest = criterion in ("wp", "ps"), criterion in ("ws", "rs")
    total = x.new_full((), -math.inf)
    for rows, columns, diagonal in _blocks(x):
        logs = x.new_zeros(rows.shape[1], columns.shape[2])
        for a, b in zip(rows, columns, strict=True):
            gap = _gaps(a, b, wrap)
            logs += gap.log_() if projective else gap.square_()
        logs = -2 * logs if projective else -POWER / 2 * logs.log_()
        if diagonal:
            logs.masked_fill_(torch.ones_like(logs, dtype=torch.bool).tril_(), -math.inf)
        if nearest:
            total = torch.maximum(total, logs.max())
        else:
            total = torch.logaddexp(total, logs.logsumexp((0, 1)))
    if projective:
        return float(torch.exp((total - math.log(n * (n - 1) / 2)) / d))
    return float(torch.exp(total / POWER))


def _plane_separation(x: torch.Tensor, wrap: bool) -> float:
    """WS or RS of two columns. In sorted order, only near successors can be closest."""
    n = len(x)
    first, second = x[x[:, 0].argsort()].T
    best = math.inf
    for lag in range(1, n):
        across = first.roll(-lag) - first
        across[n - lag :] += 1 if wrap else math.inf
        if float(across.min()) ** 2 >= best:
            break
        best = min(best, float((across**2 + _gaps(second.roll(-lag), second, wrap) ** 2).min()))
    return best**-0.5 if best else math.inf
