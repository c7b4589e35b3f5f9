"""The hyperparameters of one output, by Newton steps on its likelihood."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from llhd.gp import linalg
from llhd.gp.hyperparameters import trust_region
from llhd.gp.hyperparameters.composite_likelihood import MAX_NUGGET, MIN_NUGGET
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, Hyperparameters, Likelihood

MAX_STEPS = 40
#: The search ends after two steps that each gain less log likelihood than this per run.
TOLERANCE = 1e-3
LOWEST = -16.0, -5.0, -40.0, 0.1, math.log(MIN_NUGGET), -1.0, -1e4
HIGHEST = 9.0, 5.0, 1.0, 6.0, math.log(MAX_NUGGET), 2.0, 1e4
#: The initial half-widths of the trust region, for each part of the hyperparameters.
REACH = 1.0, 0.7, 2.5, 0.4, 4.0, 0.4


def descend(
    family: str, data: Data, start: Hyperparameters, fixed_nugget: bool = False
) -> Iterator[Candidate]:
    """Yield the start and then each improvement, by Newton steps in a box-shaped trust region."""
    likelihood = Likelihood(family, data, start)
    hyper = start
    lowest = start.filled(*LOWEST)
    highest = start.filled(*HIGHEST)
    reach = start.filled(*REACH, likelihood.blend_width / 2)
    free = start.filled(1, 1, 1, 1, not fixed_nugget, 1, 1) > 0
    blend_prior = np.diag(start.filled(0, 0, 0, 0, 0, 0, likelihood.blend_width**-2)[free])
    here = likelihood(hyper)
    yield Candidate(family, hyper, here.value)
    radius = 1.0
    flat_steps = 0
    for _ in range(MAX_STEPS):
        gradient, curvature = here.derivatives()
        gradient = gradient[free]
        curvature = curvature[free][:, free]
        now = hyper.flat()
        for _ in range(4):
            below = np.maximum(np.minimum(lowest - now, 0), -radius * reach)[free]
            above = np.minimum(np.maximum(highest - now, 0), radius * reach)[free]
            step, expected = trust_region.bounded_step(gradient, curvature, below, above)
            moved = now.copy()
            moved[free] += step
            with contextlib.suppress(linalg.NumericalError):
                there = likelihood(hyper.like(moved))
                if there.value < here.value:
                    break
            radius /= 4
        else:
            return
        gain = here.value - there.value
        hyper = there.hyper
        here = there
        # For the Occam factor, each prior's std is taken as twice the initial trust radius.
        information = trust_region.information(curvature - blend_prior, 2 * reach[free])
        effective_parameters = (information / (1 + information)).sum()
        yield Candidate(
            family, hyper, here.value, effective_parameters, np.log1p(information).sum() / 2
        )
        if gain > expected / 2:
            radius = min(2 * radius, 2.0)
        flat_steps = flat_steps + 1 if gain < TOLERANCE * data.runs else 0
        if flat_steps == 2:
            return


def optimum(
    family: str,
    data: Data,
    start: Hyperparameters,
    steps: int = MAX_STEPS,
    fixed_nugget: bool = False,
) -> Candidate:
    """Where ``descend`` ends, within so many steps."""
    return deque(itertools.islice(descend(family, data, start, fixed_nugget), 1 + steps), 1)[0]
