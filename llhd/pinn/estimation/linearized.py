"""An a posteriori error estimate: the least-squares solution δ of the linearised problem Jδ = −r.

The basis is the tangent space of the trained network, plus that of a second, untrained one. The
points are fresh, so that overfitting shows. Of a large network, the basis holds a sketch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import budget_for
from llhd.pinn.geometry.lattices import fibonacci
from llhd.pinn.loss.coefficients import into_limits
from llhd.pinn.loss.collocation import Collocation, fresh_lattice
from llhd.pinn.loss.objective import Batch, Objective, Piece
from llhd.pinn.loss.weighting import balanced
from llhd.pinn.nn.base import Network
from llhd.pinn.nn.multi_field import MultiFieldNetwork, subnets_for
from llhd.pinn.nn.sketch import Sketch
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.optim.jacobians import add_gram
from llhd.pinn.problem.field import Key
from llhd.pinn.problem.problem import member_columns
from llhd.pinn.problem.terms import DataTerm, MeanTerm

#: The ridge, as a share of the mean diagonal of JᵀJ.
RIDGE = 1e-13
#: The number of residual rows for each entry of δ.
OVERSAMPLING = 2
#: The fewest points for a family, so that a front in only a few members is still sampled.
FAMILY_POINTS = 6765
#: The number of simulated noise vectors from which the standard errors are found.
DRAWS = 256
#: The second network's weight decay is this many times the first's, as it only adds detail.
SECOND_DECAY = 10


class Correction:
    """The correction δ. It holds the network's weights, the unknowns, the second's weights."""

    def __init__(
        self,
        objective: Objective,
        theta: Tensor,
        rng: np.random.Generator,
        alone: MLP | None = None,
    ) -> None:
        """With ``alone``, the basis is a second network of that size, without the trained one."""
        self.objective = objective
        self.theta = theta
        self.rng = rng
        network = objective.network
        problem = objective.problem
        budget = budget_for(theta.device)
        narrow = budget.second_width * 5 // 8
        spec = alone or (MLP(narrow, 3) if problem.space.d == 1 else MLP(budget.second_width))
        subnets = subnets_for(problem, spec)
        kind = None
        if isinstance(network, MultiFieldNetwork):
            if len(network.subnets) > 1:
                spec = replace(spec, width=spec.width // len(network.subnets) if alone else narrow)
            subnets = tuple(subnet._replace(spec=spec) for subnet in network.subnets)
            kind = network.kind
        self.second = (
            MultiFieldNetwork(subnets, problem, kind)
            if kind
            else MultiFieldNetwork(subnets, problem)
        )
        self.second_weights = objective.tensor(self.second.initial(rng))[None]
        most = budget.estimated_weights
        most = most if network.size <= most else most // 2
        # Autograd makes the Jacobian of a user's module dear, and a small one adds little.
        takes_part = not alone and (kind or network.size > self.second.size)
        self.sketch = Sketch(network.size if takes_part else 0, most, rng, theta)
        self.own = self.sketch.size
        self.unknowns = slice(self.own, self.own + len(problem.unknowns))
        self.size = self.unknowns.stop + self.second.size
        self.decay = theta.new_zeros(self.size)

    @property
    def _unrefined(self) -> Network:
        objective = self.objective
        return objective.built_in.with_tangent(None) if objective.is_built_in else objective.network

    def fresh_batch(self) -> tuple[Batch, int]:
        """Fresh points for every term, and the number of the equation's that are uniform."""
        objective = self.objective
        n = fibonacci(OVERSAMPLING * self.size / 1.5 / objective.problem.terms[0].columns)
        if member_columns(objective.problem):
            n = max(n, FAMILY_POINTS)
        # All seeds share one lattice, and each draws its own shift.
        collocation = Collocation(objective, fresh_lattice(n), [0])
        batch = collocation.draw(int(self.rng.integers(2**20, 2**40)), self.theta)
        pairs = zip(batch, objective.problem.terms, strict=True)
        return [t.spare.to(x)[None] if isinstance(t, MeanTerm) else x for x, t in pairs], n

    def balance(self, batch: Batch) -> None:
        """Balance the terms' loss weights on this batch, unless data have set them."""
        if self.objective.decay is None:
            scales = balanced(self.objective, self.theta, batch, rescale=True)
            self.objective = self.objective.weighted(scales=scales)

    def solve(self, batch: Batch) -> None:
        """Solve for ``change``. For each column of data, keep Jᵀε for unit noise ε as well."""
        objective = self.objective
        theta = self.theta
        gram = theta.new_zeros(1, self.size, self.size).mT
        gradient = theta.new_zeros(self.size)
        self.noise_gradients: dict[tuple[int, int], Tensor] = {}
        #: The whole loss, and the loss of the equation and its conditions without the data.
        self.total = self.physics = 0.0
        for piece in objective.pieces(theta, batch):
            term = objective.problem.terms[piece.term]
            n = piece.residual.shape[1]
            rows = self.rows(piece)
            add_gram(gram, rows)
            gradient += rows[0] @ piece.residual[0]
            loss = float(piece.residual.square().sum())
            self.total += loss
            if not isinstance(term, DataTerm):
                self.physics += loss
            else:
                right_side = rows[0] @ objective.tensor(self.rng.standard_normal((n, DRAWS)))
                place = piece.term, piece.column
                self.noise_gradients[place] = self.noise_gradients.get(place, 0) + right_side
        self.decay = self._decay()
        if objective.decay is not None:
            pull = (objective.decay * theta).T[: self.sketch.length]
            gradient[: self.own] += self.sketch.reduce(pull)[:, 0]
        raw = theta[0, objective.network.size :]
        gradient[self.unknowns] += self.decay[self.unknowns] * raw
        self.factor(gram[0])
        self.change = -self.inverse(gradient[:, None])[:, 0]
        if objective.limits is not None:
            within = objective.limits - raw, self.unknown_columns()[None]
            self.change = into_limits(self.change[None], self.unknowns, *within)[0]

    def unknown_columns(self) -> Tensor:
        """The columns ``(size, unknowns)`` of (JᵀJ + λ)⁻¹ that belong to the unknowns."""
        chosen = self.theta.new_zeros(self.size, len(self.objective.problem.unknowns))
        chosen[self.unknowns].diagonal().fill_(1)
        return self.inverse(chosen)

    def rows(self, piece: Piece) -> Tensor:
        """The transposed Jacobian ``(1, size, n)``, which the next call overwrites."""
        n = piece.residual.shape[1]
        rows = self.objective.workspace.take("J", self.theta, 1, self.size, n)
        if self.own:
            self.sketch.project(piece.jacobian_by_weights, rows[:, : self.own])
        rows[:, self.unknowns] = piece.unknown
        piece.jacobian_at(self.second, self.second_weights, rows[:, self.unknowns.stop :])
        return rows

    def _decay(self) -> Tensor:
        """The weight decay of each entry of δ: training's own, and a stronger one for the second
        network.
        """
        decay = self.theta.new_zeros(self.size)
        prior = self.objective.decay
        if prior is not None:
            decay[self.unknowns] = prior[0, self.objective.network.size :]
        if prior is not None and self.objective.is_built_in:
            decay[: self.own] = self.sketch.reduce(prior.T[: self.sketch.length], 2)[:, 0]
            for own, second in zip(self.objective.built_in.spans, self.second.spans, strict=True):
                decay[self.unknowns.stop :][second] = SECOND_DECAY * prior[0, own.start]
        return decay

    def factor(self, gram: Tensor) -> None:
        curvature = gram.diagonal().clone()
        floor = torch.full_like(curvature, 0.0)
        for part in (slice(self.own), slice(self.unknowns.stop, None)):
            floor[part] = curvature[part].mean()
        floor[self.unknowns] = curvature[self.unknowns]
        for ridge in RIDGE * 100.0 ** np.arange(7):
            self.ridge = (ridge * floor).clamp(min=1e-150)
            gram.diagonal().copy_(curvature + self.decay + self.ridge)
            self.lower, info = torch.linalg.cholesky_ex(gram)
            if not info:
                break

    def inverse(self, vectors: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.lower, vectors, upper=False)
        return torch.linalg.solve_triangular(self.lower.T, half, upper=True)

    def effect(self, change: Tensor, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """What a change does to the network's derivatives ``(fields, keys, n)``, to first order."""
        parts: list[tuple[Network, Tensor, Tensor]]
        parts = [(self.second, self.second_weights, change[self.unknowns.stop :])]
        if self.own:
            direction = self.sketch.expand(change[: self.own])
            parts.append((self._unrefined, self.theta[:, : len(direction)], direction))
        total = x.new_zeros(())
        for network, weights, direction in parts:
            step = 1e-5 / direction.norm().clamp(min=1e-100)
            ahead, behind = (
                network.forward(weights + sign * step * direction, x[None], keys)[0][0]
                for sign in (1, -1)
            )
            total = total + (ahead - behind) / (2 * step)
        return total

    def value_rows(self, x: Tensor, partials: Tensor) -> Tensor:
        """The Jacobian ``(size, n)`` of Σ partials·outputs by δ, for partials ``(fields, n)``."""
        rows = x.new_zeros(1, self.size, len(x))
        cotangent = partials[None, :, None].contiguous()

        def write(network: Network, weights: Tensor, own: slice, out: Tensor) -> None:
            tape = network.forward(weights, x[None, own], ((),))[1]
            network.jacobian(tape, cotangent[..., own], out)

        write(self.second, self.second_weights, slice(None), rows[:, self.unknowns.stop :])
        size = self.objective.chunk(1, 0, True)
        for at in range(0, len(x) * bool(self.own), size):
            own = slice(at, at + size)
            of_network = partial(write, self._unrefined, self.theta, own)
            self.sketch.project(of_network, rows[:, : self.own, own])
        return rows[0]

    def corrected(self, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """The derivatives ``(fields, keys, n)`` in the fields' units, with the error taken off."""
        jets = self.objective.network.forward(self.theta, x[None], keys)[0][0]
        jets = jets + self.effect(self.change, x, keys)
        return self.objective.in_units(jets.permute(1, 2, 0)).permute(2, 0, 1)
