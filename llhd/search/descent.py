"""The default search: many coordinate descents side by side, each step rating all neighbours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._device.budget import require_memory
from llhd.search.scorers import PLANE_LIMIT, PLANE_SAMPLE, Scorer, make_scorer
from llhd.search.units import draw, pool_size, whole_copies

MAX_SWEEPS = 12
#: A smaller gain in the log criterion is rounding.
TOLERANCE = 1e-12


def default_effort(n: int, d: int, criterion: str) -> int:
    """Hundreds of descents where they cost microseconds, and one where it costs seconds."""
    budget = 2**21 if criterion == "wd" else 2**22
    return max(1, min(512, budget // (_width(n, d, criterion) * d)))


@torch.inference_mode()
def find_generator(
    n: int,
    weights: Sequence[float],
    criterion: str,
    effort: int | None,
    rng: np.random.Generator,
    device: torch.device = CPU,
    slices: int = 1,
) -> tuple[int, ...]:
    """The best generator from ``effort`` descents, with one entry per weight.

    The first half of the batches start at random, the rest near the best so far. With
    ``slices``, the objective is the product of the criteria of the whole and of one slice.
    """
    d, p = len(weights), pool_size(n)
    if d == 1 or p == 1:
        return (1,) * d
    fixed = whole_copies(n, d)
    free = d - len(fixed)
    if not free:
        return tuple(fixed.tolist())
    width = _width(n, d, criterion)
    _check_memory(n, width, criterion, device)
    effort = effort or default_effort(n, d, criterion)
    sizes = [n] + ([n // slices] if slices > 1 and n // slices > 2 else [])
    # WS is flat almost everywhere, so the descent starts on its smooth approximation WA.
    stages = [
        [make_scorer(size, name, weights, device) for size in sizes]
        for name in (("wa", "ws") if criterion == "ws" else (criterion,))
    ]
    # The batches order the random draws, so their size is the same on every device.
    batch = min(max(16, math.ceil(effort / 4)), max(1, 2**18 // width))
    found, values = np.empty((0, d), dtype=np.int64), np.empty(0)
    for done in range(0, effort, batch):
        count = min(batch, effort - done)
        starts = _random_starts(n, free, count, rng)
        if 2 * done >= effort and free > 2:
            starts = _perturb(found[rng.integers(len(found), size=count), :free], starts, rng)
        v = torch.from_numpy(np.hstack([starts, np.tile(fixed, (count, 1))])).to(device)
        for scorers in stages:
            v, value = _descend(scorers, v, free, rng)
        values = np.concatenate([values, value.cpu().numpy()])
        # Equal values are one lattice with its columns scaled or swapped.
        best = np.unique(values.round(10), return_index=True)[1][:8]
        found, values = np.vstack([found, v.cpu().numpy()])[best], values[best]
    return tuple(found[0].tolist())


def lift_generator(
    n: int,
    generator: Sequence[int],
    factor: int,
    criterion: str,
    weights: Sequence[float],
    rng: np.random.Generator,
    device: torch.device = CPU,
) -> tuple[int, ...]:
    """A good generator for factor·n points that equals ``generator`` mod n."""
    size, d = factor * n, len(generator)
    options = []
    for old in generator:
        lifts = old % n + n * rng.choice(factor, min(factor, 256), replace=False)
        options.append(lifts[np.gcd(lifts, size) == 1][:32])
    if d == 1 or size <= 2:
        return tuple(int(lifts[0]) for lifts in options)
    width = d * d if criterion in ("ws2", "wf2") else size
    _check_memory(size, width, criterion, device)
    scorer = make_scorer(size, criterion, weights, device)
    restarts = max(1, min(64, 2**22 // (width * sum(map(len, options)))))
    starts = np.stack([rng.choice(lifts, restarts) for lifts in options], 1)
    v = torch.from_numpy(starts).to(device)
    state = scorer.start(v)
    value = scorer.value(state)
    for _ in range(MAX_SWEEPS):
        before = value
        for k, lifts in enumerate(options):
            rest = scorer.remove(state, k, v[:, k])
            for lift in lifts.tolist():
                entry = torch.full_like(v[:, k], lift)
                trial = scorer.value(scorer.add(rest, k, entry))
                better = trial < value - TOLERANCE
                v[:, k], value = entry.where(better, v[:, k]), trial.where(better, value)
            state = scorer.add(rest, k, v[:, k])
        if torch.equal(value, before):
            break
    return tuple(v[value.argmin()].tolist())


def _width(n: int, d: int, criterion: str) -> int:
    """Roughly the entries that one step of one descent touches."""
    if criterion not in ("ws2", "wf2"):
        return n
    return d * d + d * (pool_size(n) // 4 + 1 if n <= PLANE_LIMIT else 4 * PLANE_SAMPLE)


def _check_memory(n: int, width: int, criterion: str, device: torch.device) -> None:
    planar = criterion in ("ws2", "wf2")
    remedy = "use fewer inputs" if planar else "use criterion 'ws2' or 'wf2', which hold no table"
    require_memory(120 * width, f"a search under {criterion} at n = {n:,}", remedy, device)


def _random_starts(n: int, d: int, count: int, rng: np.random.Generator) -> np.ndarray:
    members = draw(n, min(pool_size(n), max(256, 4 * d)), rng)
    return rng.permuted(np.tile(members, (count, 1)), axis=1)[:, :d]


def _perturb(parents: np.ndarray, fresh: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replace about a third of the entries, keeping them distinct."""
    d = parents.shape[1]
    chosen = rng.random(parents.shape).argsort(1) < max(2, d // 3)
    unused = np.stack([~np.isin(new, old) for new, old in zip(fresh, parents, strict=True)])
    return np.where(chosen & unused, fresh, parents)


def _descend(
    scorers: list[Scorer], v: Tensor, free: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Improve the first ``free`` columns of each generator until no single change helps."""

    def total(states: list[Tensor]) -> Tensor:
        return reduce(torch.add, (s.value(x) for s, x in zip(scorers, states, strict=True)))

    states = [scorer.start(v) for scorer in scorers]
    value = total(states)
    result, result_value = v.clone(), value.clone()
    active = torch.arange(len(v), device=v.device)
    for _ in range(MAX_SWEEPS):
        before = value
        for k in range(free):
            candidates = scorers[0].candidates(rng)
            rests = [s.remove(x, k, v[:, k]) for s, x in zip(scorers, states, strict=True)]
            offset = _taken(v[:, :free], candidates)
            for scorer, rest in zip(scorers[1:], rests[1:], strict=True):
                offset += scorer.scores(rest, k, candidates, None)
            lowest, at = scorers[0].scores(rests[0], k, candidates, offset).min(1)
            entry = candidates[at]
            # The scores are approximate, so the exact value decides whether a change is kept.
            trials = [s.add(rest, k, entry) for s, rest in zip(scorers, rests, strict=True)]
            trial_value = total(trials)
            better = (trial_value < value - TOLERANCE) & (lowest < math.inf)
            v[:, k], value = entry.where(better, v[:, k]), trial_value.where(better, value)
            states = [
                new.where(better.view(-1, *[1] * (new.ndim - 1)), old)
                for new, old in zip(trials, states, strict=True)
            ]
        result[active], result_value[active] = v, value
        moving = (value < before).nonzero()[:, 0]  # this is the only wait for the device in a sweep
        if not len(moving):
            break
        v, value, active = v[moving], value[moving], active[moving]
        states = [state[moving] for state in states]
    return result, result_value


def _taken(v: Tensor, candidates: Tensor) -> Tensor:
    """Infinity where a candidate is in the generator already, and 0 elsewhere."""
    at = torch.searchsorted(candidates, v.contiguous()).clamp_(max=len(candidates) - 1)
    offset = torch.zeros(len(v), len(candidates), dtype=torch.float64, device=v.device)
    marks = offset.new_zeros(v.shape).masked_fill_(candidates[at] == v, math.inf)
    return offset.scatter_add_(1, at, marks)
