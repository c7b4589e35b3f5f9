"""Comparing a fused form with the reference, on made-up windows."""

from __future__ import annotations

from functools import partial
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from llhd._ops import dispatch, stationary
from llhd._ops.families import FAMILIES, code_of
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import PredictionCache, pack

FUSED = [name for name, family in FAMILIES.items() if family.fused]


class _OneOfEachFamily(NamedTuple):
    codes: Tensor
    fusible: bool = True

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        squares = stationary.squared_distances(a, b)
        return torch.stack(list(map(stationary.profile_of, FUSED, squares)))


def agrees(fused: ModuleType, device: torch.device) -> bool:
    """Whether the fused form gives the reference's means, variances and gradients."""
    made_up = partial(dispatch.made_up, device)
    k = len(FUSED)
    queries = made_up(k, 40, 3)
    covariance = _OneOfEachFamily(torch.tensor(list(map(code_of, FUSED)), device=device))
    constant = made_up(k, 4)
    window = torch.arange(40, device=device) // 10
    lower = (made_up(k, 2, 64, 64) / 20 + torch.eye(64, device=device)).tril()
    cache = PredictionCache(
        3 * made_up(k, 2, 3, 64),
        window[::10] // 2,
        made_up(k, 4, 64),
        constant,
        constant,
        constant,
        factor=pack(lower, made_up(k, 2, 64, 3)),
        repairs=made_up(k, 4, 1, 64) / 99,
    )
    for features in (None, queries):
        found, expected = (
            path.evaluate(covariance, cache, queries, window, features)
            for path in (fused, reference)
        )
        for a, b in zip(found, expected, strict=True):
            if b is not None and not torch.allclose(a, b, rtol=1e-12, atol=0):
                return False
    sums = lambda x: reference.evaluate(covariance, cache, x, window, None)[0]
    gradients = fused.with_gradients(covariance, cache, queries, window)[1]
    return torch.allclose(gradients, dispatch.central_differences(sums, queries), 0, atol=1e-6)
