"""Refinement: a last Newton step, in a linear space of functions added to the solution.

Training stalls where the network is no longer linear in its weights. Refinement adds Σₖ
∂network/∂weights(anchorₖ)·directionₖ, where the anchors are the trained weights and perturbed
copies of them. That is linear in the directions, so QR finds them to full precision. A network with
more weights than the budget's has its direction sought in a sketch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for, require_memory
from llhd.pinn.loss.collocation import Collocation, fresh_lattice
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.loss.weighting import balanced, by_member, robust_weights
from llhd.pinn.nn.sketch import Sketch

#: The standard deviation of an anchor's perturbation, as a share of the median absolute weight.
DISTURBANCE = 0.03
#: The ridge is this times the loss, which keeps the directions from growing large.
DAMPING = 1e-8
#: For the first sample and for later ones: uniform and concentrated points for each entry of the
#: directions, and candidates for each concentrated point.
FIRST_POINTS = (1.0, 0.6, 4)
MORE_POINTS = (0.4, 0.4, 16)
#: Samples are added, `STAGES` at most, until the residual at new points is within `SETTLED` times
#: that at the fitted ones. Steep fronts need this: Burgers' equation gains three digits.
SETTLED = 2.0
STAGES = 4
#: A refinement is kept if it leaves under this share of the residual. Near a kink it may oscillate.
WORTH = 0.5


class Refined(NamedTuple):
    #: The weights ``(1, P)``, of which only the unknown coefficients move.
    theta: Tensor
    #: The anchors and the directions ``(2, k, weights)``, or None if they did not lower the
    #: residual.
    tangent: Tensor | None = None


class _Sample(NamedTuple):
    batch: Batch
    #: The factor ``(1, rows)`` on each residual.
    factors: Tensor


def refine(
    objective: Objective,
    theta: Tensor,
    rng: np.random.Generator,
    rounds: Sequence[int],
) -> Refined:
    """Refine one seed's solution in float64. ``rounds`` has each round's anchor count, rising."""
    best = Refined(theta)
    objective = by_member(objective, theta)
    weights = theta[0, : objective.network.size]
    noise = objective.tensor(rng.standard_normal((max(rounds), len(weights))))
    anchors = weights + DISTURBANCE * weights.abs().median() * noise
    anchors[0] = weights
    sketch = Sketch(len(weights), budget_for(theta.device).weights, rng, theta)
    for count in rounds:
        best, objective = _step(objective, best, anchors[:count], sketch, rng)
    return best


def _step(
    objective: Objective, start: Refined, anchors: Tensor, sketch: Sketch, rng: np.random.Generator
) -> tuple[Refined, Objective]:
    """One round. Each new sample first validates the current answer, and is then added to the fit.

    Also returns the objective, with its terms balanced at ``start``.
    """
    size = len(anchors) * sketch.size
    first = sample = _sample(objective, start, start, rng, size, *FIRST_POINTS)
    at_start = objective.with_tangent(start.tangent)
    objective = objective.weighted(scales=balanced(at_start, start.theta, first.batch, True))
    before = [_residuals(objective, start, sample)]
    system = _GrowingQR(float(before[0].square().sum()) * DAMPING)
    best = start
    least = WORTH
    for _ in range(STAGES):
        system.add(_jacobian(objective, start, anchors, sketch, sample))
        now = _moved(start, anchors, sketch, system.solve(before))
        now = now._replace(theta=objective.clamped(now.theta))
        sample = _sample(objective, now, start, rng, size, *MORE_POINTS)
        before.append(_residuals(objective, start, sample))
        left = float(_residuals(objective, now, sample).abs().sum() / before[-1].abs().sum())
        fitted = float(_residuals(objective, now, first).abs().sum() / before[0].abs().sum())
        if left < least:
            best = now
            least = left
        if not left > SETTLED * fitted:
            break
    return best, objective


def _residuals(objective: Objective, at: Refined, sample: _Sample) -> Tensor:
    residuals = objective.with_tangent(at.tangent).residuals(at.theta, sample.batch)
    return (residuals * sample.factors)[0]


def _sample(
    objective: Objective,
    at: Refined,
    start: Refined,
    rng: np.random.Generator,
    size: int,
    even: float,
    concentrated: float,
    pool: int,
) -> _Sample:
    """Fresh points, concentrated where ``at`` has large residuals, with robust weights from
    ``start``.
    """
    n = int(even * size / objective.problem.terms[0].columns) | 1
    fresh = fresh_lattice(n, concentrated / even)
    collocation = Collocation(objective.with_tangent(at.tangent), fresh, [0], pool)
    batch = collocation.draw(int(rng.integers(2**20, 2**40)), at.theta)
    return _Sample(batch, robust_weights(objective.with_tangent(start.tangent), start.theta, batch))


def _jacobian(
    objective: Objective, at: Refined, anchors: Tensor, sketch: Sketch, sample: _Sample
) -> Tensor:
    """The Jacobian ``(rows, size)`` by the directions and then by the unknowns."""
    network = objective.built_in
    rows = sample.factors.shape[1]
    size = len(anchors) * sketch.size + len(objective.problem.unknowns)
    needed = 8 * (STAGES + 2) * size * (rows + size)
    require_memory(needed, "refinement", "pass refine=False", anchors.device)
    transposed = anchors.new_empty(1, size, rows)
    for piece in objective.with_tangent(at.tangent).pieces(at.theta, sample.batch):
        *blocks, unknown = transposed[:, :, piece.rows].tensor_split(
            [sketch.size * (k + 1) for k in range(len(anchors))], 1
        )
        for anchor, block in zip(anchors, blocks, strict=True):
            sketch.project(partial(piece.jacobian_at, network, anchor[None]), block)
        unknown.copy_(piece.unknown)
    return transposed[0].mul_(sample.factors).T


def _moved(start: Refined, anchors: Tensor, sketch: Sketch, change: Tensor) -> Refined:
    size = len(anchors) * sketch.size
    directions = torch.stack([sketch.expand(part) for part in change[:size].split(sketch.size)])
    theta = start.theta.clone()
    if start.tangent is not None:
        directions[: start.tangent.shape[1]] += start.tangent[1]
    theta[0, anchors.shape[1] :] += change[size:]
    return Refined(theta, torch.stack([anchors, directions]))


class _GrowingQR:
    """Minimises ‖r + Jδ‖² + damping·‖δ‖², and takes more rows of J at any time."""

    def __init__(self, damping: float) -> None:
        self.damping = damping
        #: For each set of rows, the QR factors of the triangle so far stacked on those rows.
        self.stages: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Tensor) -> None:
        size = rows.shape[1]
        matrix = rows.new_zeros(size, size + len(rows)).T  # in LAPACK's layout
        matrix[size:] = rows
        if self.stages:
            torch.triu(self.stages[-1][0][:size], out=matrix[:size])
        else:
            rounding = 10 * torch.finfo(rows.dtype).eps * float(rows.norm()) / math.sqrt(size)
            matrix.diagonal().fill_(max(math.sqrt(self.damping), rounding))
        self.stages.append(torch.geqrf(matrix, out=(matrix, matrix.new_empty(size))))

    def solve(self, residuals: Sequence[Tensor]) -> Tensor:
        """``residuals`` has a part for each set of rows."""
        factors, scales = self.stages[-1]
        size = len(scales)
        turned = torch.zeros_like(scales)[:, None]
        for stage, part in zip(self.stages, residuals, strict=True):
            turned = torch.ormqr(*stage, torch.cat([turned, part[:, None]]), transpose=True)[:size]
        return -torch.linalg.solve_triangular(factors[:size], turned, upper=True)[:, 0]
