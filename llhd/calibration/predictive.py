"""What the model gives at a posterior's draws, with its own error and perhaps with noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.record import Record

#: The draws that a prediction is made from, and the most numbers that it holds at once.
DRAWS = 2000
ENTRIES = 2**22


def outcomes(record: Record, forward: ForwardModel, noise: Tensor | None, rows: slice) -> Tensor:
    """``(draws, rows, K)``. ``noise`` has the stds, in a shape that broadcasts to that.

    ``rows`` are those of the data that are meant, for a function that returns them all.
    """
    parameters = _some(record)[:, : len(record.parameters)]
    means, errors = zip(*map(forward.by_row, forward.chunks(parameters)), strict=True)
    values = torch.cat(
        [own[:, rows] if own.shape[1] > len(forward.place) else own for own in means]
    )
    if not values.isfinite().all():
        raise ValueError("the model gives no value at some of these settings; leave them out")
    return _drawn(record, values, errors, noise)


def _drawn(record: Record, values: Tensor, errors: Sequence[Any], noise: Tensor | None) -> Tensor:
    """The ``values`` with a draw of the model's error, whose stds come in chunks, and of noise."""
    # Use the same normal numbers at every setting, so that a curve comes out smooth.
    normals = values.new_tensor(_stratified_normals(len(values)))
    normals = normals.view(2, -1, *[1] * (values.ndim - 1))
    if errors[0] is not None:
        values = values + torch.cat(list(errors)) * normals[0]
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


def noise_by_output(record: Record, rows: slice | None) -> Tensor:
    """``(draws or 1, rows or 1, K)``. A new row gets the root mean square of its output's."""
    found, noise = record.measurements, record.noise
    inferred = _some(record)[:, len(record.parameters) :]
    outputs = len(record.outputs)
    # An output has either given stds or one inferred size.
    squares = noise.given.new_zeros(outputs).index_add_(0, found.output, noise.given**2)
    given = (squares / torch.bincount(found.output, minlength=outputs).clamp(min=1)).sqrt()
    group = noise.group.new_full((outputs,), -1).index_put_((found.output,), noise.group)
    usual = noise._replace(given=given, group=group).stds(inferred)[:, None]
    if rows is None:
        return usual
    table = usual.repeat(1, len(found.settings[rows]), 1)
    own = (found.row >= rows.start) & (found.row < rows.stop) & (noise.group < 0)
    table[:, found.row[own] - rows.start, found.output[own]] = noise.given[own]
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
    every = record.measurements.settings if settings is None else settings
    step = max(1, ENTRIES // (DRAWS * len(record.outputs)))
    parts = []
    for start in range(0, max(1, len(every)), step):
        rows = slice(start, start + step)
        own = ForwardModel(forward.surrogate, record.measurements.controlled, every[rows])
        own.surrogate.check_settings(own.points(record.values[:1, : len(record.parameters)])[0])
        stds = noise_by_output(record, rows if settings is None else None) if noise else None
        parts.append(reduce(outcomes(record, own, stds, rows if settings is None else slice(None))))
    return torch.cat(parts, 1)


def bands(record: Record, forward: ForwardModel) -> Tensor:
    """``(5, M)``: at each measurement the median, within 95% of the model and of new data."""
    found, noise = record.measurements, record.noise
    some, count = _some(record), len(record.parameters)
    table = some.new_empty(5, len(found.values))
    for part in found.row.argsort().split(ENTRIES // DRAWS):
        own, chosen = forward, found._replace(row=found.row[part], output=found.output[part])
        if len(forward.settings) > 1:  # predict at these measurements' settings alone
            own = ForwardModel(forward.surrogate, found.controlled, found.settings[chosen.row])
            chosen = chosen._replace(row=torch.arange(len(part), device=part.device))
        predicted = (own.measured(chunk, chosen) for chunk in own.chunks(some[:, :count]))
        means, errors = zip(*predicted, strict=True)
        stds = noise._replace(given=noise.given[part], group=noise.group[part]).stds(
            some[:, count:]
        )
        model, new = (_drawn(record, torch.cat(means), errors, size) for size in (None, stds))
        outer = quantiles(new, [0.025, 0.975])
        table[:, part] = torch.cat([outer[:1], quantiles(model, [0.025, 0.5, 0.975]), outer[1:]])
    return table


def quantiles(values: Tensor, shares: list[float]) -> Tensor:
    """Quantiles along the first axis. torch.quantile refuses large tensors."""
    return values.sort(0).values[
        [min(len(values) - 1, int(share * len(values))) for share in shares]
    ]
