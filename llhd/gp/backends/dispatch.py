"""Evaluation: one function of solved windows and queries, and the choice of its back end."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType

import torch
from torch import Tensor

from llhd._fused import load_kernels, trusted_kernels
from llhd.gp.backends import reference
from llhd.gp.backends.cache import PredictionCache, pack
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.kernels.families import FAMILIES
from llhd.gp.kernels.stationary import carries_derivatives

#: A job of fewer kernel entries, or their worth in other work, does not pay for loading a compiler.
SMALL_JOB = 2**23
_plain: ContextVar[bool] = ContextVar("plain", default=False)


def evaluate(
    covariance: Covariance,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """k·weights ``(K, q)`` and, given ``features`` ``(K, q, F)``, the explained variance.

    ``queries`` ``(K, q, D)`` are in the covariance's coordinates, from the centres of their
    windows, whose numbers ``window`` ``(q,)`` ascend. The back end depends on the job alone, never
    on what ran before, so that the same call always gives the same digits.
    """
    job = covariance, cache, queries, window, features
    fusible = covariance.fusible and not carries_derivatives(queries) and not _plain.get()
    if fusible and _work(cache, len(window), features is not None) >= SMALL_JOB:
        if queries.device.type == "cpu":
            return (load_kernels("llhd.gp.backends.numba_cpu") or reference).evaluate(*job)
        if queries.device.type == "cuda" and torch.cuda.is_available():
            return checked_gpu_path(queries.device).evaluate(*job)
    return reference.evaluate(*job)


@contextlib.contextmanager
def without_compilers(active: bool = True) -> Iterator[None]:
    """For the few predictions inside a fit of modest size."""
    token = _plain.set(active)
    try:
        yield
    finally:
        _plain.reset(token)


def _work(cache: PredictionCache, queries: int, variances: bool) -> float:
    outputs, classes, _, m = cache.points.shape
    whitening = m * m * (queries / 80 + min(classes, queries) / 8)
    return outputs * (queries * m + variances * whitening)


def checked_gpu_path(device: torch.device) -> ModuleType:
    return trusted_kernels("llhd.gp.backends.triton_gpu", device, agrees) or reference


def agrees(fused: ModuleType, device: torch.device) -> bool:
    """On made-up windows, with every family, for means and for variances."""

    def made_up(*shape: int) -> Tensor:
        count = torch.Size(shape).numel()
        roots = torch.arange(2, count + 2, dtype=torch.float64, device=device).sqrt()
        return (77 * roots).frac().view(shape)

    families = [name for name, family in FAMILIES.items() if family.fused]
    k = len(families)
    queries = made_up(k, 40, 3)
    covariance = Covariance(families, made_up(k, 3), made_up(k))
    level = made_up(k, 4)
    window = torch.arange(40, device=device) // 10
    lower = (made_up(k, 2, 64, 64) / 20 + torch.eye(64, device=device)).tril()
    cache = PredictionCache(
        3 * made_up(k, 2, 3, 64), window[::10] // 2, made_up(k, 4, 64), *[level] * 3
    )
    cache.factor = pack(lower, made_up(k, 2, 64, 3))
    cache.repairs = made_up(k, 4, 1, 64) / 99
    for features in (None, queries):
        found, expected = (
            path.evaluate(covariance, cache, queries, window, features)
            for path in (fused, reference)
        )
        for a, b in zip(found, expected, strict=True):
            if b is not None and not torch.allclose(a, b, rtol=1e-12, atol=0):
                return False
    return True
