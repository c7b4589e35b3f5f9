"""The window sum as its callers see it."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from llhd._common.containers import carries_derivatives, is_transformed
from llhd._ops.dispatch import Operation
from llhd._ops.window_sum import reference
from llhd._ops.window_sum.cache import Kernels, PredictionCache

#: Its work is counted in kernel entries. The variance's solves are converted to that unit.
WINDOW_SUM = Operation("llhd._ops.window_sum", small_job=2**23)


def evaluate(
    covariance: Kernels,
    cache: PredictionCache,
    queries: Tensor,
    window: Tensor,
    features: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """k·weights ``(K, q)`` and, given ``features`` ``(K, q, F)``, the explained variance.

    ``queries`` ``(K, q, D)`` are in the covariance's coordinates, from the centres of their
    windows, whose numbers ``window`` ``(q,)`` ascend.
    """
    plain = lambda *own: reference.evaluate(covariance, cache, *own)
    is_tracked = carries_derivatives(queries)
    if not covariance.fusible or is_tracked and features is not None:
        return plain(queries, window, features)
    form = WINDOW_SUM.choose(queries.device, _work(cache, len(window), features is not None))
    if not is_tracked:
        return form.evaluate(covariance, cache, queries, window, features)
    # The transforms of torch.func need rules for every step, which the reference form has.
    if form is reference or is_transformed(queries):
        return plain(queries, window, None)
    fused = partial(form.with_gradients, covariance, cache, window=window)
    return _Sums.apply(queries, fused, lambda own: plain(own, window, None)[0]), None


class _Sums(torch.autograd.Function):
    """Each sum depends on its own query alone, so its gradient is made with it, and is as small."""

    @staticmethod
    def forward(context: Any, queries: Tensor, fused: Any, plain: Any) -> Tensor:
        sums, gradients = fused(queries.detach())
        context.save_for_backward(queries, gradients)
        context.plain = plain
        return sums

    @staticmethod
    def backward(context: Any, cotangents: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        queries, gradients = context.saved_tensors
        if torch.is_grad_enabled():  # a derivative of higher order will follow
            total = context.plain(queries).sum()
            (gradients,) = torch.autograd.grad(total, queries, create_graph=True)
        return cotangents[..., None] * gradients, None, None


def _work(cache: PredictionCache, queries: int, variances: bool) -> float:
    outputs, classes, _, m = cache.points.shape
    whitening = m * m * (queries / 80 + min(classes, queries) / 8)
    return outputs * (queries * m + variances * whitening)
