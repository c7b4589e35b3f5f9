"""From the prior to a target in stages, and then equally weighted draws of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd._device.budget import budget_for
from llhd._device.random import Random
from llhd.calibration.sampling.paths import Path
from llhd.calibration.sampling.population import Population

#: The fewest particles for each coordinate, in each half of the population.
HALF_PER_COORDINATE = 128
#: The correlation that particles may keep over a stage, before the first draw, and between draws.
STAGE_MEMORY = 0.45
FIRST_MEMORY = 0.12
DRAW_MEMORY = 0.45
#: The most steps for each of those, at an effort of 1.
STAGE_STEPS = 48
FIRST_STEPS = 300
DRAW_STEPS = 60
#: A stage goes on while the particles' mean moves by more than this many standard deviations.
DRIFT = 0.2
MOST_STAGES = 400


class Draws(NamedTuple):
    #: ``(rounds, particles, d)``. There are no rounds if the target was not reached.
    scores: Tensor
    #: The logarithm of the target's mass, where that of the prior is 1.
    log_mass: float
    #: ``(d,)``: the effective number of draws, and whether the particles have settled.
    effective: Tensor
    settled: Tensor
    #: The share of the proposals near the target at which the model gave no value.
    failures: float


def particles_for(d: int, effort: float, device: torch.device) -> int:
    half = max(budget_for(device).particles // 2, HALF_PER_COORDINATE * d)
    return 2 * max(64, round(effort * half))


def sample(
    path: Path,
    bounded: list[bool],
    *,
    draws: int,
    effort: float,
    device: torch.device,
    rng: np.random.Generator,
    progress: bool | None,
) -> Draws:
    """``bounded`` tells the coordinates whose prior has two ends."""
    count = particles_for(len(bounded), effort, device)
    population, log_mass = _from_the_prior(path, bounded, count, Random(rng, device))
    rounds = max(2, math.ceil(draws / count))
    steps = lambda most: math.ceil(most * max(1.0, effort))
    with progress_bar("calibrating", 100, progress) as bar:
        for _ in range(MOST_STAGES):
            following = path.advanced(population.scores, population.values)
            if following is None:
                break
            before = path.tilt(population.values)
            path, population.values = following
            log_weights = path.tilt(population.values) - before
            log_mass += float(log_weights.logsumexp(0)) - math.log(len(log_weights))
            population.resample(log_weights, count)
            if path.arrived:
                break
            _settle(population, path, STAGE_MEMORY, steps(STAGE_STEPS))
            bar.update((70 - bar.n) // 8)  # the number of stages is not known beforehand
        if not path.arrived:
            none = population.scores.new_zeros(len(bounded))
            return Draws(population.scores[None][:0], -math.inf, none, none.bool(), 0.0)
        settled = _settle(population, path, FIRST_MEMORY, steps(FIRST_STEPS))
        kept = [population.scores]
        for left in range(rounds - 1, 0, -1):
            bar.update((100 - bar.n) // (left + 1))
            population.mix(path, DRAW_MEMORY, steps(DRAW_STEPS), adapt=False)
            kept.append(population.scores)
    scores = torch.stack(kept)
    settled &= _agree(scores)
    return Draws(scores, log_mass, _effective(scores), settled, population.failures)


def _from_the_prior(
    path: Path, bounded: list[bool], count: int, random: Random
) -> tuple[Population, float]:
    """The draws at which the model gives a value, and the logarithm of their share."""
    scores: list[Tensor] = []
    values: list[Tensor] = []
    while sum(map(len, values)) < count / 2 and len(values) < 50:
        drawn = random.normal(count, len(bounded))
        found = path.evaluate(drawn)
        scores.append(drawn[found.isfinite()])
        values.append(found[found.isfinite()])
    usable = sum(map(len, values))
    if usable < 4 * (len(bounded) + 1):
        raise ValueError(
            f"the model gives usable values at only {usable} of {count * len(values):,} draws "
            "from the prior; look for NaN, or for values below 0 under lognormal noise"
        )
    population = Population(torch.cat(scores), torch.cat(values), bounded, random)
    return population, math.log(usable / (count * len(values)))


def _settle(population: Population, target: Path, memory: float, most: int) -> Tensor:
    """Mix until the particles' mean stops drifting, and return which coordinates have converged."""
    while True:
        mixing = population.mix(target, memory, most)
        most -= mixing.steps
        if most <= 0 or not mixing.drift.max() > DRIFT:
            at_rest = (mixing.memory < 3 * memory) & (mixing.drift <= DRIFT)
            return at_rest[:-1]


def _effective(scores: Tensor) -> Tensor:
    """The effective number of draws, from the variance between the particles' own means."""
    rounds, count, _ = scores.shape
    ratio = scores.flatten(0, 1).var(0) / scores.mean(0).var(0)
    return count * ratio.nan_to_num(0.0).clamp(max=rounds)


def _agree(scores: Tensor) -> Tensor:
    """Whether the two halves have the same means, and the first draws those of the last."""
    halves = scores.unflatten(1, (2, -1)).mean((0, 2))
    gaps = torch.stack([halves[0] - halves[1], scores[0].mean(0) - scores[-1].mean(0)]).abs()
    allowed = max(DRIFT, 9 / scores.shape[1] ** 0.5)
    return gaps.amax(0) <= allowed * scores.flatten(0, 1).std(0)
