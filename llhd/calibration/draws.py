"""The new runs that are picked among the draws of the parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import as_count, as_rng
from llhd._common.containers import on_host
from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.problem.measurements import by_name

#: The most candidates for new runs, unless more runs are asked for.
CANDIDATES = 2000


def suggest(forward: ForwardModel, parameters: Tensor, n: int, seed: int) -> Any:
    """Each candidate is one draw, at one of the settings that were measured."""
    n = as_count(n, "n")
    rng = as_rng(as_count(seed, "seed", 0))
    surrogate = forward.surrogate
    rows = rng.permutation(len(parameters))[: max(CANDIDATES, 4 * n)]
    settings = rng.integers(len(forward.settings), size=len(rows))
    distinct = np.unique(forward.paired(parameters[rows], settings).cpu().numpy(), axis=0)
    points = parameters.new_tensor(rng.permutation(distinct))
    if len(points) < n:
        raise ValueError(f"only {len(points)} distinct settings are plausible; ask for fewer runs")
    picks = surrogate.most_useful(points, n, seed)
    columns = by_name(points[_far_apart(points, n) if picks is None else picks], surrogate.inputs)
    if all(isinstance(column, Tensor) for column in columns.values()):
        return torch.stack(list(columns.values()), 1)
    return {name: on_host(x) for name, x in columns.items()}


def _far_apart(points: Tensor, n: int) -> list[int]:
    """Farthest-point sampling in the points' ranks, so that neither units nor tails matter."""
    ranks = points.argsort(0).argsort(0).double() * (points.std(0) > 0)
    picks = [int((ranks - ranks.mean(0)).norm(dim=1).argmin())]
    gaps = torch.full_like(ranks[:, 0], torch.inf)
    for _ in range(n - 1):
        gaps = gaps.minimum((ranks - ranks[picks[-1]]).norm(dim=1))
        picks.append(int(gaps.argmax()))
    return picks
