"""``propagate``: check the question, stream the points through the model, and answer."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import Device, as_count, is_finite_number
from llhd._common.progress import progress_bar
from llhd._device.budget import chunk_size
from llhd._device.workers import Workers, process_group
from llhd._statistics.inputs import InputMap
from llhd._statistics.limits import limits_from
from llhd._statistics.surrogate import Surrogate
from llhd.calibration.problem.functions import of_inputs
from llhd.calibration.problem.statement import laws_by_name, own_surrogate
from llhd.propagation.figures import Output, Z
from llhd.propagation.points import GROUPS, ShiftedLattices
from llhd.propagation.results import Propagation
from llhd.propagation.tally import Kept, Limit, Tally
from llhd.warnings import AccuracyWarning, ExtrapolationWarning, warn

#: The fewest and the most points. Counts are exact up to the second.
LEAST, MOST = 256, 10**15
#: From this many points, freezing pays for the smallest emulator too.
MANY = 2 * 10**6
#: Extrapolation is harmless while it is under this share of the least probability asked for, and
#: under ``RARE`` in all.
HARMLESS_SHARE, RARE = 0.1, 1e-3


@torch.no_grad()
def propagate(
    model: Any,
    n: int = 10**6,
    *,
    inputs: Mapping[str, Any] | None = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    above: Mapping[str, float] | float | None = None,
    below: Mapping[str, float] | float | None = None,
    seed: int = 0,
    device: Device = None,
    distributed: bool = True,
    progress: bool | None = None,
) -> Propagation:
    """Find the distribution of a model's outputs from those of its inputs, in bounded memory.

    Args:
        model: an emulator, frozen or not, a solved PINN, or a batched function, as ``calibrate``
            takes. An emulator is frozen first where that saves time.
        n: the most points. A probability p needs about 100/p.
        inputs: by name, a distribution of SciPy or torch, any kind of input of a ``Space``, or one
            value. They are independent. An input that is left out follows the model's space.
        quantiles: the levels at which every output's quantiles are wanted.
        above: by output, a limit whose probability of being exceeded is wanted. For a single
            output a number will do.
        below: the same for falling short of a limit.
        seed: fixes the points.
        device: where a function's points are made. Any other model works where it is.
        distributed: under ``torchrun``, share the points among the workers, which must all make
            this call. Each gets the whole answer.
        progress: show a bar. By default, only on a terminal.

    Returns:
        A ``Propagation``. For a noisy simulator its figures are those of the mean response.

    Raises:
        ValueError: if a name is unknown, or the model is not finite at some point.

    Warns:
        UserWarning: if the inputs leave the region of the runs, or the model's error is in doubt.

    >>> import llhd
    >>> found = llhd.propagate(lambda a, b: a + b, 10**4, inputs={"a": (0, 1), "b": 2}, above=2.9)
    >>> round(found.mean["y"].value, 3), round(found.above["y"].value, 2)
    (2.5, 0.1)
    """
    n, seed = as_count(n, "n", LEAST), as_count(seed, "seed", 0)
    if n > MOST:
        raise ValueError(f"n must be at most {MOST:.0e}, not {n:.3g}")
    levels = _levels(quantiles)
    own = own_surrogate(model, device)
    laws = laws_by_name(inputs, own, "inputs")
    surrogate = own or of_inputs(model, laws, device)
    names = surrogate.outputs
    input_map = InputMap(surrogate.inputs, laws, surrogate.device)
    limits = [Limit(*own, True) for own in limits_from(above, names, "above")]
    limits += [Limit(*own, False) for own in limits_from(below, names, "below")]
    lattices = ShiftedLattices(n, input_map.d, seed, surrogate.device)
    workers = process_group() if distributed else Workers()
    if len(set(workers.gathered(repr((n, seed, limits, names))))) > 1:
        raise ValueError(
            "the workers ask different questions; give all the same arguments, or distributed=False"
        )
    tally = _stream(surrogate, input_map, lattices, limits, workers, progress)
    kept, weights = tally.sample()
    _require_finite(surrogate, kept)
    outputs = list(_outputs(surrogate, tally, kept, weights))
    by_name = dict(zip(names, outputs, strict=True))
    sides: dict[bool, dict[str, Any]] = {True: {}, False: {}}
    for (k, limit, is_upper), crossings in zip(limits, tally.crossings.cpu().numpy(), strict=True):
        sides[is_upper][names[k]] = outputs[k].probability(limit, is_upper, crossings)
    shares = [*levels, *(found.value for side in sides.values() for found in side.values())]
    return Propagation(
        len(lattices),
        {name: output.mean() for name, output in by_name.items()},
        {name: output.std() for name, output in by_name.items()},
        {name: {p: output.quantile(p) for p in levels} for name, output in by_name.items()},
        sides[True],
        sides[False],
        {
            side: {names[own.output]: own.value for own in limits if own.is_upper == is_upper}
            for side, is_upper in (("above", True), ("below", False))
        },
        {
            name: outputs[k].histogram([own.value for own in limits if own.output == k])
            for k, name in enumerate(names)
        },
        _judge(surrogate, kept, weights, min((min(p, 1 - p) for p in shares), default=1.0)),
    )


def _levels(quantiles: Any) -> list[float]:
    levels = np.atleast_1d(quantiles).tolist()
    if not all(is_finite_number(level) and 0 < level < 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, as 0.99 does, not {quantiles!r}")
    return levels


def _step(surrogate: Surrogate) -> int:
    entries = len(surrogate.inputs) + 4 * len(surrogate.outputs)
    return max(64, chunk_size(surrogate.device, entries, 2**19))


def _stream(
    surrogate: Surrogate,
    input_map: InputMap,
    lattices: ShiftedLattices,
    limits: Sequence[Limit],
    workers: Workers,
    progress: bool | None,
) -> Tally:
    points = input_map(lattices.pilot)
    surrogate.check_settings(points)
    outputs = torch.arange(len(surrogate.outputs), device=surrogate.device)
    # The intervals come from the model itself, so freezing's error is counted and never harmful.
    bearable = points.new_full((len(outputs),), math.inf if len(lattices) > MANY else 0.0)
    fast = surrogate.for_many(len(lattices), outputs, bearable)
    tally = Tally(points, fast.response(points), limits)
    _require_finite(surrogate, tally.pilot)
    step = _step(surrogate)
    with progress_bar("propagating", len(lattices), False if workers.rank else progress) as bar:
        for stage in lattices.stages():
            tally.begin_stage(len(stage) * lattices.size, workers)
            for number, chunk in enumerate(lattices.chunks(stage, step)):
                if number % workers.size == workers.rank:
                    points = input_map(lattices.cube(chunk))
                    tally.add(points, fast.response(points), chunk.shifts)
                bar.update(len(chunk.shifts) * len(chunk.rows))
    tally.merge(workers)
    return tally


def _require_finite(surrogate: Surrogate, kept: Kept) -> None:
    """A value that is not finite is always kept."""
    bad = (~kept.value.isfinite()).nonzero()[:1, 0]
    if len(bad):
        point = kept.points[kept.row[bad]]
        surrogate.check_settings(point)
        pairs = zip(surrogate.inputs, point[0].tolist(), strict=True)
        raise ValueError(
            f"{surrogate.outputs[int(kept.output[bad])]} is not finite at "
            f"{', '.join(f'{name} = {value:.6g}' for name, value in pairs)}; narrow the inputs' "
            "distributions, or mend the model"
        )


def _outputs(surrogate: Surrogate, tally: Tally, kept: Kept, weights: Tensor) -> Iterator[Output]:
    ends = kept.value.repeat(2, 1)
    if surrogate.error_spread:
        # The size of the model's error is itself uncertain. This is the RMS of that factor.
        reach = Z * math.exp(surrogate.error_spread**2)
        step = _step(surrogate)
        for start in range(0, len(kept.points), step):
            own = ((kept.row >= start) & (kept.row < start + step)).nonzero()[:, 0]
            found = surrogate.bounds(kept.points[start : start + step], reach)
            ends[:, own] = found[:, kept.output[own], kept.row[own] - start]
    order = kept.value.argsort(stable=True)
    order = order[kept.output[order].argsort(stable=True)]
    sizes = kept.output.bincount().cumsum(0)[:-1].tolist()
    table = torch.stack([kept.value, weights, *ends])[:, order].cpu().numpy()
    bins = tally.bins
    sums = tally.moments.cpu().numpy()
    scalings = torch.cat([bins.origin, bins.scale], 1).tolist()
    for k, sample in enumerate(np.split(table, sizes, axis=1)):
        origin, scale = scalings[k]
        numbers = tally.counts[k].nonzero()[:, 0]
        counts = tally.counts[k, numbers].cpu().numpy()
        edges = origin + scale * bins.lower_edges(numbers.cpu().numpy() + np.array([[0], [1]]))
        moments = sums[:, k] * [[scale], [scale**2]] * (GROUPS / counts.sum())
        systematic = math.sqrt(max(0.0, 1 - surrogate.noise_share))
        yield Output(moments, origin, edges, counts, sample[0], sample[1], sample[2:], systematic)


def _judge(surrogate: Surrogate, kept: Kept, weights: Tensor, rarest: float) -> float:
    """Warn of what the intervals cannot count, and give the share of extrapolated points."""
    if surrogate.caveat:
        warn(surrogate.caveat, AccuracyWarning)
    is_outside = torch.cat([surrogate.outside(part) for part in kept.points.split(4096)])
    # Each output's sample gives an estimate, which is sharp in that output's tails.
    by_output = kept.output.cpu().bincount((weights * is_outside[kept.row]).cpu())
    share = min(1.0, float(by_output.mean()))
    if share > min(RARE, HARMLESS_SHARE * rarest):
        warn(
            f"the inputs leave the region of the runs with a probability of {share:.2g}, and the "
            "model extrapolates there; narrow their distributions, or add runs",
            ExtrapolationWarning,
        )
    return share
