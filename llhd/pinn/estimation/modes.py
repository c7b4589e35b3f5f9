"""Whether a linear eigenproblem has an eigenvalue nearer to its start than the one that was found.

Gauss–Newton moves the eigenvalue before the field has converged, so it can end at any mode. Inverse
iteration, in the tangent space of an untrained network, finds the mode nearest the start.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from llhd.pinn.estimation.linearity import is_homogeneous, is_linear
from llhd.pinn.estimation.linearized import Correction
from llhd.pinn.loss.collocation import MODES, streams
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import Problem, derived, spec_of
from llhd.pinn.problem.terms import (
    EquationTerm,
    MeanTerm,
)

#: Another eigenvalue counts if its distance from the start is under this share of the found one's.
NEARER = 0.5
#: The most Rayleigh shifts, and the inverse iterations at each.
SHIFTS = 4
ITERATIONS = 12
#: The conditions' weight relative to the equation's. Violating them would bias the eigenvalue.
STIFF = 30.0
#: The normalised mode is sought within this factor of the size of the solution that was found.
UNLIKE = 30.0


class Mode(NamedTuple):
    eigenvalue: float
    #: From points to the network's outputs ``(n, fields)``, in the fields' units.
    outputs: Callable[[Tensor], Tensor]


def nearer_mode(objective: Objective, theta: Tensor, seed: int) -> Mode | None:
    """The mode nearest to the starting value, unless it was found. For one seed, in float64."""
    problem = objective.problem
    if len(problem.unknowns) != 1 or problem.data or not theta.isfinite().all():
        return None
    (start,) = problem.unknowns.values()
    found = float(objective.unknowns(theta))
    reach = NEARER * abs(found - start)
    norm = _normalisation(objective, theta)
    if norm is None or reach <= 1e-3 * abs(found):
        return None

    basis = Correction(objective, theta, streams([seed], MODES)[0], alone=_basis(problem.space.d))
    batch = basis.fresh_batch()[0]
    basis.balance(batch)
    shift = start
    for _ in range(SHIFTS):
        change, step, residual = _inverse_iteration(basis, batch, norm, shift, 1e-4 * reach)
        shift += step
        if not (abs(shift - start) < reach and residual < reach):
            return None
        if np.hypot(step, residual) < 0.1 * reach:
            return _normalised(basis, change, batch, norm, shift)
    return None


def describe(problem: Problem, found: float, mode: Mode) -> str:
    ((name, start),) = problem.unknowns.items()
    return (
        f"{name} has left its start at {start:.4g} for another mode, {found:.4g}, though there is "
        f"one near {mode.eigenvalue:.4g}; leave steps and the optimizer to the solver, or narrow "
        "the domain to where that mode lives"
    )


def imitating(problem: Problem, mode: Mode) -> Problem:
    """The regression problem that fits a network to the mode."""
    gap = lambda u, *x: u.value.view(len(x[0]), -1) - mode.outputs(torch.stack(x, 1))
    term = EquationTerm("residual", gap, ((),), len(problem.fields), sampler=problem.interior)
    return derived(problem, terms=(term,), unknowns={}, output=None)


def _basis(d: int) -> MLP:
    """The untrained network for the basis: one wide layer, with steeper units in fewer inputs."""
    width, slope = (200, 25.0) if d == 1 else (400, 8.0 / d)
    return MLP(width, 1, sharpness=slope * (width / 2) ** 0.5)


def _normalisation(objective: Objective, theta: Tensor) -> tuple[int, int] | None:
    """The term and column of the normalisation, if it is one number and all else is homogeneous."""
    found = []
    for index, term in enumerate(objective.problem.terms):
        scales = is_homogeneous(objective, theta, term) & is_linear(objective, theta, term)
        found += [(index, column) for column in (~scales).nonzero()[:, 0].tolist()]
    if len(found) != 1:
        return None
    term = objective.problem.terms[found[0][0]]
    at_a_point = len(term.face) == objective.problem.space.d
    return found[0] if at_a_point or (isinstance(term, MeanTerm) and term.slices == 1) else None


def _operator(basis: Correction, batch: Batch, norm: tuple[int, int], value: float) -> Tensor:
    """The discretised operator ``(size, rows)`` at this eigenvalue, without the normalisation."""
    theta = basis.theta.clone()
    theta[0, -1:] = basis.objective.coefficients.raw([value])
    blocks = [
        basis.rows(piece)[0] * (STIFF if piece.term else 1.0)
        for piece in basis.objective.pieces(theta, batch)
        if (piece.term, piece.column) != norm
    ]
    return torch.cat(blocks, 1).index_fill_(0, torch.tensor([0], device=theta.device), 0.0)


def _inverse_iteration(
    basis: Correction, batch: Batch, norm: tuple[int, int], shift: float, nudge: float
) -> tuple[Tensor, float, float]:
    """The v that minimises ‖Av‖/‖Bv‖, where the operator near the shift is A + step·B.

    Also returns the Rayleigh quotient's step, and the residual after it in the eigenvalue's units.
    """
    a = _operator(basis, batch, norm, shift)
    b = (_operator(basis, batch, norm, shift + nudge) - a) / nudge
    basis.factor(a @ a.T)
    vector = a.new_tensor(basis.rng.standard_normal((len(a), 1)))
    for _ in range(ITERATIONS):
        vector = basis.inverse(b @ (b.T @ vector))
        vector = vector / (b.T @ vector).norm()
    av = (a.T @ vector)[:, 0]
    bv = (b.T @ vector)[:, 0]
    step = -float(av @ bv)
    return vector[:, 0], step, float((av + step * bv).norm())


def _normalised(
    basis: Correction, change: Tensor, batch: Batch, norm: tuple[int, int], eigenvalue: float
) -> Mode | None:
    """The mode scaled to meet the normalisation. None if none can, as for an odd mode's mean."""
    objective = basis.objective
    index, column = norm
    term = objective.problem.terms[index]
    x = batch[index][0]
    scale = objective.tensor(objective.field_scales.scale)

    def jets(x: Tensor, keys: tuple[Key, ...]) -> Tensor:
        return basis.effect(change, x, keys).permute(1, 2, 0) * scale

    def outputs(size: float, x: Tensor) -> Tensor:
        return size * jets(x.double(), ((),))[0].to(x)

    shape = jets(x, term.keys)
    unknowns = [torch.full_like(x[:, 0], eigenvalue)]
    weights = x[:, -1] if isinstance(term, MeanTerm) else torch.ones_like(x[:, 0])

    def miss(size: float) -> float:
        residuals = term.evaluate(spec_of(objective.problem), size * shape, x, unknowns).detach()
        return float(weights @ residuals[:, column])

    found = objective.network.forward(basis.theta, batch[0], ((),))[0][0].permute(1, 2, 0)
    alike = float(objective.in_units(found).norm() / jets(batch[0][0], ((),)).norm())
    for sign in (1, -1):
        ends = sign * alike / UNLIKE, sign * alike * UNLIKE
        if miss(ends[0]) * miss(ends[1]) < 0:
            return Mode(eigenvalue, partial(outputs, brentq(miss, *ends, xtol=1e-6 * alike)))
    return None
