"""From the chunks of a prediction to what the user gets."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from llhd._memory import require_memory
from llhd.gp.predictors.fitted import outputs_last


def gathered(parts: Iterator[Sequence[Tensor]], queries: int, at_once: bool) -> list[Tensor]:
    """Chunks ``(K, q)`` of each result. Unless ``at_once``, each is put in place as it is made."""
    if at_once:
        joined = (
            own[0] if len(own) == 1 else torch.cat(own, 1) for own in zip(*parts, strict=True)
        )
        return list(map(outputs_last, joined))
    first = next(parts)
    outputs = len(first[0])
    require_memory(
        8 * len(first) * queries * outputs,
        f"a prediction of {outputs:,} outputs at {queries:,} points",
        "predict them in parts",
        first[0].device,
    )
    results = [values.new_empty(queries, outputs) for values in first]
    done = 0
    for part in itertools.chain([first], parts):
        for result, values in zip(results, part, strict=True):
            result[done : done + values.shape[1]] = values.T
        done += part[0].shape[1]
    return [result.squeeze(1) for result in results]


def warn_of_outside(count: int, queries: int, stacklevel: int) -> None:
    if count:
        warnings.warn(
            f"{count} of {queries} queries lie outside the plan's bounds; "
            "those predictions are extrapolations",
            stacklevel=stacklevel,
        )
