"""Expressions in a solution and its derivatives, at any points."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from llhd._common.containers import as_tensor, by_name, stack_columns
from llhd._device.budget import chunk_size
from llhd._device.precision import full_precision
from llhd._device.user_functions import on_its_device
from llhd.pinn.problem.field import derivatives
from llhd.pinn.problem.normals import normals_at, term_with_normals
from llhd.pinn.problem.problem import Problem, parameter_names, spec_of

NAME = "the function"


@full_precision()
def exact_values(problem: Problem, x: Tensor) -> Tensor:
    """The fields ``(n, k)`` of the problem's exact solution."""
    exact: Any = problem.exact
    truth = on_its_device("exact", lambda device: exact(*x.to(device).unbind(1)), x.device)
    columns = by_name(truth, problem.fields, "the exact solution")
    if columns is not None or isinstance(truth, (tuple, list)):
        truth = stack_columns(columns or truth, "the exact solution", x.device)
    return as_tensor(truth, "the exact solution", x.device).reshape(len(x), len(problem.fields))


def evaluate(
    problem: Problem,
    values: Callable[[Tensor], Tensor],
    unknowns: Mapping[str, float],
    function: Callable[..., Any],
    x: Tensor,
) -> Tensor:
    """``(n, columns)``. ``values`` gives the fields ``(n, k)``, and autograd their derivatives."""
    spec = replace(spec_of(problem), unknowns=unknowns, output=None)
    term = term_with_normals(spec, problem.terms, NAME, function, parameter_names(problem))
    if not len(x):
        return x.new_zeros(0, term.columns)
    keeps_graph = torch.is_grad_enabled()
    # Nested autograd stores a few hundred numbers per point, and three times more for each order.
    size = chunk_size(x.device, 3 ** len(term.keys[-1]) * len(term.keys), 2**17)
    parts = []
    for chunk in x.split(max(256, size)):
        normals = None
        if term.normal:
            normals = normals_at(problem.geometry, chunk.detach(), list(term.normal))
        with torch.inference_mode(False), torch.enable_grad():
            tracked = keeps_graph and chunk.requires_grad
            chunk = chunk if tracked else chunk.detach().clone()
            inputs = [column.clone().requires_grad_() for column in chunk.unbind(1)]
            source = derivatives(values(torch.stack(inputs, 1)), inputs)
            coefficients = [torch.full_like(chunk[:, 0], value) for value in unknowns.values()]
            found = term.apply(spec, source, chunk.T.clone().unbind(0), coefficients, normals)
        parts.append(found if tracked else found.detach())
    return torch.cat(parts)
