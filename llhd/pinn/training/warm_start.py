"""Going on from an earlier solution."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.pinn.nn.multi_field import MultiFieldNetwork
from llhd.pinn.nn.own_modules import Marched, made_by
from llhd.pinn.nn.piecewise import PiecewiseNetwork, SlabNetwork
from llhd.pinn.problem.problem import Problem
from llhd.pinn.solution import Solution, frozen_parameters
from llhd.space import Log
from llhd.warnings import ProblemWarning, warn


class WarmStart(NamedTuple):
    """What an earlier solution hands on: its networks with their weights, in order of time."""

    networks: Sequence[tuple[MultiFieldNetwork, Tensor]] = ()
    unknowns: Mapping[str, float] = {}
    #: The input in which it marched.
    time: int | None = None


def choose_network(
    problem: Problem, network: Any, start: Solution | None, seeds: Sequence[int]
) -> Any:
    """The ``network`` option: as given, or else that of ``start``."""
    if isinstance(network, Solution):
        raise TypeError("network must be an MLP or a module; to go on from a solution, use start=")
    if start is None:
        is_factory = callable(network) and not isinstance(network, torch.nn.Module)
        return made_by(network, seeds) if is_factory else network
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution, as from Solution.load(path), not {start!r}")
    old = start.problem
    for what, before, now in (
        ("inputs", old.space.names, problem.space.names),
        ("fields", old.fields, problem.fields),
        ("regions", old.geometry.region_names, problem.geometry.region_names),
        ("periodic inputs", old.periodic, problem.periodic),
        ("Log ranges in", _logs(old), _logs(problem)),
    ):
        if before != now:
            raise ValueError(
                f"start has the {what} {before} and the problem {now}; make them the same"
            )
    if not _same_output(problem, start):
        warn(
            "the problem's output function differs from that of start, so training begins at "
            "its weights but not at its values; give both the same output, or leave start out",
            ProblemWarning,
        )
    spec = _nets(start)[0].subnets[0].spec if isinstance(start.network, PiecewiseNetwork) else None
    if network is not None and network != spec:
        raise ValueError("start brings its own network; leave network= out")
    if spec is not None:
        _require_same_dependence(problem, _nets(start)[0])
        return network
    module = copy.deepcopy(start.network)
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(name not in frozen_parameters(start))
    return module


def was_refined(start: Solution | None) -> bool:
    return (
        start is not None
        and isinstance(start.network, PiecewiseNetwork)
        and any(start.network.anchors)
    )


def from_solution(problem: Problem, start: Solution | None) -> WarmStart:
    if start is None:
        return WarmStart()
    unknowns = {name: start.unknowns[name] for name in problem.unknowns if name in start.unknowns}
    if isinstance(start.network, Marched):
        names, periodic = start.problem.space.names, start.problem.periodic
        inputs = [k for k, name in enumerate(names) for _ in range(1 + (name in periodic))]
        return WarmStart(time=inputs[start.network.column])
    if not isinstance(start.network, PiecewiseNetwork):
        return WarmStart(unknowns=unknowns)
    networks = zip(start.network.networks, _nets(start), strict=True)
    time = start.network.time if start.windows else None
    return WarmStart([(network, net.weights.detach()) for network, net in networks], unknowns, time)


def _logs(problem: Problem) -> tuple[str, ...]:
    pairs = zip(problem.space.names, problem.space.axes, strict=True)
    return tuple(name for name, axis in pairs if isinstance(axis, Log))


def _nets(start: Solution) -> list[SlabNetwork]:
    assert isinstance(start.network, PiecewiseNetwork)
    return start.network.nets()


def _require_same_dependence(problem: Problem, net: SlabNetwork) -> None:
    for subnet in net.subnets:
        for name in (problem.fields[field] for field in subnet.fields):
            if subnet.inputs != tuple(
                problem.columns(problem.depends.get(name, problem.space.names))
            ):
                raise ValueError(f"in start, {name} depends on other inputs; make them the same")


def _same_output(problem: Problem, start: Solution) -> bool:
    like = next(start.parameters())
    old = start.problem
    ramp = torch.linspace(0.1, 0.9, 7, dtype=torch.float64, device=like.device)
    inputs = [axis.from_unit(ramp) for axis in old.space.axes]
    raw = ramp[:, None].expand(-1, len(old.fields))
    return torch.allclose(problem.transform(raw, inputs), old.transform(raw, inputs))
