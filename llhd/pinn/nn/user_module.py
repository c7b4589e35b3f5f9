"""Derivatives by autograd, for any ``torch.nn.Module``."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd.pinn.nn.own_modules import BySeed, plain_copy
from llhd.pinn.problem.field import Key, derivatives, gradient
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.tracing import check_network


class ModuleNetwork:
    """Copies of the user's modules, whose trainable parameters are given as one vector a seed.

    They see points in the user's units, with each periodic input as two columns: sine, cosine.
    """

    def __init__(
        self, module: torch.nn.Module, problem: Problem, device: torch.device, dtype: torch.dtype
    ) -> None:
        given = module if isinstance(module, BySeed) else [module]
        self.modules = [plain_copy(own).to(device=device, dtype=dtype).eval() for own in given]
        self.problem = problem
        named = self.modules[0].named_parameters()
        self._shapes = {name: tuple(p.shape) for name, p in named if p.requires_grad}
        if not self._shapes:
            raise ValueError("the network has no trainable parameter")
        self._sizes = list(map(math.prod, self._shapes.values()))
        self.size = sum(self._sizes)
        self.width = math.isqrt(self.size) + 1
        self.vectorise = True
        check_network(spec_of(problem), problem.terms, self._module_values, device, dtype)

    def module_of(self, s: int) -> torch.nn.Module:
        """That of row s of the weights, whose rows may go through the seeds several times."""
        return self.modules[s % len(self.modules)]

    def parameter_shapes(self) -> list[tuple[int, ...]]:
        return list(self._shapes.values())

    def _jets(self, theta: Tensor, x: Tensor, keys: Sequence[Key], s: int) -> Tensor:
        """The derivatives ``(fields, keys, n)`` for one seed's weights."""
        inputs = [column.detach().requires_grad_() for column in x.unbind(1)]
        values = self._values(theta, torch.stack(inputs, 1), s)
        source = derivatives(values, inputs)
        fields = range(values.shape[1])
        return torch.stack([torch.stack([source(key, f) for key in keys]) for f in fields])

    def forward(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], summed: frozenset[int] = frozenset()
    ) -> tuple[Tensor, Any]:
        theta = theta[:, : self.size].detach().requires_grad_()
        x = x[:, :, : self.problem.space.d]
        jets = torch.stack([self._jets(own, x[s], keys, s) for s, own in enumerate(theta)])
        return jets.detach(), (theta, x, keys, jets)

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        theta, _, _, jets = tape
        out[:, : self.size] += gradient(jets * cotangent, [theta])[0]

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        theta, x, keys, _ = tape
        for s, weights in enumerate(theta):
            if self.vectorise:
                try:
                    out[s, : self.size] = self._rows(weights.detach(), x[s], keys, cotangent[s], s)
                    continue
                except RuntimeError as error:  # the module does something that vmap cannot follow
                    raise_if_out_of_memory(error)
                    self.vectorise = False
            for i in range(x.shape[1]):
                jets = self._jets(weights, x[s, i : i + 1], keys, s)
                out[s, : self.size, i] = gradient(jets[..., 0] * cotangent[s, ..., i], [weights])[0]

    def _rows(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], cotangent: Tensor, s: int
    ) -> Tensor:
        directions = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)

        def jet(weights: Tensor, point: Tensor, key: Key) -> Tensor:
            if not key:
                return self._values(weights, point[None], s)[0]
            lower = lambda moved: jet(weights, moved, key[1:])
            return torch.func.jvp(lower, (point,), (directions[key[0]],))[1]

        def pairing(weights: Tensor, point: Tensor, vector: Tensor) -> Tensor:
            return (torch.stack([jet(weights, point, key) for key in keys], 1) * vector).sum()

        rows = torch.func.vmap(torch.func.grad(pairing), in_dims=(None, 0, 2), out_dims=1)
        return rows(theta, x, cotangent)

    def _module_values(self, x: Tensor) -> Tensor:
        features = module_inputs(self.problem, x)
        try:
            raw = self.modules[0](features)
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            raise RuntimeError(
                f"the network fails on points of shape {tuple(features.shape)} ({error}); it gets "
                "a column for each input, and two for a periodic one"
            ) from error
        return module_outputs(self.problem, raw, len(x))

    def initial(self, rng: np.random.Generator, s: int = 0) -> np.ndarray:
        parts = [self.module_of(s).get_parameter(name).detach().flatten() for name in self._shapes]
        return torch.cat(parts).cpu().double().numpy()

    def _named(self, theta: Tensor) -> dict[str, Tensor]:
        pairs = zip(self._shapes.items(), theta.split(self._sizes), strict=True)
        return {name: part.view(shape) for (name, shape), part in pairs}

    def holding(self, theta: Tensor, s: int) -> torch.nn.Module:
        """A module of its own for seed s, with these weights."""
        module = copy.deepcopy(self.module_of(s))
        with torch.no_grad():
            for name, value in self._named(theta[: self.size]).items():
                module.get_parameter(name).copy_(value)
        return module

    def _values(self, theta: Tensor, x: Tensor, s: int) -> Tensor:
        features = module_inputs(self.problem, x)
        raw = torch.func.functional_call(self.module_of(s), self._named(theta), (features,))
        return module_outputs(self.problem, raw, len(x))


def module_inputs(problem: Problem, x: Tensor) -> Tensor:
    if not problem.periodic:
        return x
    columns = []
    for name, axis, column in zip(problem.space.names, problem.space.axes, x.T, strict=True):
        if name in problem.periodic:
            angle = 2 * math.pi * axis.to_unit(column)
            columns += [torch.sin(angle), torch.cos(angle)]
        else:
            columns.append(column)
    return torch.stack(columns, 1)


def module_outputs(problem: Problem, raw: Tensor, n: int) -> Tensor:
    k = len(problem.fields)
    if raw.shape != (n, k) and not (k == 1 and raw.shape == (n,)):
        raise ValueError(
            f"the network gave shape {tuple(raw.shape)} for {n} points; "
            f"it must give ({n}, {k}), one column per field"
        )
    return raw.reshape(n, k)
