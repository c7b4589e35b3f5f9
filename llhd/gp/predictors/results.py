"""From the chunks of a prediction to what the user gets."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from llhd._common.checks import check_level
from llhd._device.budget import require_memory
from llhd.gp.data.encoding import Encoding
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.fitted import outputs_last
from llhd.warnings import ExtrapolationWarning, OutOfBoundsWarning, warn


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


def unflattened(results: list[Tensor], leading: Sequence[int] | None) -> list[Tensor]:
    """Give the results back the leading sizes that their queries had."""
    return results if leading is None else [own.unflatten(0, tuple(leading)) for own in results]


def warn_of_outside(count: int, queries: int) -> None:
    if count:
        warn(
            f"{count} of {queries} queries lie outside the plan's bounds; "
            "those predictions are extrapolations, so check the units, or add runs there",
            OutOfBoundsWarning,
        )


@torch.no_grad()
def warn_of_unlike(
    extrapolation: Extrapolation | None,
    encoding: Encoding,
    points: Tensor,
    most: int,
) -> None:
    """Warn of queries outside the runs' region. At most ``most`` are tested, to bound the cost."""
    if extrapolation is None or not extrapolation.has_border or not len(points):
        return
    some = points[:: -(-len(points) // most)].to(extrapolation.anchors.device)
    count = int(extrapolation.outside(encoding(some).clamp(-1e4, 1e4)).sum())
    if count:
        share = (
            f"{count} of {len(points)}"
            if len(some) == len(points)
            else f"about {count * len(points) // len(some):,} of {len(points):,}"
        )
        warn(
            f"{share} queries lie outside the region that the runs fill; accuracy() does not hold "
            "there, so go by their standard deviations, or add runs near them",
            ExtrapolationWarning,
        )


def reach_of(level: float) -> float:
    """The standard deviations to either side of an interval that holds this share."""
    check_level(level)
    return statistics.NormalDist().inv_cdf((1 + level) / 2)
