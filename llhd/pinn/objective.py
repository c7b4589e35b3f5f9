"""The loss as a vector of residuals, with its gradient and Jacobian, computed in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._fused import load_kernels
from llhd._memory import chunk_size
from llhd.pinn.autograd import AutogradNetwork, ModuleNetwork
from llhd.pinn.field import gradient
from llhd.pinn.network import MLP, TaylorNetwork
from llhd.pinn.problem import Problem
from llhd.pinn.workspace import Workspace

#: The points ``(S, n, d)`` of each term.
Batch = Sequence[Tensor]
#: Fewer points·steps·weights do not pay for loading the fused kernels.
SMALL_JOB = 5 * 10**7


class Piece(NamedTuple):
    """One column of one term on a chunk of points."""

    #: Where it lies in the residual vector.
    rows: slice
    #: The scaled residuals ``(S, n)``.
    residual: Tensor
    network: TaylorNetwork | AutogradNetwork
    tape: Any
    #: The residual's derivatives by the network's ``(S, fields, keys, n)``, and by the unknowns.
    cotangent: Tensor
    unknown: Tensor

    def jacobian(self, out: Tensor) -> None:
        self.network.jacobian(self.tape, self.cotangent, out)
        out[:, self.network.size :] = self.unknown


class Objective:
    """loss = ‖residuals‖², a weighted sum of each term's mean square.

    A row of ``theta`` ``(S, P)`` holds one member's weights and then its unknown coefficients,
    in units of their starting values.
    """

    def __init__(
        self,
        problem: Problem,
        network: MLP | torch.nn.Module,
        device: torch.device,
        dtype: torch.dtype,
        visits: int = 0,
    ) -> None:
        """``visits`` is the number of points, over all steps, that training will evaluate."""
        self.problem, self.device, self.dtype = problem, device, dtype
        self.network: TaylorNetwork | ModuleNetwork
        self.networks: list[TaylorNetwork | AutogradNetwork]
        if isinstance(network, MLP):
            fast = TaylorNetwork(network, problem)
            if device.type == "cpu" and dtype == torch.float64 and visits * fast.size >= SMALL_JOB:
                fused = load_kernels("llhd.pinn.fused")
                fast = fused.FusedNetwork(network, problem) if fused else fast
            self.network = fast
            slow = AutogradNetwork(fast.values, fast.size)
            self.networks = [fast if len(t.keys[-1]) <= 2 else slow for t in problem.terms]
        elif isinstance(network, torch.nn.Module):
            self.network = ModuleNetwork(network, problem, device, dtype)
            self.networks = [self.network] * len(problem.terms)
        else:
            raise TypeError(f"network must be an MLP or a torch.nn.Module, not {network!r}")
        self.size = self.network.size + len(problem.unknowns)
        self.units = self.tensor([abs(value) or 1.0 for value in problem.unknowns.values()])
        self.values = [None if t.values is None else self.tensor(t.values) for t in problem.terms]
        #: The factor ``(S, columns)`` on each term's residuals.
        self.scales = [self.tensor([[t.weight**0.5] * t.columns]) for t in problem.terms]
        self.workspace = Workspace()

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def initial(self, rngs: Sequence[np.random.Generator]) -> Tensor:
        unknowns = np.sign(list(self.problem.unknowns.values()))
        return self.tensor(np.stack([np.r_[self.network.initial(rng), unknowns] for rng in rngs]))

    def unknowns(self, theta: Tensor) -> Tensor:
        return theta[:, self.network.size :] * self.units

    def lengths(self, batch: Batch) -> list[int]:
        return [x.shape[1] * t.columns for t, x in zip(self.problem.terms, batch, strict=True)]

    def chunk(self, members: int, index: int, jacobian: bool) -> int:
        """Points at a time. Each chunk costs milliseconds of autograd, so they are large."""
        entries = members * self.network.width * len(self.problem.terms[index].keys)
        points = chunk_size(self.device, entries, 2**21)
        if jacobian:
            points = min(points, chunk_size(self.device, members * self.size, 2**23))
        return max(64, points)

    def _chunks(
        self, theta: Tensor, index: int, points: Tensor, differentiate: bool, jacobian: bool = False
    ) -> Iterator[tuple[Tensor, Any, list[Tensor]]]:
        """Per chunk: plain residuals ``(S, n, columns)``, the tape, and the autograd leaves."""
        term, members = self.problem.terms[index], len(theta)
        count = -(-points.shape[1] // self.chunk(members, index, jacobian))
        done = 0
        for x in points.tensor_split(count, dim=1):
            n = x.shape[1]
            jets, tape = self.networks[index].forward(theta, x, term.keys)
            unknowns = self.unknowns(theta)[:, :, None].repeat(1, 1, n)
            leaves = [jets.requires_grad_(differentiate), unknowns.requires_grad_(differentiate)]
            residual = term.evaluate(
                self.problem,
                jets.permute(2, 0, 3, 1).flatten(1, 2),
                x.flatten(0, 1),
                unknowns.transpose(0, 1).flatten(1).unbind(0),
            ).unflatten(0, (members, n))
            values = self.values[index]
            yield (residual if values is None else residual - values[done : done + n]), tape, leaves
            done += n

    def plain(self, theta: Tensor, index: int, points: Tensor) -> Tensor:
        """One term's residuals ``(S, n, columns)`` as the user wrote them."""
        return torch.cat([r.detach() for r, _, _ in self._chunks(theta, index, points, False)], 1)

    def residuals(self, theta: Tensor, batch: Batch) -> Tensor:
        """The scaled residuals ``(S, rows)``, in the order of ``pieces``."""
        return self.residuals_at([theta], batch)[0]

    def residuals_at(self, thetas: Sequence[Tensor], batch: Batch) -> Sequence[Tensor]:
        """``residuals`` for several sets of weights, with one call of the user's functions."""
        copies, parts = len(thetas), []
        for index, points in enumerate(batch):
            plain = self.plain(torch.cat(list(thetas)), index, points.repeat(copies, 1, 1))
            scale = self.scales[index][:, None] / points.shape[1] ** 0.5
            parts.append((plain.unflatten(0, (copies, -1)) * scale).mT.flatten(2))
        return torch.cat(parts, 2).unbind(0)

    def term_losses(self, residuals: Tensor, batch: Batch) -> Tensor:
        """Each term's share ``(S, terms)`` of the loss."""
        parts = residuals.square().split(self.lengths(batch), dim=1)
        return torch.stack([part.sum(1) for part in parts], 1)

    def pieces(self, theta: Tensor, batch: Batch, jacobian: bool = True) -> Iterator[Piece]:
        start = 0
        for index, points in enumerate(batch):
            total, done = points.shape[1], 0
            for residual, tape, leaves in self._chunks(theta, index, points, True, jacobian):
                scaled = residual * (self.scales[index][:, None] / total**0.5)
                for column, part in enumerate(scaled.unbind(2)):
                    # Row i depends on point i alone, so the sum's gradient holds every row.
                    cotangent, unknown = gradient(part, leaves)
                    at = start + column * total + done
                    yield Piece(
                        slice(at, at + part.shape[1]),
                        part.detach(),
                        self.networks[index],
                        tape,
                        cotangent.contiguous(),
                        unknown * self.units[:, None],
                    )
                done += residual.shape[1]
            start += total * self.problem.terms[index].columns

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
            total[:, self.network.size :] += (piece.unknown * factor).sum(2)
        return residuals, total

    def balance(self, theta: Tensor, batch: Batch) -> None:
        """Scale every residual to respond to the weights as strongly as the first equation.

        Training then does not depend on the units that each term is written in.
        """
        terms = self.problem.terms
        if sum(term.columns for term in terms) == 1:
            return
        batch = [x[:, :: max(1, x.shape[1] // 256)] for x in batch]
        values, self.values = self.values, [None] * len(terms)  # they do not move the Jacobian
        squares = theta.new_empty(len(theta), sum(self.lengths(batch)))
        for piece in self.pieces(theta, batch):
            rows = self.workspace.take("J", theta, len(theta), self.size, piece.residual.shape[1])
            piece.jacobian(rows)
            squares[:, piece.rows] = rows[:, : self.network.size].square().sum(1)
        self.values = values
        norms = [
            part.unflatten(1, (term.columns, -1)).sum(2).sqrt() / term.weight**0.5
            for term, part in zip(terms, squares.split(self.lengths(batch), 1), strict=True)
        ]
        for index, norm in enumerate(norms):
            ratio = norms[0][:, :1] / norm
            # A condition that the output builds in has no response, and needs no weight.
            usable = (ratio > 1e-10) & (ratio < 1e10)
            self.scales[index] = self.scales[index] * ratio.where(usable, 1.0)
