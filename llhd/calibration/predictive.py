"""What the model gives at a posterior's draws, with its own error and perhaps with noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.record import Record

#: The draws that a prediction is made from, and the most numbers that it holds at once.
DRAWS = 2000
ENTRIES = 2**23


def outcomes(record: Record, forward: ForwardModel, noise: Tensor | None) -> Tensor:
    """``(draws, rows, K)``. ``noise`` has the stds, in a shape that broadcasts to that."""
    parameters = _some(record)[:, : len(record.parameters)]
    means, errors = zip(*map(forward.by_row, forward.chunks(parameters)), strict=True)
    values = torch.cat(means)
    if not values.isfinite().all():
        raise ValueError("the model gives no value at some of these settings; leave them out")
    error = None if errors[0] is None else torch.cat(errors)
    # Use the same normal numbers at every setting, so that a curve comes out smooth.
    normals = values.new_tensor(_stratified_normals(len(values)))[..., None, None]
    if error is not None:
        values = values + error * normals[0]
    if noise is None:
        return values
    if record.noise.lognormal:
        return values * (noise * normals[1]).exp()
    return values + noise * normals[1]


def _some(record: Record) -> Tensor:
    return record.values[:: max(1, len(record.values) // DRAWS)]


def _stratified_normals(n: int) -> np.ndarray:
    from scipy.special import ndtri

    rng = np.random.default_rng(0)
    return ndtri((np.stack([rng.permutation(n), rng.permutation(n)]) + 0.5) / n)


def noise_by_output(record: Record, by_row: bool) -> Tensor:
    """``(draws or 1, rows or 1, K)``. A new row gets the root mean square of its output's."""
    found = record.measurements
    stds = record.noise.stds(_some(record)[:, len(record.parameters) :])
    totals = stds.new_zeros(len(stds), len(record.outputs)).index_add_(1, found.output, stds**2)
    counts = torch.bincount(found.output, minlength=len(record.outputs))
    usual = (totals / counts.clamp(min=1)).sqrt()[:, None]
    if not by_row:
        return usual
    table = usual.repeat(1, len(found.settings), 1)
    table[:, found.row, found.output] = stds
    return table


def in_parts(
    record: Record,
    forward: ForwardModel,
    settings: Tensor | None,
    noise: bool,
    reduce: Callable[[Tensor], Tensor],
) -> Tensor:
    """Apply ``reduce`` to the outcomes, in chunks of ``settings``.

    None means the data's settings.
    """
    stds = noise_by_output(record, settings is None) if noise else None
    if settings is None:
        return reduce(outcomes(record, forward, stds))

    def parts() -> Iterator[Tensor]:
        for part in settings.split(max(1, ENTRIES // (DRAWS * len(record.outputs)))):
            own = ForwardModel(forward.surrogate, record.measurements.controlled, part)
            own.surrogate.check_settings(own.points(record.values[:1, : len(record.parameters)])[0])
            yield reduce(outcomes(record, own, stds))

    return torch.cat(list(parts()), 1)


def quantiles(values: Tensor, shares: list[float]) -> Tensor:
    """Quantiles along the first axis. torch.quantile refuses large tensors."""
    return values.sort(0).values[
        [min(len(values) - 1, int(share * len(values))) for share in shares]
    ]
