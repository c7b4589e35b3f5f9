"""The training presets, and the checks on what a user overrides."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from llhd._checks import as_count, as_positive, choose
from llhd.designs import METHODS, LatticeDesign, RepeatedDesign
from llhd.pinn.network import MLP
from llhd.pinn.optimizers import OPTIMIZERS, Adam, GaussNewton, Optimizer
from llhd.pinn.problem import Problem
from llhd.space import Space

PRESETS: dict[str, dict[str, Any]] = {
    "default": {"network": MLP(), "optimizer": GaussNewton(), "n": 1597, "concentrate": 0.5},
    "accurate": {
        "network": MLP(18, 6),
        "optimizer": GaussNewton(300),
        "n": 1597,
        "concentrate": 1.0,
    },
    # Matsubara and Yaguchi (arXiv:2307.13869), whose protocol the paper follows.
    "cited": {
        "network": MLP(100, 4, sharpness=1.0),
        "optimizer": Adam(200_000),
        "n": 1597,
        "concentrate": 0.0,
    },
}


@dataclass(frozen=True, eq=False)
class Settings:
    """A preset with the user's choices laid over it."""

    design: Any
    design_options: Mapping[str, Any]
    n: int
    network: MLP | torch.nn.Module
    stages: tuple[Optimizer, ...]
    redraw: bool
    fold: list[int]
    concentrate: float


def resolve(
    problem: Problem,
    *,
    preset: str = "default",
    design: Any = "llhd",
    design_options: Mapping[str, Any] | None = None,
    n: int | None = None,
    network: MLP | torch.nn.Module | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    redraw: bool | None = None,
    fold: Any = None,
    concentrate: float | None = None,
) -> Settings:
    preset = choose(preset, PRESETS, "preset")
    defaults = PRESETS[preset]
    if isinstance(design, str):
        design = choose(design, METHODS, "design")
        n = defaults["n"] if n is None else as_count(n, "n")
    else:
        design = _own_design(problem, design)
        if design_options or (n is not None and n != len(design)):
            raise ValueError("n and design_options go with a design's name, not with given points")
        n = len(design)
    given_points = isinstance(design, torch.Tensor)
    redraw = not given_points if redraw is None else bool(redraw)
    if fold is None:
        fold = (
            ["t"] if preset == "cited" and "t" in problem.space.names and not given_points else []
        )
    if concentrate is None:
        concentrate = defaults["concentrate"] if redraw else 0.0
    return Settings(
        design,
        dict(design_options or {}),
        n,
        defaults["network"] if network is None else network,
        _stages(defaults["optimizer"] if optimizer is None else optimizer, steps),
        redraw,
        problem.columns(fold),
        as_positive(concentrate, "concentrate") if concentrate != 0 else 0.0,
    )


def _own_design(problem: Problem, design: Any) -> LatticeDesign | torch.Tensor:
    if not isinstance(design, LatticeDesign):
        points = design.points() if isinstance(design, RepeatedDesign) else design
        return problem.inside(points, "the design")
    if design.space.axes not in (problem.space.axes, Space.of(problem.space.d).axes):
        raise ValueError(
            "the design's space is neither the problem's domain nor its unit cube; "
            "build it with lattice_design(n, problem.space)"
        )
    return design


def _stages(optimizer: Any, steps: int | None) -> tuple[Optimizer, ...]:
    listed = optimizer if isinstance(optimizer, (list, tuple)) else [optimizer]
    stages = tuple(stage if isinstance(stage, Optimizer) else _named(stage) for stage in listed)
    if not stages:
        raise ValueError(f"the list of optimizers is empty; choose from {', '.join(OPTIMIZERS)}")
    return stages if steps is None else tuple(replace(stage, steps=steps) for stage in stages)


def _named(name: Any) -> Optimizer:
    if isinstance(name, str):
        name = name.lower().replace("_", "-").replace("l-bfgs", "lbfgs")
    return OPTIMIZERS[choose(name, OPTIMIZERS, "optimizer")]()
