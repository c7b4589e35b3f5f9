"""Evaluation: a function of solved windows and queries."""

from __future__ import annotations

from torch import Tensor

from llhd.gp import tensor_path
from llhd.gp.covariance import Covariance
from llhd.gp.solved import Solved


def evaluate(
    covariance: Covariance, solved: Solved, queries: Tensor, window: Tensor, features: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """k·weights ``(K, q)`` and, given ``features`` ``(K, q, F)``, the explained variance.

    ``queries`` ``(K, q, D)`` are in the covariance's coordinates, from the centres of their
    windows, whose numbers ``window`` ``(q,)`` ascend.
    """
    return tensor_path.evaluate(covariance, solved, queries, window, features)
