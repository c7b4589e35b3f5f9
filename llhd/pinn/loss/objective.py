"""The loss as a vector of residuals, with its gradient and Jacobian, computed in chunks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._device.workspace import Workspace
from llhd._ops.taylor.operation import layers_for
from llhd.pinn.initialization.scaling import FieldScales
from llhd.pinn.loss.coefficients import Coefficients
from llhd.pinn.loss.sites import AffineOutputs, Sites
from llhd.pinn.nn.base import Network
from llhd.pinn.nn.multi_field import MultiFieldNetwork, Subnetworks, subnets_for
from llhd.pinn.nn.taylor import MLP
from llhd.pinn.nn.user_module import ModuleNetwork
from llhd.pinn.problem.field import Key, gradient, joined
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.terms import (
    DataTerm,
    MeanTerm,
)

#: The points ``(S, n, d)`` of each term.
Batch = Sequence[Tensor]


class Piece(NamedTuple):
    """One column of one term on a chunk of points ``x``."""

    term: int
    column: int
    x: Tensor
    keys: tuple[Key, ...]
    summed: frozenset[int]
    #: The positions of its rows in the residual vector.
    rows: slice
    #: The scaled residuals ``(S, n)``.
    residual: Tensor
    network: Network
    tape: Any
    #: The network's derivatives ``(S, fields, keys, n)``, and the residual's partials by them.
    jets: Tensor
    cotangent: Tensor
    #: The residual's derivatives by the unknowns.
    unknown: Tensor

    def jacobian(self, out: Tensor) -> None:
        self.jacobian_by_weights(out)
        if self.unknown.numel():
            out[:, self.network.size :] = self.unknown

    def jacobian_by_weights(self, out: Tensor) -> None:
        self._rows(self.network, self.tape, out)

    def jacobian_at(self, network: MultiFieldNetwork, weights: Tensor, out: Tensor) -> None:
        """Write the Jacobian by the weights ``(1, P)`` of another network that is added to the
        solution.
        """
        self._rows(network, network.bare_forward(weights, self.x, self.keys, self.summed)[1], out)

    def _rows(self, network: Network, tape: Any, out: Tensor) -> None:
        if self.residual.shape[1] == self.x.shape[1]:
            network.jacobian(tape, self.cotangent, out)
        else:  # a mean has one row, which depends on all points
            network.pull_back(tape, self.cotangent, out[:, : network.size, 0].zero_())


class Objective:
    """The loss ‖residuals‖², a weighted sum of each term's mean square.

    A row of ``theta`` ``(S, P)`` holds one seed's weights, followed by the raw parameters of the
    unknown coefficients. The fields are ``offset + scale·network``, from ``field_scales``.
    ``weighted`` and ``with_tangent`` return modified copies, which share one scratch ``workspace``.
    """

    def __init__(
        self,
        problem: Problem,
        network: MLP | Subnetworks | torch.nn.Module,
        device: torch.device,
        dtype: torch.dtype,
        visits: int = 0,
        field_scales: FieldScales | None = None,
    ) -> None:
        """``visits`` is the number of points, over all steps, that training will evaluate."""
        self.problem = problem
        self.device = device
        self.dtype = dtype
        self.visits = visits
        self.network: MultiFieldNetwork | ModuleNetwork
        if isinstance(network, torch.nn.Module):
            self.network = ModuleNetwork(network, problem, device, dtype)
        else:
            subnets = subnets_for(problem, network) if isinstance(network, MLP) else network
            work = visits * MultiFieldNetwork(subnets, problem).size
            self.network = MultiFieldNetwork(subnets, problem, layers_for(device, dtype, work))
        self.size = self.network.size + len(problem.unknowns)
        self.field_scales = field_scales or FieldScales.plain(problem)
        self._scaled = self.field_scales[:2] != FieldScales.plain(problem)[:2]
        self._offset, self._scale = (self.tensor(part) for part in self.field_scales[:2])
        self.coefficients = Coefficients(problem.unknowns, self.tensor)
        #: The lower and upper bounds on the unknowns' part of ``theta``.
        self.limits = self.coefficients.limits
        terms = enumerate(problem.terms)
        self.values = {k: self.tensor(t.values) for k, t in terms if isinstance(t, DataTerm)}
        #: The factor ``(S, columns)`` on each term's residuals.
        self.scales = [self.tensor([[t.weight**0.5] * t.columns]) for t in problem.terms]
        #: In a problem with data: the factor ``(S, P)`` on each weight's square in the loss.
        self.decay: Tensor | None = None
        #: A further factor ``(S, rows)`` on each residual of the current batch.
        self.robust_weights: Tensor | None = None
        #: Whether the robust weights also compensate for the equation's varying coefficients.
        self.uneven = False
        #: In a family: from points ``(S, n, ·)`` to the factors ``(S, n)`` of their members.
        self.by_member: Callable[[Tensor], Tensor] | None = None
        #: The size of each of the equation's derivatives, for a wave of two radians across the box.
        self.slow_wave = self.tensor(problem.terms[0].sizes(2 / problem.geometry.width.numpy()))
        self.workspace = Workspace()
        self._outputs = AffineOutputs(problem, self._offset, self._scale)
        #: During one step: what is known of each batch of points, by term and identity.
        self._sites: dict[tuple[int, int], Sites] | None = None

    def for_one_step(self) -> Objective:
        """A copy that remembers what depends on the points alone, which a step visits often."""
        other = copy.copy(self)
        other._sites = {}
        return other

    def _sites_at(self, index: int, points: Tensor) -> Sites:
        if self._sites is None:
            return Sites(points)
        if (index, id(points)) not in self._sites:
            term = self.problem.terms[index]
            is_layered = self.is_built_in
            features = self.built_in.features(points, term.keys, term.summed) if is_layered else ()
            self._sites[index, id(points)] = Sites(
                points, features, self._outputs.at(index, points)
            )
        return self._sites[index, id(points)]

    def weighted(
        self,
        *,
        scales: Sequence[Tensor] | None = None,
        decay: Tensor | None = None,
        robust_weights: Tensor | None = None,
        uneven: bool | None = None,
        by_member: Callable[[Tensor], Tensor] | None = None,
    ) -> Objective:
        """A copy with other loss weights. An argument that is None keeps its value."""
        other = copy.copy(self)
        other.scales = self.scales if scales is None else list(scales)
        other.decay = self.decay if decay is None else decay
        other.robust_weights = self.robust_weights if robust_weights is None else robust_weights
        other.uneven = self.uneven if uneven is None else uneven
        other.by_member = by_member or self.by_member
        return other

    def by_members(self, index: int, points: Tensor, values: Tensor) -> Tensor:
        """Values ``(S, n, ·)`` at a term's points, times the family's loss weights.

        A mean is not weighted.
        """
        if self.by_member is None or isinstance(self.problem.terms[index], MeanTerm):
            return values
        return values * self.by_member(points)[:, :, None]

    def with_unknowns_held(self, theta: Tensor) -> Objective:
        other = copy.copy(self)
        other.limits = theta[:, self.network.size :].expand(2, -1, -1)
        return other

    def clamped(self, theta: Tensor) -> Tensor:
        if self.limits is None:
            return theta
        weights, raw = theta.tensor_split([self.network.size], 1)
        return torch.cat([weights, raw.clamp(*self.limits)], 1)

    def with_tangent(self, tangent: Tensor | None) -> Objective:
        other = copy.copy(self)
        other.network = self.built_in.with_tangent(tangent)
        return other

    @property
    def is_built_in(self) -> bool:
        """False for the user's module, which cannot be rescaled, grown or refined."""
        return isinstance(self.network, MultiFieldNetwork)

    @property
    def built_in(self) -> MultiFieldNetwork:
        assert isinstance(self.network, MultiFieldNetwork)
        return self.network

    @property
    def own_module(self) -> ModuleNetwork:
        assert isinstance(self.network, ModuleNetwork)
        return self.network

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def initial(self, rngs: Sequence[np.random.Generator]) -> Tensor:
        unknowns = self.coefficients.raw(self.problem.unknowns.values()).tolist()
        starts = [
            self.built_in.initial(rng) if self.is_built_in else self.own_module.initial(rng, s)
            for s, rng in enumerate(rngs)
        ]
        return self.tensor(np.stack([np.r_[start, unknowns] for start in starts]))

    def of_seed(self, s: int) -> Objective:
        """The objective of seed ``s`` alone, in float64."""
        network = self.built_in.subnets if self.is_built_in else self.own_module.module_of(s)
        alone = Objective(
            self.problem, network, self.device, torch.float64, self.visits, self.field_scales
        )
        decay = None if self.decay is None else self.decay[s : s + 1].double()
        return alone.weighted(scales=[own[s : s + 1].double() for own in self.scales], decay=decay)

    def unknowns(self, theta: Tensor) -> Tensor:
        return self.coefficients.values(theta[:, self.network.size :])

    def unknown_derivatives(self, theta: Tensor) -> Tensor:
        return self.coefficients.partials(theta[:, self.network.size :])

    def in_units(self, jets: Tensor) -> Tensor:
        """From the network's derivatives ``(keys, n, fields)`` to the fields'."""
        if not self._scaled:
            return jets
        sides = jets.shape[2] // len(self._scale)
        jets = jets.unflatten(2, (sides, -1)) * self._scale
        jets[0].add_(self._offset)
        return jets.flatten(2)

    def fields(self, theta: Tensor, x: Tensor) -> Tensor:
        """The fields ``(n, k)`` of one seed, at points ``(n, d)``."""
        return self.from_raw(self.raw(theta, x), x)

    def raw(self, theta: Tensor, x: Tensor) -> Tensor:
        """The network's values ``(1, n, k)``."""
        parts = x.split(self.chunk(1, 0, False))
        jets = [self.network.forward(theta, part[None], ((),))[0][0] for part in parts]
        return torch.cat(jets, 2).permute(1, 2, 0)

    def from_raw(self, raw: Tensor, x: Tensor) -> Tensor:
        return self.problem.transform(self.in_units(raw)[0], x.unbind(1))

    def penalty(self, theta: Tensor) -> Tensor | float:
        return 0.0 if self.decay is None else (self.decay * theta.square()).sum(1)

    def loss(self, theta: Tensor, residuals: Tensor) -> Tensor:
        """Each seed's loss at ``theta``, given its residuals there."""
        squares = residuals.square().sum(1)
        return squares if self.decay is None else squares + self.penalty(theta)

    def lengths(self, batch: Batch) -> list[int]:
        pairs = zip(self.problem.terms, batch, strict=True)
        return [term.rows(x.shape[1]) * term.columns for term, x in pairs]

    def chunk(self, seeds: int, index: int, jacobian: bool) -> int:
        """The number of points in a chunk.

        It is large, since autograd costs milliseconds per chunk.
        """
        entries = seeds * self.network.width * len(self.problem.terms[index].keys)
        points = chunk_size(self.device, entries, 2**21)
        if jacobian:
            points = min(points, chunk_size(self.device, seeds * self.size, 2**23))
        return max(64, points)

    def _chunks(
        self, theta: Tensor, index: int, points: Tensor, differentiate: bool, jacobian: bool = False
    ) -> Iterator[tuple[Tensor, Tensor, Any, list[Tensor]]]:
        """Per chunk: its points, residuals ``(S, n, columns)``, the tape and autograd's leaves.

        ``theta`` may hold several sets of weights, one after the other, for the same points.
        """
        term = self.problem.terms[index]
        seeds = len(theta)
        size = self.chunk(seeds, index, jacobian)
        count = points.shape[1]
        if not isinstance(term, MeanTerm):
            parts = points.tensor_split(-(-count // size), dim=1)
        else:  # keep a mean's slices whole, and give each its own tape when differentiating
            nodes = count // term.slices
            parts = points.split(nodes if differentiate else nodes * max(1, size // nodes), dim=1)
        # On a subsample of the data only the Jacobian is used, so the values are not subtracted.
        done = 0
        measured = isinstance(term, DataTerm) and count == len(term.points)
        whole = self._sites_at(index, points)
        for part in parts:
            n = part.shape[1]
            sites = whole.part(slice(done, done + n), seeds // len(points))
            x = sites.x
            if sites.features:
                jets, tape = self.built_in.forward(theta, x, term.keys, term.summed, sites.features)
            else:
                jets, tape = self.network.forward(theta, x, term.keys, term.summed)
            leaves = [jets.requires_grad_(differentiate)]
            unknowns: Sequence[Tensor] = ()
            if self.problem.unknowns:
                values = self.unknowns(theta)[:, :, None].repeat(1, 1, n)
                leaves.append(values.requires_grad_(differentiate))
                unknowns = values.transpose(0, 1).flatten(1).unbind(0)
            spec = spec_of(self.problem)
            if sites.output is None:
                fields = self.in_units(jets.permute(2, 0, 3, 1).flatten(1, 2))
            else:
                spec, fields = replace(spec, output=None), sites.output.applied(jets)
            residual = term.evaluate(spec, fields, x.flatten(0, 1), unknowns)
            residual = residual.unflatten(0, (seeds, n))
            if measured:
                residual = residual - self.values[index][done : done + n]
            if isinstance(term, MeanTerm):
                weights = x[:, :, -1:].unflatten(1, (-1, nodes))
                weights = weights / weights.sum(2, keepdim=True)
                residual = (weights * residual.unflatten(1, (-1, nodes))).sum(2)
            yield x, residual, tape, leaves
            done += n

    def plain(self, theta: Tensor, index: int, points: Tensor) -> Tensor:
        """One term's residuals ``(S, n, columns)`` as the user wrote them."""
        chunks = self._chunks(theta, index, points, False)
        return joined([residual.detach() for _, residual, _, _ in chunks], 1)

    def residuals(self, theta: Tensor, batch: Batch) -> Tensor:
        """The scaled residuals ``(S, rows)``, in the order of ``pieces``."""
        return self.residuals_at([theta], batch)[0]

    def residuals_at(self, thetas: Sequence[Tensor], batch: Batch) -> Sequence[Tensor]:
        """``residuals`` for several sets of weights, with one call of the user's functions."""
        copies = len(thetas)
        stacked = joined(thetas, 0)
        parts = []
        for index, points in enumerate(batch):
            plain = self.plain(stacked, index, points).unflatten(0, (copies, -1))
            parts.append((plain * self._row_scales(index, points, plain.shape[2])).mT.flatten(2))
        rows = joined(parts, 2)
        return (rows if self.robust_weights is None else rows * self.robust_weights).unbind(0)

    def _row_scales(self, index: int, points: Tensor, rows: int) -> Tensor:
        """The factors ``(S, n or 1, columns)`` on the residuals of a term with so many rows."""
        return self.by_members(index, points, self.scales[index][:, None] / rows**0.5)

    def term_losses(self, residuals: Tensor, batch: Batch) -> Tensor:
        """Each term's share ``(S, terms)`` of the loss."""
        parts = residuals.square().split(self.lengths(batch), dim=1)
        return joined([part.sum(1, keepdim=True) for part in parts], 1)

    def pieces(self, theta: Tensor, batch: Batch, jacobian: bool = True) -> Iterator[Piece]:
        start = 0
        partials = self.unknown_derivatives(theta)[:, :, None]
        for index, points in enumerate(batch):
            term = self.problem.terms[index]
            total = term.rows(points.shape[1])
            done = 0
            for x, residual, tape, leaves in self._chunks(theta, index, points, True, jacobian):
                scaled = residual * self._row_scales(index, x, total)
                for column, part in enumerate(scaled.unbind(2)):
                    at = start + column * total + done
                    if self.robust_weights is not None:
                        part = part * self.robust_weights[:, at : at + part.shape[1]]
                    # Row i depends on point i alone, so the sum's gradient holds every row.
                    cotangent, *by_unknowns = gradient(part, leaves)
                    unknown = by_unknowns[0] * partials if by_unknowns else x.mT[:, :0]
                    if isinstance(term, MeanTerm):
                        unknown = unknown.sum(2, keepdim=True)
                    yield Piece(
                        index,
                        column,
                        x,
                        term.keys,
                        term.summed,
                        slice(at, at + part.shape[1]),
                        part.detach(),
                        self.network,
                        tape,
                        leaves[0].detach(),
                        cotangent.contiguous(),
                        unknown,
                    )
                done += residual.shape[1]
            start += total * term.columns

    def pull_back(
        self, theta: Tensor, batch: Batch, vector: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The residuals r, and Jᵀ·vector. The default Jᵀr is half the loss's gradient."""
        residuals = theta.new_empty(len(theta), sum(self.lengths(batch)))
        total = torch.zeros_like(theta)
        for piece in self.pieces(theta, batch, jacobian=False):
            residuals[:, piece.rows] = piece.residual
            factor = (piece.residual if vector is None else vector[:, piece.rows])[:, None]
            piece.network.pull_back(piece.tape, piece.cotangent * factor[:, None], total)
            if self.problem.unknowns:
                total[:, self.network.size :].add_((piece.unknown * factor).sum(2))
        return residuals, total
