"""Derivatives by autograd, for any ``torch.nn.Module``."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd.pinn.problem.field import Key, derivatives, gradient
from llhd.pinn.problem.problem import Problem, spec_of
from llhd.pinn.problem.tracing import check_network


class AutogradNetwork:
    """Derivatives by autograd, for a function ``values(weights (P,), x (n, d))``."""

    def __init__(self, values: Callable[[Tensor, Tensor], Tensor], size: int) -> None:
        self.values = values
        self.size = size
        self.width = math.isqrt(size) + 1
        self.vectorise = True

    def _jets(self, theta: Tensor, x: Tensor, keys: Sequence[Key]) -> Tensor:
        """The derivatives ``(fields, keys, n)`` for one seed's weights."""
        inputs = [column.detach().requires_grad_() for column in x.unbind(1)]
        values = self.values(theta, torch.stack(inputs, 1))
        source = derivatives(values, inputs)
        fields = range(values.shape[1])
        return torch.stack([torch.stack([source(key, f) for key in keys]) for f in fields])

    def forward(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], summed: frozenset[int] = frozenset()
    ) -> tuple[Tensor, Any]:
        theta = theta[:, : self.size].detach().requires_grad_()
        jets = torch.stack([self._jets(t, p, keys) for t, p in zip(theta, x, strict=True)])
        return jets.detach(), (theta, x, keys, jets)

    def pull_back(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        theta, _, _, jets = tape
        out[:, : self.size] += gradient(jets * cotangent, [theta])[0]

    def jacobian(self, tape: Any, cotangent: Tensor, out: Tensor) -> None:
        theta, x, keys, _ = tape
        for s, weights in enumerate(theta):
            if self.vectorise:
                try:
                    out[s, : self.size] = self._rows(weights.detach(), x[s], keys, cotangent[s])
                    continue
                except RuntimeError as error:  # the module does something that vmap cannot follow
                    raise_if_out_of_memory(error)
                    self.vectorise = False
            for i in range(x.shape[1]):
                jets = self._jets(weights, x[s, i : i + 1], keys)
                out[s, : self.size, i] = gradient(jets[..., 0] * cotangent[s, ..., i], [weights])[0]

    def _rows(self, theta: Tensor, x: Tensor, keys: Sequence[Key], cotangent: Tensor) -> Tensor:
        directions = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)

        def jet(weights: Tensor, point: Tensor, key: Key) -> Tensor:
            if not key:
                return self.values(weights, point[None])[0]
            lower = lambda moved: jet(weights, moved, key[1:])
            return torch.func.jvp(lower, (point,), (directions[key[0]],))[1]

        def pairing(weights: Tensor, point: Tensor, vector: Tensor) -> Tensor:
            return (torch.stack([jet(weights, point, key) for key in keys], 1) * vector).sum()

        rows = torch.func.vmap(torch.func.grad(pairing), in_dims=(None, 0, 2), out_dims=1)
        return rows(theta, x, cotangent)


class ModuleNetwork(AutogradNetwork):
    """A copy of the user's module, whose trainable parameters are given as one vector.

    It sees points in the user's units, with each periodic input as two columns: sine, cosine.
    """

    def __init__(
        self, module: torch.nn.Module, problem: Problem, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.module = copy.deepcopy(module).to(device=device, dtype=dtype).eval()
        self.problem = problem
        self.parameters = {k: p for k, p in self.module.named_parameters() if p.requires_grad}
        if not self.parameters:
            raise ValueError("the network has no trainable parameter")
        super().__init__(self._values, sum(p.numel() for p in self.parameters.values()))
        check_network(spec_of(problem), problem.terms, self._module_values, device, dtype)

    def _module_values(self, x: Tensor) -> Tensor:
        return module_outputs(self.problem, self.module(module_inputs(self.problem, x)), len(x))

    def forward(
        self, theta: Tensor, x: Tensor, keys: Sequence[Key], summed: frozenset[int] = frozenset()
    ) -> tuple[Tensor, Any]:
        return super().forward(theta, x[:, :, : self.problem.space.d], keys)

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        flat = torch.cat([p.detach().flatten() for p in self.parameters.values()])
        return flat.cpu().double().numpy()

    def named(self, theta: Tensor) -> dict[str, Tensor]:
        parts = theta.split([p.numel() for p in self.parameters.values()])
        return {
            k: v.view(p.shape) for (k, p), v in zip(self.parameters.items(), parts, strict=True)
        }

    def holding(self, theta: Tensor) -> torch.nn.Module:
        """A module of its own with these weights."""
        module = copy.deepcopy(self.module)
        with torch.no_grad():
            for name, value in self.named(theta).items():
                module.get_parameter(name).copy_(value)
        return module

    def _values(self, theta: Tensor, x: Tensor) -> Tensor:
        features = module_inputs(self.problem, x)
        raw = torch.func.functional_call(self.module, self.named(theta), (features,))
        return module_outputs(self.problem, raw, len(x))


def module_inputs(problem: Problem, x: Tensor) -> Tensor:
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
