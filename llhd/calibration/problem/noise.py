"""The measurements' noise: as it was given, or with a prior for each size that is inferred."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from llhd._common import cells
from llhd._common.checks import CPU
from llhd._common.containers import as_tensor, require_same_rows
from llhd._statistics.priors import Prior, as_prior, is_distribution
from llhd.calibration.problem.measurements import (
    Columns,
    Measurements,
    by_label,
    listed,
    renamed,
    stem,
)
from llhd.space import Range

#: Outputs with one stem share an inferred noise, unless there are at most `FEW_OUTPUTS` and each is
#: measured `OFTEN` times.
FEW_OUTPUTS = 8
OFTEN = 5
#: The scale of the default prior, as a share of the measurements' spread or, if lognormal, of 1.
USUAL = 0.2


class Noise(NamedTuple):
    #: ``(M,)``: each given std, and the number of the inferred one that stands in, or −1.
    given: Tensor
    group: Tensor
    names: tuple[str, ...]
    lognormal: bool

    def to(self, device: torch.device) -> Noise:
        return self._replace(given=self.given.to(device), group=self.group.to(device))

    def stds(self, inferred: Tensor) -> Tensor:
        """``(n, M)`` or ``(1, M)``, from the inferred sizes ``(n, groups)``."""
        if not self.names:
            return self.given[None]
        return inferred[:, self.group].where(self.group >= 0, self.given)


def taken_from(data: Any, noise: Any) -> tuple[Any, Any]:
    """The data without the columns that the noise names, and the noise with their values."""
    parts = dict(noise) if isinstance(noise, Mapping) else {None: noise}
    for part in parts.values():
        require_same_rows(data, part, "data and noise")
    labels = list(dict.fromkeys(part for part in parts.values() if _is_label(part)))
    if not labels:
        return data, noise
    columns = renamed(by_label(data, "data") or {}, labels)
    for label in labels:
        if label not in columns:
            raise ValueError(f"noise names the column {label!r}; data has {listed(list(columns))}")
    taken = {label: columns.pop(label) for label in labels}
    parts = {name: taken[part] if _is_label(part) else part for name, part in parts.items()}
    # Mark it as a column, so that it is not read as one value per output.
    return columns, parts if isinstance(noise, Mapping) else ByRow(parts[None])


def _is_label(noise: Any) -> bool:
    return isinstance(noise, str) and cells.percentage(noise) is None


class ByRow(NamedTuple):
    stds: Any


def read_noise(
    noise: Any,
    lognormal: bool,
    columns: Columns,
    found: Measurements,
    outputs: Sequence[str],
    taken: Sequence[str],
) -> tuple[Noise, list[Any]]:
    """The noise, and each inferred size's prior or None. Its names avoid those ``taken``."""
    counts = Counter(outputs[k] for k in found.output.tolist())
    by_output = _by_output(noise, columns, outputs, list(counts), len(found.settings))
    series_of = series_names(counts)
    given = np.zeros(len(found.values))
    group = np.full(len(given), -1)
    laws: dict[str, Any] = {}
    for name, own in by_output.items():
        places = np.flatnonzero(found.output.numpy() == outputs.index(name))
        if own is None or is_distribution(own) or isinstance(own, Range):
            laws.setdefault(series_of[name], own)
            group[places] = list(laws).index(series_of[name])
        elif isinstance(own, str) and (share := cells.percentage(own)) is not None:
            shares = _stds(share, name, columns, found.row.numpy()[places])
            given[places] = shares * (1 if lognormal else found.values.abs().numpy()[places])
        else:
            given[places] = _stds(own, name, columns, found.row.numpy()[places])
    is_single = len(laws) == 1 and "noise" not in taken
    names = ("noise",) if is_single else tuple(f"noise_{name}" for name in laws)
    tensors = torch.from_numpy(given), torch.from_numpy(group)
    return Noise(*tensors, names, lognormal), list(laws.values())


def series_names(counts: Mapping[str, int]) -> dict[str, str]:
    """The name of each output's noise group, given how often each output was measured."""
    found: dict[str, str] = {}
    for own in {stem(name) for name in counts}:
        members = [name for name in counts if stem(name) == own]
        often = all(counts[name] >= OFTEN for name in members)
        apart = len(members) == 1 or (often and len(members) <= FEW_OUTPUTS)
        found |= {name: name if apart else own for name in members}
    return found


def _by_output(
    noise: Any, columns: Columns, outputs: Sequence[str], measured: Sequence[str], rows: int
) -> dict[str, Any]:
    if noise is None or isinstance(noise, Range | str) or is_distribution(noise):
        return dict.fromkeys(measured, noise)
    if isinstance(noise, ByRow):
        if rows > 1:
            return dict.fromkeys(measured, noise.stds)
        noise = noise.stds
    named = by_label(noise, "noise")
    if named is not None:
        found: dict[str, Any] = {}
        for label, values in renamed(named, outputs).items():
            found |= {label: values} if label in outputs else _of_series(label, values, outputs)
        return {name: found.get(name) for name in measured}
    table = as_tensor(noise, "noise", CPU).detach().numpy()
    order = [name for name in columns if name in outputs]
    if table.ndim == 1 and len(table) == rows == len(order) > 1:
        raise ValueError(
            f"noise has {rows} values, for as many rows and outputs; give a dict by output"
        )
    if table.ndim == 0 or table.shape == (rows,):
        return dict.fromkeys(measured, table)
    if table.shape not in ((len(order),), (rows, len(order))):
        raise ValueError(
            f"noise has the shape {table.shape}, and data has {rows} rows of {len(order)} "
            "outputs; give one value, or one for each output, row or measurement"
        )
    return {name: table[..., order.index(name)] for name in measured}


def _of_series(label: str, values: Any, outputs: Sequence[str]) -> dict[str, Any]:
    """The noise given under a series' stem, by output: one value for all, or one for each."""
    series = [name for name in outputs if stem(name) == label]
    if not series:
        raise ValueError(f"noise names {label!r}, and the outputs are {listed(outputs)}")
    if np.shape(values)[-1:] != (len(series),):
        return dict.fromkeys(series, values)
    table = as_tensor(values, "noise", CPU).detach().numpy()
    return {name: table[..., k] for k, name in enumerate(series)}


def _stds(given: Any, name: str, columns: Columns, rows: np.ndarray) -> np.ndarray:
    stds = as_tensor(given, f"the noise of {name}", CPU).detach().numpy()
    count = len(columns[name])
    if stds.shape not in ((), (count,)):
        raise ValueError(f"the noise of {name} has {stds.size} values for {count} rows")
    stds = np.broadcast_to(stds, count)[rows]
    for place in np.flatnonzero(~(np.isfinite(stds) & (stds >= 0))):
        raise ValueError(
            f"the noise of {name} is {stds[place]:g} in row {rows[place]}; give a standard "
            "deviation of 0 or more"
        )
    return stds


def noise_prior(law: Any, name: str, values: Tensor, predicted: Tensor, lognormal: bool) -> Prior:
    """The prior of a noise size, by default half-Cauchy. ``predicted`` has prior predictions."""
    if law is not None:
        return as_prior(law, name, (0.0, np.inf))
    scale = 1.0
    if not lognormal:
        middle = predicted.nanmedian(0).values
        possible = float((predicted - middle).abs().nanmedian(0).values.nan_to_num(0.0).mean())
        spread = float(values.std()) if len(values) > 1 else 0.0
        scale = spread or possible or float(values.abs().max()) or 1.0
    return as_prior(stats.halfcauchy(scale=USUAL * scale), name)
