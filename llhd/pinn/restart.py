"""Going on from an earlier solution."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import torch
from torch import Tensor

from llhd.pinn.network import TaylorNetwork
from llhd.pinn.objective import Objective
from llhd.pinn.problem import Problem
from llhd.pinn.solution import Solution


def choose_network(problem: Problem, network: Any, start: Solution | None) -> Any:
    """The ``network`` option: as given, or else that of ``start``."""
    if isinstance(network, Solution):
        raise TypeError("network must be an MLP or a module; to go on from a solution, use start=")
    if start is None:
        return network
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution, as from Solution.load(path), not {start!r}")
    old = start.problem
    for what, before, now in (
        ("inputs", old.space.names, problem.space.names),
        ("fields", old.fields, problem.fields),
        ("periodic inputs", old.periodic, problem.periodic),
    ):
        if before != now:
            raise ValueError(
                f"start has the {what} {before} and the problem {now}; make them the same"
            )
    layers = getattr(start.network, "layers", None)
    spec = layers.spec if isinstance(layers, TaylorNetwork) else None
    if network is not None and network != spec:
        raise ValueError("start brings its own network; leave network= out")
    if spec is not None:
        return spec
    module = copy.deepcopy(start.network)
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(name not in start._frozen)
    return module


def parameters(objective: Objective, fresh: Tensor, start: Solution) -> Tensor:
    """The row of ``theta`` that stands for ``start``. What it lacks is taken from ``fresh``."""
    problem, network, theta = objective.problem, objective.network, fresh.clone()
    if isinstance(network, TaylorNetwork):
        weights = next(start.parameters()).detach().to(theta)
        theta[: network.size] = network.rescaled(weights, start.problem.space.axes)
    for k, name in enumerate(problem.unknowns):
        if name in start.unknowns:
            theta[network.size + k] = start.unknowns[name] / objective.units[k]
    if not _same_output(problem, start):
        warnings.warn(
            "the problem's output function differs from that of start, so training begins at "
            "its weights but not at its values",
            stacklevel=4,
        )
    return theta


def _same_output(problem: Problem, start: Solution) -> bool:
    like, old = next(start.parameters()), start.problem
    ramp = torch.linspace(0.1, 0.9, 7, dtype=torch.float64, device=like.device)
    inputs = [axis.from_unit(ramp) for axis in old.space.axes]
    raw = ramp[:, None].expand(-1, len(old.fields))
    return torch.allclose(problem.transform(raw, inputs), old.transform(raw, inputs))
