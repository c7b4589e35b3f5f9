"""Derivatives of a map that treats each row alone, in the memory of its input and its result.

Autograd keeps every intermediate tensor of a call, which here is a kernel row for each query. This
keeps the queries alone, and its backward pass computes the vector–Jacobian product from them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from llhd._common.containers import in_forward_mode


@dataclass(frozen=True)
class RowWise:
    #: From rows ``(q, d)`` to ``(q, c)``, as fast as can be.
    values: Callable[[Tensor], Tensor]
    #: The same in operations that autograd follows, for derivatives of higher order.
    differentiable: Callable[[Tensor], Tensor]
    #: The rows whose autograd graph fits in memory.
    step: int
    #: From the rows and cotangents ``(q, c)`` to the vector–Jacobian products ``(q, d)``, if fused.
    fused_product: Callable[[Tensor, Tensor], Tensor] | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        return self.differentiable(rows) if in_forward_mode(rows) else _Values.apply(rows, self)

    def product(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        if self.fused_product is not None:
            return self.fused_product(rows.detach(), cotangents.detach())
        products = torch.empty_like(rows)
        for start in range(0, len(rows), self.step):
            own = slice(start, start + self.step)
            with torch.enable_grad():
                part = rows[own].detach().requires_grad_()
                (found,) = torch.autograd.grad(self.differentiable(part), part, cotangents[own])
            products[own] = found
        return products

    def differentiable_product(self, rows: Tensor, cotangents: Tensor) -> Tensor:
        return torch.func.vjp(self.differentiable, rows)[1](cotangents)[0]


def _as_rows(size: int, dim: int | None, tensor: Tensor) -> Tensor:
    """Merge ``vmap``'s batch dimension into the rows."""
    whole = tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
    return whole.flatten(0, 1)


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, job: RowWise) -> Tensor:
        return job.values(rows.detach())

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        rows, context.job = inputs
        context.save_for_backward(rows)

    @staticmethod
    def backward(context: Any, cotangents: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        (rows,) = context.saved_tensors
        # torch.autograd.grad(is_grads_batched=True) batches in an older way, which has no rules.
        if torch._C._functorch.is_legacy_batchedtensor(cotangents):
            creates_graph = torch.is_grad_enabled()
            with torch.enable_grad():
                values = context.job.differentiable(rows)
            return torch.autograd.grad(values, rows, cotangents, create_graph=creates_graph)[
                0
            ], None
        return _Product.apply(rows, cotangents, context.job), None

    @staticmethod
    def vmap(info: Any, dims: Any, rows: Tensor, job: RowWise) -> tuple[Tensor, int]:  # type: ignore[override]
        values = _Values.apply(_as_rows(info.batch_size, dims[0], rows), job)
        return values.unflatten(0, (info.batch_size, -1)), 0


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, cotangents: Tensor, job: RowWise) -> Tensor:
        return job.product(rows, cotangents)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        rows, cotangents, context.job = inputs
        context.save_for_backward(rows, cotangents)

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, Tensor, None]:  # type: ignore[override]
        pull_back = torch.func.vjp(context.job.differentiable_product, *context.saved_tensors)[1]
        by_rows, by_cotangents = pull_back(outer)
        return by_rows, by_cotangents, None

    @staticmethod
    def vmap(info: Any, dims: Any, *inputs: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        merged = (_as_rows(info.batch_size, dims[k], inputs[k]) for k in range(2))
        return _Product.apply(*merged, inputs[2]).unflatten(0, (info.batch_size, -1)), 0
