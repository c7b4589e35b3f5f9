"""Choosing a kernel family and an output transform, by searches that are compared step by step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch

from llhd.gp.hyperparameters.newton import descend
from llhd.gp.hyperparameters.profile_likelihood import (
    Candidate,
    Data,
    Evaluation,
    Hyperparameters,
    Likelihood,
    evaluated,
)

#: The families that are tried unless one is named. The first is searched first.
RACERS = ("imq", "rbf", "matern52")
#: After `GRACE` steps, a search is dropped if it trails the best by `PATIENCE` times its recent
#: gain per step.
GRACE = 5
PATIENCE = 12
#: The log likelihood that a fractional Box–Cox power must gain over the powers 1 and 0.
POWER_MARGIN = 3.0
#: A typical error under this share of the spread ends the search, which halves such a fit's time.
PERFECT = 1e-6
#: The highest degree of the additive term, and the most features over all inputs.
MAX_DEGREE = 32
MAX_FEATURES = 400
#: The most learned directions, and the Newton steps in which each must raise the evidence. The last
#: one kept gets as many steps again.
MAX_DIRECTIONS = 3
DIRECTION_STEPS = 5


def additive_degree(runs: int, numeric: int, columns: int) -> int:
    """The additive term's degree: at most runs/(3·inputs), and 0 if that is under 2 or d = 1."""
    degree = min(MAX_DEGREE, MAX_FEATURES // max(1, numeric), runs // (3 * max(1, numeric)))
    return degree if degree >= 2 and numeric and columns > 1 else 0


def first_guess(
    data: Data, nugget: float | None, warped: int = 0, power: bool = False
) -> Hyperparameters:
    """The first guess, with length scales at which a block's runs are well correlated."""
    spread = data.x.std(1, correction=0).mean(0).cpu().numpy()
    rate = 0.6 / math.sqrt(len(spread)) / np.maximum(spread, 1e-3 * spread.max() or 1.0)
    return Hyperparameters(
        log_rate=np.log(rate).clip(max=8.0),
        bend=np.zeros(warped),
        log_amplitude=np.full(warped if data.degree else 0, -4.0),
        decay=np.ones(warped if data.degree else 0),
        log_nugget=np.log([nugget or 1e-4]),
        power=np.ones(int(power)),
    )


def choose(
    data: Data, start: Hyperparameters, family: str | None, fixed_nugget: bool, tilt: bool = False
) -> Candidate:
    """The family, or the fit of ``family``, with the most evidence. ``tilt`` tries directions."""
    search = partial(descend, fixed_nugget=fixed_nugget)
    steps = search(family or RACERS[0], data, start)
    best = next(steps)
    best = _race([itertools.chain([best], steps)], best, data)
    if family is None and not _is_perfect(best, data):
        # Restart from the first guess, so that one family's poor optimum is not inherited.
        again = start._replace(bend=best.hyper.bend, power=best.hyper.power)
        best = _race([search(name, data, again) for name in RACERS[1:]], best, data)
        if best.family == "matern52":
            best = _race([search("matern32", data, best.hyper)], best, data)
    if tilt:
        best = _with_directions(best, data, fixed_nugget)
    return _plain_power(best, data)


def _with_directions(best: Candidate, data: Data, fixed_nugget: bool) -> Candidate:
    """Add linear combinations of the inputs as further coordinates, while the evidence rises."""
    further: Iterator[Candidate] = iter(())
    for _ in range(min(MAX_DIRECTIONS, data.x.shape[-1] - 1)):
        if _is_perfect(best, data):
            break
        here = evaluated(best, data)
        steps = descend(best.family, data, _one_more_direction(here), fixed_nugget)
        to_beat = best.value + best.occam
        found = _earned(steps, to_beat)
        if found is None:
            break
        # Require a gain above its standard error (Vuong's test). Near a peak, a few runs can give
        # it all.
        gains = here.by_run() - evaluated(found, data).by_run()
        if found.value + found.occam + float(gains.std()) * math.sqrt(len(gains)) > to_beat:
            break
        best = found
        further = steps
    return [best, *itertools.islice(further, DIRECTION_STEPS)][-1]


def _earned(steps: Iterator[Candidate], to_beat: float) -> Candidate | None:
    """The candidate after a few steps if it beats ``to_beat``, and None once it cannot."""
    last = next(steps)
    for taken, candidate in enumerate(itertools.islice(steps, DIRECTION_STEPS)):
        pace = last.value - candidate.value
        last = candidate
        if taken and last.value + last.occam - (DIRECTION_STEPS - taken) * pace > to_beat:
            return None
    return last if last.occam and last.value + last.occam < to_beat else None


def _one_more_direction(here: Evaluation) -> Hyperparameters:
    """Add the direction along which a shorter length scale raises the likelihood fastest."""
    hyper = here.hyper
    rate = hyper.total_rate
    gradient = here.by_metric().cpu()
    scaled = gradient * torch.from_numpy(np.outer(rate, rate))
    steepest = torch.linalg.eigh(scaled.nan_to_num(0.0)).eigenvectors[:, 0].numpy()
    return hyper._replace(directions=np.c_[hyper.blends, 2 * rate * steepest].ravel())


def _is_perfect(candidate: Candidate, data: Data) -> bool:
    """Whether the typical one-step-ahead error, exp(value/runs), is under ``PERFECT`` of the
    spread.
    """
    if data.repeats is not None or not data.y.std() > 0:
        return False
    return candidate.value / data.runs < math.log(PERFECT * float(data.y.std()))


def _race(searches: Sequence[Iterator[Candidate]], leader: Candidate, data: Data) -> Candidate:
    """Step the searches in turn, and drop those that cannot catch up."""
    running = {search: [next(search)] for search in searches}
    while running:
        for search, trail in list(running.items()):
            candidate = next(search, None)
            if candidate is not None:
                trail.append(candidate)
                leader = candidate if candidate.value < leader.value else leader
                if _is_perfect(leader, data):
                    return leader
            pace = max(-np.diff([step.value for step in trail[-3:]]), default=0)
            lag = trail[-1].value - leader.value
            if candidate is None or (len(trail) > GRACE and lag > PATIENCE * pace):
                del running[search]
    return leader


def _plain_power(best: Candidate, data: Data) -> Candidate:
    """No transform, or else the logarithm, unless the evidence clearly favours another power."""
    if not len(best.hyper.power):
        return best
    likelihood = Likelihood(best.family, data, best.hyper)
    least = likelihood(best.hyper).value
    for power in (1.0, 0.0):
        hyper = best.hyper._replace(power=np.array([power]))
        loss = likelihood(hyper).value - least
        if loss < POWER_MARGIN:
            return best._replace(hyper=hyper, value=best.value + loss)
    return best
