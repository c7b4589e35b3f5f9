"""The fields' offsets, scales and frequencies, estimated from the terms on trial fields."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from llhd.pinn.family.members import corner_members
from llhd.pinn.initialization.feature_placement import peaks
from llhd.pinn.initialization.frequencies import distinct_waves, find_waves
from llhd.pinn.nn.features import LocalFeature
from llhd.pinn.nn.first_layer import FourierFeature
from llhd.pinn.problem.field import gradient
from llhd.pinn.problem.problem import Problem, member_columns, spec_of
from llhd.pinn.problem.roles import time_input
from llhd.pinn.problem.terms import (
    DataTerm,
    FixedTerm,
    HandoverTerm,
    Term,
)
from llhd.space import Log

POINTS = 233
#: The lines along each input on which sources and boundary values are sampled, and their length.
LINES = 5
SAMPLES = 512
#: Differences below this share of a field's offset are treated as rounding.
ROUNDING = 1e-12


class FieldScales(NamedTuple):
    """Each field is about offset ± scale.

    ``waves`` are the strong frequencies in sources and conditions.
    """

    offset: tuple[float, ...]
    scale: tuple[float, ...]
    waves: tuple[FourierFeature, ...] = ()

    @classmethod
    def plain(cls, problem: Problem) -> FieldScales:
        return cls((0.0,) * len(problem.fields), (1.0,) * len(problem.fields))


def find_scales(problem: Problem, device: torch.device, by_member: bool = True) -> FieldScales:
    """Estimate each field's offset from prescribed values, and its scale from sources and
    couplings.

    A family gets the scale of its largest member, which may be far above the average.
    """
    probes = [_Probe(problem, term, device) for term in problem.terms]
    offset, spread = np.zeros((2, len(problem.fields)))
    if problem.output is None:
        offset, spread = _levels(probes)
    finite_at = lambda level: all(probe.given(level).isfinite().all() for probe in probes)
    if not finite_at(offset) and finite_at(0 * offset):
        return FieldScales.plain(problem)
    waves = [wave for probe in probes for wave in probe.find_waves(offset)]
    data = [term for term in problem.terms if isinstance(term, DataTerm)]
    measured = {problem.fields.index(name) for term in data for name in term.fields}
    settled = [f for f in measured if spread[f] > 0]
    scale = _iterated_scales(probes, offset, spread, settled)
    if by_member and member_columns(problem):
        for values in corner_members(problem):
            own = [probe.of_member(values) for probe in probes]
            found = _iterated_scales(own, offset, spread, settled)
            scale = np.maximum(scale, np.nan_to_num(found, posinf=0.0))
    scale = np.where(scale > ROUNDING * abs(offset), scale, abs(offset))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
    # Assume that `output` has scaled u, unless the estimate is far from 1.
    if problem.output is not None:
        scale = np.where((scale > 1 / 30) & (scale < 30), 1.0, scale)
    return FieldScales(
        tuple(offset.tolist()), tuple(scale.tolist()), distinct_waves(problem, waves)
    )


def narrow_sources(
    problem: Problem, field_scales: FieldScales, device: torch.device, by_member: bool = True
) -> Iterator[LocalFeature]:
    """Local features on the peaks in the equation's source and in the initial state."""
    time = time_input(spec_of(problem), problem.terms)
    unplaced = time, *member_columns(problem) * by_member
    inputs = [k for k in range(problem.space.d) if k not in unplaced]
    for term in problem.terms:
        if term is problem.terms[0] or term.face.keys() == {time}:
            probe = _Probe(problem, term, device, 4181)
            given = probe.given(np.array(field_scales.offset))
            excess = given - given.median(0).values
            telling = excess.abs().amax(0) > 1e-6 * given.abs().amax(0)
            shares = (excess.square() / excess.square().sum(0))[:, telling].sum(1)
            yield from peaks(problem, probe.x, shares, inputs)


