"""The window sum as its callers see it."""

from __future__ import annotations

from torch import Tensor

from llhd._common.containers import carries_derivatives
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
    form = reference
    if covariance.fusible and not carries_derivatives(queries):
        form = WINDOW_SUM.choose(queries.device, _work(cache, len(window), features is not None))
    return form.evaluate(covariance, cache, queries, window, features)


def _work(cache: PredictionCache, queries: int, variances: bool) -> float:
    outputs, classes, _, m = cache.points.shape
    whitening = m * m * (queries / 80 + min(classes, queries) / 8)
    return outputs * (queries * m + variances * whitening)
