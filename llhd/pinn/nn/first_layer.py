"""The features that the built-in network's first layer sees, and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._common.containers import is_symbolic
from llhd._ops.taylor.faa_di_bruno import Key, summed_in
from llhd.pinn.nn.features import LocalFeature, LocalFeatures
from llhd.pinn.problem.problem import Problem
from llhd.space import Log


class FourierFeature(NamedTuple):
    """A sine and a cosine of one input, as two more features of the first layer."""

    input: int
    #: In radians per unit of the input.
    rate: float


class Entries(NamedTuple):
    """The features' derivatives that are not zero. In d inputs that is one in d."""

    #: Their flat positions in ``(features, keys)``, and their values ``(S, entries, n)``.
    places: tuple[int, ...]
    values: Tensor


class _Line(NamedTuple):
    """(input − origin)·rate + offset: a feature itself, or the angle of a sine and a cosine."""

    input: int
    origin: float
    rate: float
    offset: float
    is_angle: bool


class _Table(NamedTuple):
    """Each entry is a multiple of one row of [lines, 1, sines, cosines]."""

    places: tuple[int, ...]
    rows: Tensor
    factors: Tensor
    #: By line: its input, and its origin, rate and offset ``(3, lines, 1)``.
    inputs: Tensor
    coefficients: Tensor

    def to(self, like: Tensor) -> _Table:
        rows, inputs = self.rows.to(like.device), self.inputs.to(like.device)
        return _Table(self.places, rows, self.factors.to(like), inputs, self.coefficients.to(like))


class FirstLayer:
    """Scaled inputs, a sine and a cosine for each periodic input and wave, and local features."""

    def __init__(
        self,
        problem: Problem,
        inputs: Sequence[int],
        waves: Sequence[FourierFeature],
        local_features: Sequence[LocalFeature],
    ) -> None:
        axes = problem.space.axes
        periodic = problem.columns(problem.periodic)
        self._logs = [k for k in inputs if isinstance(axes[k], Log)]
        self._lines = []
        for k in inputs:
            low, high = scaled_ends(axes[k])
            turn = math.pi if k in periodic else 1.0
            self._lines.append(_Line(k, low, turn * 2 / (high - low), -turn, k in periodic))
        self._lines += [_Line(k, 0.0, rate, 0.0, True) for k, rate in waves]
        self._plain = sum(not line.is_angle for line in self._lines)
        periods = [(a.high - a.low) * (k in periodic) for k, a in enumerate(axes)]
        self.local = LocalFeatures(local_features, periods)
        self.count = 2 * len(self._lines) - self._plain + self.local.count
        self._of_values = self._table(((),))
        self._placed: dict[Any, _Table] = {}

    def values(self, x: Tensor) -> Tensor:
        """The features ``(n, count)`` at points ``(n, d)``."""
        return self.entries(x[None], ((),)).values[0].T

    def entries(self, x: Tensor, keys: Sequence[Key]) -> Entries:
        """At points ``(S, n, d)``."""
        table = self._table_beside(x, tuple(keys))
        scaled = x.mT
        if self._logs:
            rows = enumerate(scaled.unbind(1))
            scaled = torch.stack([row.log() if k in self._logs else row for k, row in rows], 1)
        origin, rate, offset = table.coefficients.unbind()
        basis = torch.addcmul(offset, scaled.index_select(1, table.inputs) - origin, rate)
        if len(self._lines) > self._plain:
            angles = basis[:, self._plain + 1 :]
            basis = torch.cat([basis[:, : self._plain + 1], angles.sin(), angles.cos()], 1)
        values = basis.index_select(1, table.rows) * table.factors
        if self.local.count:
            values = torch.cat([values, self._local_entries(x, keys)], 1)
        return Entries(table.places, values)

    def _local_entries(self, x: Tensor, keys: Sequence[Key]) -> Tensor:
        places = _places(keys)
        plain = [key for key in places if not summed_in([key])]
        jets: dict[int, Tensor] = {}
        for key, jet in zip(plain, self.local.jets(x, plain), strict=True):
            jets[places[key]] = jet + jets[places[key]] if places[key] in jets else jet
        return torch.stack([jets[place] for place in range(len(keys))], 2).flatten(1, 2)

    def _table_beside(self, x: Tensor, keys: tuple[Key, ...]) -> _Table:
        if is_symbolic(x) and len(keys) == 1:  # a trace's tensors must not outlive it
            return self._of_values.to(x)
        name = keys, x.device, x.dtype
        if name not in self._placed:
            with torch.inference_mode(False):
                self._placed[name] = self._table(keys).to(x)
        return self._placed[name]

    def _table(self, keys: Sequence[Key]) -> _Table:
        straight = [line for line in self._lines if not line.is_angle]
        angles = [line for line in self._lines if line.is_angle]
        one = self._plain
        # For each feature: its input, and the row and the factor of each derivative in turn.
        features: list[tuple[int, list[tuple[int, float]]]] = []
        for number, line in enumerate(self._lines):
            earlier = sum(other.is_angle == line.is_angle for other in self._lines[:number])
            if not line.is_angle:  # no term differentiates by a Log range
                features.append((line.input, [(earlier, 1.0), (one, line.rate)]))
                continue
            for phase in (0, 1):  # each derivative moves on in the cycle sin, cos, −sin, −cos
                cycle = [
                    (one + 1 + earlier + m % 2 * len(angles), (-1) ** (m // 2) * line.rate**order)
                    for order, m in enumerate(range(phase, phase + len(keys[-1]) + 1))
                ]
                features.append((line.input, cycle))
        places = _places(keys)
        entries = {
            feature * len(keys) + places[(k,) * order]: entry
            for feature, (k, derivatives) in enumerate(features)
            for order, entry in enumerate(derivatives)
            if (k,) * order in places
        }
        lines = [*straight, _Line(self._lines[0].input, 0.0, 0.0, 1.0, False), *angles]
        rows, factors = zip(*entries.values(), strict=True)
        columns = torch.tensor(lines, dtype=torch.float64, device=CPU).T
        return _Table(
            (*entries, *range(len(features) * len(keys), self.count * len(keys))),
            torch.tensor(rows, device=CPU),
            columns.new_tensor(factors)[:, None],
            columns[0].long(),
            columns[1:4, :, None],
        )


def _places(keys: Sequence[Key]) -> dict[Key, int]:
    """Each derivative's position. The parts of a Laplacian share the last."""
    places = {key: place for place, key in enumerate(keys)}
    return places | {(k, k): len(keys) - 1 for k in summed_in(keys)}


def scaled_ends(axis: Any) -> tuple[float, float]:
    """The ends of an input's range as the network sees them: logarithms for a ``Log`` range."""
    if isinstance(axis, Log):
        return math.log(axis.low), math.log(axis.high)
    return axis.low, axis.high