class _Probe:
    """One term on points of its own, for fields that are constant or random."""

    def __init__(self, problem: Problem, term: Term, device: torch.device, n: int = POINTS) -> None:
        self.problem = problem
        self.term = term
        self.device = device
        if isinstance(term, FixedTerm):
            self.x = term.points[:: 1 + len(term.points) // 4096].to(device)
        else:
            self.x = term.sample(problem.space, n).to(device)
        #: Frequencies in radians per unit of each input: half a cycle over the box, and the
        #: source's.
        self.slow = np.array([math.pi / (axis.high - axis.low) for axis in problem.space.axes])
        self.rates = self.slow.copy()

    def of_member(self, parameters: Tensor) -> _Probe:
        """The same points, with the family's parameters at these values."""
        own = copy.copy(self)
        if not isinstance(self.term, FixedTerm):
            own.x = self.x.clone()
            own.x[:, list(member_columns(self.problem))] = parameters.to(self.x)
        return own

    def _residuals(self, jets: Tensor, x: Tensor) -> Tensor:
        unknowns = [torch.full_like(x[:, 0], value) for value in self.problem.unknowns.values()]
        residuals = self.term.evaluate(
            spec_of(self.problem), jets.repeat(1, 1, self.term.sides), x, unknowns
        )
        if not isinstance(self.term, DataTerm):
            return residuals
        return residuals - self.term.values[:: 1 + len(self.term.values) // 4096].to(x)

    def constant(self, offset: np.ndarray, n: int | None = None) -> Tensor:
        jets = self.x.new_zeros(len(self.term.keys), n or len(self.x), len(offset))
        jets[0] = jets.new_tensor(offset)
        return jets

    def given(self, offset: np.ndarray) -> Tensor:
        """The residuals ``(n, columns)`` of constant fields."""
        return self._residuals(self.constant(offset), self.x).detach()

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals ``(columns, n)`` and their partial derivatives ``(columns, keys, n,
        fields)``.
        """
        leaf = jets.clone().requires_grad_()
        residuals = self._residuals(leaf, self.x).T
        return residuals.detach(), torch.stack([gradient(row, [leaf])[0] for row in residuals])

    def sizes(self, rates: np.ndarray) -> Tensor:
        """The size ``(keys, 1, 1)`` of each derivative of a field of scale 1 with these
        frequencies.
        """
        return self.x.new_tensor(self.term.sizes(rates))[:, None, None]

    def find_waves(self, offset: np.ndarray) -> list[tuple[float, FourierFeature]]:
        """Update ``rates`` from the term's source, and return its waves with their shares."""
        waves: list[tuple[float, FourierFeature]] = []
        if isinstance(self.term, FixedTerm | HandoverTerm):
            return waves
        along = (torch.arange(SAMPLES, dtype=self.x.dtype, device=self.device) + 0.5) / SAMPLES
        for k, axis in enumerate(self.problem.space.axes):
            if k not in self.term.face and k not in self.term.normal and not isinstance(axis, Log):
                x = self.x[:: POINTS // LINES][1 : LINES + 1, None].repeat(1, SAMPLES, 1)
                x[:, :, k] = axis.from_unit(along)
                given = self._residuals(self.constant(offset, LINES * SAMPLES), x.flatten(0, 1))
                periodic = self.problem.space.names[k] in self.problem.periodic
                for lines in given.detach().T.reshape(-1, LINES, SAMPLES).cpu().numpy():
                    typical, strong = find_waves(lines, periodic)
                    self.rates[k] = max(self.rates[k], 2 * typical * self.slow[k])
                    waves += [
                        (share, FourierFeature(k, 2 * cycles * self.slow[k]))
                        for cycles, share in strong
                    ]
        return waves

    def roots(self, offset: np.ndarray, field: int, robin: bool) -> list[np.ndarray]:
        """By Newton's method, the field's values that solve each column that holds it alone."""
        jets = self.constant(offset)
        found = []
        # Start off zero, where the derivative of u⁴ vanishes.
        jets[0, :, field] += offset[field] == 0
        involved = self.linearised(jets)[1].nan_to_num(0.0).ne(0).any(2)
        for column, uses in enumerate(involved):
            alone = uses[0, field] and uses[0].sum() == 1 and (robin or uses.sum() == 1)
            trial = jets.clone()
            for _ in range(150 if alone else 0):
                residuals, partials = self.linearised(trial)
                move = residuals[column] / partials[column, 0, :, field]
                trial[0, :, field] -= move
                values = trial[0, :, field]
                unsettled = move.abs() > 1e-9 * values.abs().nan_to_num(0, 0, 0).max()
                if not (unsettled & move.isfinite()).any():
                    found.append(values[values.isfinite()].cpu().numpy())
                    break
        return [values for values in found if len(values)]


def _levels(probes: Sequence[_Probe]) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint and half the range of each field's values in Dirichlet conditions and data.

    Without those, the midpoint comes from Robin conditions, or else from the equation's steady
    state.
    """
    offset, spread = np.zeros((2, len(probes[0].problem.fields)))
    for field in range(len(offset)):
        for group, robin in ((probes[1:], False), (probes[1:], True), (probes[:1], True)):
            roots = [values for probe in group for values in probe.roots(offset, field, robin)]
            if roots:
                low, high = np.quantile(np.concatenate(roots), [0, 1])
                offset[field] = (high + low) / 2
                spread[field] = (high - low) / 2 * (not robin)
                break
    return offset, np.where(spread > ROUNDING * abs(offset), spread, 0.0)


def _iterated_scales(
    probes: Sequence[_Probe], offset: np.ndarray, spread: np.ndarray, settled: Sequence[int]
) -> np.ndarray:
    scale = spread
    for _ in range(4):  # a nonlinear term's sensitivity depends on the scales
        found = _scales(probes, offset, scale, spread, settled)
        scale = np.where(scale > spread, np.sqrt(scale * found), found)
    return scale


def _scales(
    probes: Sequence[_Probe],
    offset: np.ndarray,
    guess: np.ndarray,
    least: np.ndarray,
    settled: Sequence[int],
) -> np.ndarray:
    """The scales at which each field balances its equation's source and the other fields."""
    rng = np.random.default_rng(0)
    scale = least.copy()
    free = np.array([field for field in range(len(scale)) if field not in settled], dtype=int)
    terms = [
        _strengths(probe, offset, guess, rng)
        for probe in probes
        if not (isinstance(probe.term, DataTerm) and probe.term.fields)
    ]
    sources, fast, slow = terms[0]
    # Match equations to fields by the largest product of sensitivities. That matching does not
    # depend on units, and no cycle of couplings in it makes the scales grow.
    rows, chosen = linear_sum_assignment(np.log(slow[:, free].clip(1e-300)), maximize=True)
    pairs = [(row, free[k]) for row, k in zip(rows, chosen, strict=True) if slow[row, free[k]] > 0]

    def spread_through_equations() -> None:
        for row, field in pairs * len(pairs):
            coupled = (slow[row] * scale).max() / slow[row, field]
            scale[field] = max(coupled, sources[row] / fast[row, field])

    spread_through_equations()
    for sources_on_face, sensitivities, _ in terms[1:]:
        for source, sensitivity in zip(sources_on_face, sensitivities, strict=True):
            involved = free[sensitivity[free] > 0]
            met = sensitivity @ scale
            if source > 2 * met:
                scale[involved] = (
                    scale[involved] * source / met if met else source / sensitivity[involved]
                )
    spread_through_equations()
    return scale


def _strengths(
    probe: _Probe, offset: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each column: its source's size, and its sensitivity ``(columns, fields)`` to each field.

    There are two sensitivities, to a field of scale 1 that varies as fast as the source, and to one
    that varies slowly.
    """
    jets = probe.constant(offset)
    source, at_rest = probe.linearised(jets)
    wiggle = jets.new_tensor(rng.uniform(-1, 1, jets.shape) * scale) * probe.sizes(probe.slow)
    partials = probe.linearised(jets + wiggle)[1].abs()
    size = lambda values: values.where(values.isfinite(), torch.nan).square().nanmean(1).sqrt()
    fast, slow = (size((partials * probe.sizes(r)).sum(1)) for r in (probe.rates, probe.slow))
    rounding = ROUNDING * size((at_rest[:, 0] * jets[0]).abs().sum(2))
    source = size(source).where(size(source) > rounding.nan_to_num(0.0), 0.0)
    return tuple(part.nan_to_num(0.0).cpu().numpy() for part in (source, fast, slow))  # type: ignore[return-value]
