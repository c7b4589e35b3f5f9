"""Choosing a kernel family and an output transform: searches that race on the evidence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from llhd.gp.hyperparameters.profile_likelihood import Data, Hyper, Likelihood, Trial, descend

#: The families that compete unless one is named. The first leads.
RACERS = ("imq", "rbf", "matern52")
#: A search is dropped once it has taken this many steps and lags by this many of its last gains.
GRACE, PATIENCE = 5, 12
#: Of two starting powers, the one that is ahead after this many steps goes on.
HEAD_START = 5
#: The log likelihood that a power must gain over the nearest plain one.
POWER_MARGIN = 3.0
#: Up to this many runs, a kernel without warps or an additive term competes too.
FEW_RUNS = 300
#: With a typical error under this share of the spread, the search is over.
PERFECT = 1e-6
#: With one under this share, Matérn kernels have no chance, and the RBF kernel gets a second.
SMOOTH = 1e-4
#: The highest degree of the additive term, and the most features over all inputs.
MAX_DEGREE, MAX_FEATURES = 32, 400


def additive_degree(runs: int, numeric: int, columns: int) -> int:
    """As high as the runs can tell apart; 0 where they are too few, or one input needs none."""
    degree = min(MAX_DEGREE, MAX_FEATURES // max(1, numeric), runs // (3 * max(1, numeric)))
    return degree if degree >= 2 and numeric and columns > 1 else 0


def first_guess(data: Data, nugget: float | None, warped: int = 0, power: bool = False) -> Hyper:
    """Scales at which the runs of a block are well correlated."""
    spread = data.x.std(1, correction=0).mean(0).cpu().numpy()
    rate = 0.6 / math.sqrt(len(spread)) / np.maximum(spread, 1e-3 * spread.max() or 1.0)
    return Hyper(
        log_rate=np.log(rate).clip(max=8.0),
        bend=np.zeros(warped),
        log_amplitude=np.full(warped if data.degree else 0, -4.0),
        decay=np.ones(warped if data.degree else 0),
        log_nugget=np.log([nugget or 1e-4]),
        power=np.ones(int(power)),
    )


def choose(data: Data, start: Hyper, family: str | None, fixed_nugget: bool) -> Trial:
    """The family, or the fit of ``family``, with the most evidence."""
    best = _choose_family(data, start, family, partial(descend, fixed_nugget=fixed_nugget))
    if len(start.bend) and data.runs <= FEW_RUNS:
        # Warps and an additive term can fit a few runs of anything, so they must earn their place.
        start = start._replace(log_amplitude=np.full_like(start.log_amplitude, -40.0))
        search = partial(descend, fixed_nugget=fixed_nugget, plain=True)
        plain = _choose_family(data, start, family, search)
        best = min(plain, best, key=lambda trial: trial.value + trial.occam)
    return _plain_power(best, data)


def _choose_family(
    data: Data, start: Hyper, family: str | None, search: Callable[..., Iterator[Trial]]
) -> Trial:
    starts = [start]
    if len(start.power) and float(data.y.max() - data.y.min()) > math.log(100):
        starts.append(start._replace(power=np.zeros(1)))
    searches = [search(family or RACERS[0], data, hyper) for hyper in starts]
    ahead = [list(itertools.islice(steps, HEAD_START))[-1] for steps in searches]
    first = int(np.argmin([trial.value for trial in ahead]))
    best = _race([itertools.chain([ahead[first]], searches[first])], ahead[first], data)
    if family is None and not _is_perfect(best, data):
        # Fresh scales, so that one family's poor optimum is not handed on.
        again = start._replace(bend=best.hyper.bend, power=best.hyper.power)
        rivals = [search(name, data, again) for name in RACERS[1:]]
        if _typical_error(best, data) < SMOOTH:  # a fresh search would take too long to get there
            sharper = best.hyper._replace(log_rate=best.hyper.log_rate + 0.5)
            rivals[1:] = [search("rbf", data, sharper)]
        best = _race(rivals, best, data)
        if best.family == "matern52":
            best = _race([search("matern32", data, best.hyper)], best, data)
    return best


def _typical_error(trial: Trial, data: Data) -> float:
    """As a share of the spread. The value per run is its logarithm, given the runs before it."""
    if data.repeats is not None or not data.y.std() > 0:
        return 1.0
    return math.exp(min(trial.value / data.runs, 700)) / float(data.y.std())


def _is_perfect(trial: Trial, data: Data) -> bool:
    return _typical_error(trial, data) < PERFECT


def _race(searches: Sequence[Iterator[Trial]], leader: Trial, data: Data) -> Trial:
    """Step the searches in turn, and drop those that cannot catch up."""
    running = {search: [next(search)] for search in searches}
    while running:
        for search, trail in list(running.items()):
            trial = next(search, None)
            if trial is not None:
                trail.append(trial)
                leader = min(leader, trial, key=_value)
                if _is_perfect(leader, data):
                    return leader
            pace = max(-np.diff([step.value for step in trail[-3:]]), default=0)
            lag = trail[-1].value - leader.value
            if trial is None or (len(trail) > GRACE and lag > PATIENCE * pace):
                del running[search]
    return leader


def _value(trial: Trial) -> float:
    return trial.value


def _plain_power(best: Trial, data: Data) -> Trial:
    """No transform, or else the logarithm, unless the evidence clearly favours another power."""
    likelihood = Likelihood(best.family, data, best.hyper)
    for power in (1.0, 0.0) if len(best.hyper.power) else ():
        hyper = best.hyper._replace(power=np.array([power]))
        value = likelihood(hyper).value
        if value < best.value + POWER_MARGIN:
            return best._replace(hyper=hyper, value=value)
    return best
