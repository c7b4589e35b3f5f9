"""Candidates for the runs that settle whether an output crosses a limit.

They are draws of the inputs' distribution where the limit lies within the emulator's interval.
That region may have a probability of 10⁻⁶, so it is reached by subset simulation on
U = |mean − limit| / std, the learning function of AK-MCS (Echard, Gayton and Lemaire, 2011).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._device.random import Random
from llhd._statistics.inputs import InputMap
from llhd._statistics.limits import limits_from
from llhd.gp.predictors.fitted import FittedGP

#: A point is undecided where U is under this.
UNDECIDED = 2.0
#: Each level keeps this share of the particles, and moves them so many times.
SURVIVING, MOVES = 0.2, 6
#: The most levels, which reach a probability of 10⁻¹⁴.
LEVELS = 20


def undecided_points(
    fitted: FittedGP, near: Any, inputs: Mapping[str, Any], count: int, rng: np.random.Generator
) -> Tensor:
    """About ``count`` distinct points, in equal shares for the limits in ``near``."""
    space, device = fitted.encoding.space, fitted.y.device
    input_map = InputMap(dict(zip(space.names, space.axes, strict=True)), inputs, device, True)
    at = lambda scores: input_map(torch.special.ndtr(scores).clamp(2.0**-53, 1 - 2.0**-53))
    limits = limits_from(near, fitted.names, "near")
    if not limits:
        raise ValueError(f"near names no output; give a limit, as in {{{fitted.names[0]!r}: 1.5}}")
    random = Random(rng, device)
    found = []
    for output, limit in limits:

        def distance(scores: Tensor, output: int = output, limit: float = limit) -> Tensor:
            mean, std = fitted.predict(at(scores), std=True, noise=False)
            return (mean[output] - limit).abs() / std[output].clamp(min=1e-300)

        found.append(
            at(_subset(distance, random.normal(input_map.d, count // len(limits)), random))
        )
    points = torch.cat(found)
    return points.new_tensor(np.unique(points.cpu().numpy(), axis=0))


def _subset(distance: Callable[[Tensor], Tensor], scores: Tensor, random: Random) -> Tensor:
    """Standard normal ``scores`` ``(d, m)``, moved until their distance is ``UNDECIDED``."""
    values = distance(scores)
    count = len(values)
    step = 0.5
    for _ in range(LEVELS):
        level = max(UNDECIDED, float(values.quantile(SURVIVING)))
        alive = (values <= level).nonzero()[:, 0]
        parents = alive[torch.arange(count, device=alive.device) % len(alive)]
        scores, values = scores[:, parents], values[parents]
        for _ in range(MOVES):
            # This Crank–Nicolson proposal keeps the normal law, so only the level can reject it.
            proposed = math.sqrt(1 - step**2) * scores + step * random.normal(*scores.shape)
            found = distance(proposed)
            accepted = found <= level
            scores, values = proposed.where(accepted, scores), found.where(accepted, values)
            step = min(1.0, step * math.exp(3 * (float(accepted.double().mean()) - 0.35)))
        if level == UNDECIDED:
            break
    return scores
