"""Choosing a kernel family and an output transform, by searches that are compared step by step."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np
import torch

from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.evaluation import Evaluation, evaluate, evaluated
from llhd.gp.hyperparameters.newton import Descent
from llhd.gp.hyperparameters.profile_likelihood import Candidate, Data, Hyperparameters, Likelihood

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
    spread = data.x.std(1, correction=0).mean(0).numpy()
    rate = 0.6 / math.sqrt(len(spread)) / np.maximum(spread, 1e-3 * spread.max() or 1.0)
    return Hyperparameters(
        log_rate=np.log(rate).clip(max=8.0),
        bend=np.zeros(warped),
        log_amplitude=np.full(warped if data.degree else 0, -4.0),
        decay=np.ones(warped if data.degree else 0),
        log_nugget=np.log([nugget or 1e-4]),
        power=np.ones(int(power)),
    )


async def choose(
    data: Data, start: Hyperparameters, family: str | None, fixed_nugget: bool, tilt: bool = False
) -> Candidate:
    """The family, or the fit of ``family``, with the most evidence. ``tilt`` tries directions."""
    search = partial(Descent, fixed_nugget=fixed_nugget)
    best = await _race([search(family or RACERS[0], data, start)], None, data)
    if family is None and not _is_perfect(best, data):
        # Restart from the first guess, so that one family's poor optimum is not inherited.
        again = start._replace(bend=best.hyper.bend, power=best.hyper.power)
        best = await _race([search(name, data, again) for name in RACERS[1:]], best, data)
        if best.family == "matern52":
            best = await _race([search("matern32", data, best.hyper)], best, data)
    if tilt:
        best = await _with_directions(best, data, fixed_nugget)
    return await _plain_power(best, data)


async def _with_directions(best: Candidate, data: Data, fixed_nugget: bool) -> Candidate:
    """Add linear combinations of the inputs as further coordinates, while the evidence rises."""
    kept = here = None
    for _ in range(min(MAX_DIRECTIONS, data.x.shape[-1] - 1)):
        if _is_perfect(best, data):
            break
        if here is None or here.by_metric is None:
            here = await evaluated(best, data, math.inf)
        start = _one_more_direction(here)
        descent = Descent(best.family, data, start, fixed_nugget, 2 * DIRECTION_STEPS)
        to_beat = best.value + best.occam
        if not await _earns(descent, to_beat):
            break
        # Require a gain above its standard error (Vuong's test). Near a peak, a few runs can give
        # it all.
        found, gains = descent.best, here.by_run - descent.here.by_run
        if found.value + found.occam + gains.std(ddof=1) * math.sqrt(len(gains)) > to_beat:
            break
        best, here, kept = found, descent.here, descent
    return best if kept is None else await kept.to_the_end()


async def _earns(descent: Descent, to_beat: float) -> bool:
    """Whether a few steps beat ``to_beat``. They stop once their pace cannot."""
    for taken in range(DIRECTION_STEPS):
        if not await descent.step():
            break
        last, pace = descent.best, descent.values[-2] - descent.values[-1]
        if taken and last.value + last.occam - (DIRECTION_STEPS - taken) * pace > to_beat:
            return False
    return bool(descent.best.occam) and descent.best.value + descent.best.occam < to_beat


def _one_more_direction(here: Evaluation) -> Hyperparameters:
    """Add the direction along which a shorter length scale raises the likelihood fastest."""
    hyper = here.hyper
    rate = hyper.total_rate
    scaled = torch.from_numpy(here.by_metric * np.outer(rate, rate))
    steepest = torch.linalg.eigh(scaled.nan_to_num(0.0)).eigenvectors[:, 0].numpy()
    return hyper._replace(directions=np.c_[hyper.blends, 2 * rate * steepest].ravel())


def _is_perfect(candidate: Candidate, data: Data) -> bool:
    """Whether the typical one-step-ahead error, exp(value/runs), is under ``PERFECT`` of the
    spread.
    """
    if data.repeats is not None or not (spread := float(data.y.std())) > 0:
        return False
    return candidate.value / data.runs < math.log(PERFECT * spread)


async def _race(running: list[Descent], leader: Candidate | None, data: Data) -> Candidate:
    """Step the searches side by side, and drop those that cannot catch up."""
    while True:
        moved = await together(descent.step() for descent in running)
        rivals = [descent.best for descent in running]
        leader = min([leader, *rivals] if leader else rivals, key=lambda own: own.value)
        running = [
            descent
            for descent in itertools.compress(running, moved)
            if len(descent.values) <= GRACE
            or descent.best.value - leader.value <= PATIENCE * descent.pace
        ]
        if not running or _is_perfect(leader, data):
            return leader


async def _plain_power(best: Candidate, data: Data) -> Candidate:
    """No transform, or else the logarithm, unless the evidence clearly favours another power."""
    if not len(best.hyper.power):
        return best
    likelihood = Likelihood(best.family, data, best.hyper)
    plain = [best.hyper._replace(power=np.array([power])) for power in (1.0, 0.0)]
    least, *others = await together(evaluate(likelihood, own) for own in (best.hyper, *plain))
    for found in others:
        if (loss := found.value - least.value) < POWER_MARGIN:
            return best._replace(hyper=found.hyper, value=best.value + loss)
    return best
