"""The criteria of a lattice: O(d² log n) for WS2 and WF2, and O(nd) for the others."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from llhd._common.checks import CPU, choose
from llhd._common.containers import as_tensor
from llhd._device.budget import chunk_size
from llhd.criteria.pairwise import POWER, discrepancy_root, poisson_kernel
from llhd.criteria.planar import plane_score

LATTICE_CRITERIA = ("wd", "wp", "wa", "ws", "alias", "ws2", "wf2")


def as_weights(weights: Any, d: int, criterion: str) -> tuple[float, ...]:
    """Per-input weights γₖ, which turn WD's factors 1 + aₖ into 1 + γₖ·aₖ."""
    if weights is None:
        return (1.0,) * d
    if criterion != "wd":
        raise ValueError(f"weights apply to the criterion 'wd' only, not {criterion!r}")
    values = as_tensor(weights, "weights")
    # From 16 up, a factor is no longer positive.
    if values.shape != (d,) or not ((values > 0) & (values < 16)).all():
        raise ValueError(f"weights must be {d} numbers above 0 and below 16, one per input")
    return tuple(values.tolist())


def level_bernoulli(n: int, level: torch.Tensor) -> torch.Tensor:
    """WD's centred factor at level/n, from whole numbers so that it carries no bias."""
    return (n * n - 6 * level * (n - level)) / (8.0 * n * n)


def lattice_score(
    n: int,
    generator: Sequence[int],
    criterion: str,
    weights: Any = None,
    device: torch.device = CPU,
) -> float:
    """The criterion of L(n, generator, ·), whose entries must be coprime to n."""
    criterion = choose(criterion, LATTICE_CRITERIA, "lattice criterion")
    d = len(generator)
    gamma = as_weights(weights, d, criterion)
    if criterion == "wd":
        return _discrepancy(n, generator, gamma, device)
    if n == 1 and criterion != "wf2":
        return 0.0
    if criterion in ("ws2", "wf2"):
        v = torch.tensor(generator, device=device)
        ratios = (v[k + 1 :] * pow(generator[k], -1, n) % n for k in range(d))
        return float(plane_score(n, torch.cat(list(ratios)), criterion).sum())
    if criterion == "alias":
        return _aliasing(n, generator, device)

    total = torch.full((), -math.inf, dtype=torch.float64, device=device)
    for index, count in _half(n, device):
        logs = torch.zeros_like(count)
        for entry in generator:
            w = _level(n, index, entry) / n
            logs += w.log_() if criterion == "wp" else w.square_()
        logs = -2 * logs if criterion == "wp" else -POWER / 2 * logs.log_()
        if criterion == "ws":
            total = torch.maximum(total, logs.max())
        else:
            total = torch.logaddexp(total, (logs + count.log()).logsumexp(0))
    if criterion == "wp":
        return math.exp((float(total) - math.log(n - 1)) / d)
    return math.exp((float(total) + (math.log(n / 2) if criterion == "wa" else 0)) / POWER)


def _half(n: int, device: torch.device) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Chunks of i = 1…n/2, and how many terms each stands for: i and n − i are alike."""
    step = chunk_size(device, 1)
    for start in range(1, n // 2 + 1, step):
        index = torch.arange(start, min(start + step, n // 2 + 1), device=device)
        yield index, 2 - (2 * index == n).double()


def _level(n: int, index: torch.Tensor, entry: int) -> torch.Tensor:
    level = index * entry % n
    return torch.minimum(level, n - level).double()


def _aliasing(n: int, generator: Sequence[int], device: torch.device) -> float:
    total = 0.0
    for index, products in _half(n, device):
        for entry in generator:
            products *= poisson_kernel(_level(n, index, entry) / n, n, len(generator))
        total += float(products.sum())
    return total / n


def _discrepancy(
    n: int, generator: Sequence[int], gamma: Sequence[float], device: torch.device
) -> float:
    def interactions(index: torch.Tensor) -> torch.Tensor:
        linear = torch.zeros(len(index), dtype=torch.float64, device=device)
        higher = torch.zeros_like(linear)
        for entry, weight in zip(generator, gamma, strict=True):
            factor = weight * level_bernoulli(n, _level(n, index, entry))
            higher.addcmul_(linear + higher, factor)
            linear += factor
        return higher

    # The one-column terms are the same in every Latin design, 1/(8n²) each. Adding them in
    # closed form removes the cancellation that would leave no digits at large n.
    total = interactions(torch.zeros(1, dtype=torch.int64, device=device)).sum()
    for index, count in _half(n, device):
        total += (interactions(index) * count).sum()
    excess = float(total) / n + sum(gamma) / (8.0 * n * n)
    return discrepancy_root(excess, len(generator) * math.log(4 / 3))
