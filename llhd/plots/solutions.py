"""Pictures of a PINN's problem, solution and training."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes

from llhd._common.checks import CPU
from llhd.plots.axes import (
    given_or_new_axes,
    label_inputs,
    literal,
)

if TYPE_CHECKING:
    from llhd.pinn import Problem, Solution

#: The points along each input of a picture.
LEVELS = 301


def solution(
    solution: Solution,
    *,
    field: str | None = None,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one field of a PINN's solution, as a curve or a picture.

    Args:
        solution: from ``solve``.
        field: its name. By default, the first.
        at: values by name, which fix all inputs but one or two.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> solution = llhd.pinn.solve(llhd.pinn.burgers(0.3), steps=20, n=233, seed=0)
    >>> ax = llhd.plots.solution(solution, at={"t": 0.5})
    """
    return _field(solution, field, at, ax, False)


def error(
    solution: Solution,
    *,
    field: str | None = None,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a PINN's solution less the exact one.

    Args:
        solution: from ``solve``.
        field: its name. By default, the first.
        at: values by name, which fix all inputs but one or two.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the problem has no ``exact``.

    >>> import llhd
    >>> solution = llhd.pinn.solve(llhd.pinn.burgers(0.3), steps=20, n=233, seed=0)
    >>> ax = llhd.plots.error(solution)
    """
    if solution.problem.exact is None:
        raise ValueError("the problem has no exact solution; give Problem(exact=...)")
    return _field(solution, field, at, ax, True)


def conditions(
    problem: Problem, *, at: Mapping[str, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the domain and which condition lies where, to check a problem before solving it.

    Args:
        problem: of two inputs or more.
        at: values by name, which fix all inputs but two.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> ax = llhd.plots.conditions(llhd.pinn.burgers())
    """
    from llhd.plots.sections import section

    free, lines, points = _slice(problem, at := dict(at or {}))
    if len(free) == 1:
        raise ValueError("one input is free; this plot needs two")
    ax, geometry = given_or_new_axes(ax), problem.geometry
    shades = (geometry.region(points) - len(geometry.regions)).double()
    grid = shades.where(problem.contains(points), torch.nan).view(LEVELS, -1).T.numpy()
    greys: Any = {"cmap": "gray", "vmin": -6 - 3 * len(geometry.regions), "vmax": 0.9}
    ax.pcolormesh(*(lines[k].numpy() for k in free), grid, rasterized=True, **greys)
    held = {problem.space.names.index(name): value for name, value in at.items()}
    for number, (name, x) in enumerate(section(problem, held).items()):
        # Each condition gets smaller dots, so that several on one place all show.
        size = 40 if len(x) < 20 else 16 / (1 + number / 2)
        style: Any = {"s": size, "linewidths": 0, "clip_on": False, "zorder": 3}
        colour = "black" if name == "no condition" else f"C{number}"
        ax.scatter(
            *x[:, free].T.numpy(), color=colour, label=literal(name), rasterized=True, **style
        )
    if ax.collections[1:]:
        legend = ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
        for handle in legend.legend_handles:
            handle.set_sizes([30])  # type: ignore[union-attr]
    label_inputs(ax, problem.space, *free)
    _keep_proportions(ax, problem, free)
    return ax


def history(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the loss against the step, with each term's share where there are several.

    Args:
        solution: from ``solve``.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> solution = llhd.pinn.solve(llhd.pinn.burgers(0.3), steps=20, n=233, seed=0)
    >>> ax = llhd.plots.history(solution)
    """
    ax = given_or_new_axes(ax)
    for name, values in solution.history.items():
        if name == "loss":
            ax.semilogy(values.numpy(), color="black", linewidth=1.2, label=name, zorder=3)
        elif len(solution.history) > 2:
            ax.semilogy(values.numpy(), linewidth=0.8, label=literal(name))
    ax.set(xlabel="step", ylabel="loss")
    if len(solution.history) > 2:
        ax.legend(fontsize="small")
    return ax


def _field(
    solution: Solution,
    field: str | None,
    at: Mapping[str, float] | None,
    ax: Axes | None,
    less_exact: bool,
) -> Axes:
    problem, space, at = solution.problem, solution.problem.space, dict(at or {})
    field = field or problem.fields[0]
    if field not in problem.fields:
        raise ValueError(f"unknown field {field!r}; the problem has {', '.join(problem.fields)}")
    free, lines, points = _slice(problem, at)
    inside, values = problem.contains(points), np.full(len(points), np.nan)
    if not inside.any():
        raise ValueError(f"the domain has no point with {at}; choose other values")
    with torch.no_grad():
        found = solution(points[inside])
        if less_exact:
            found = found - solution.exact(points[inside])
    values[inside.numpy()] = (
        found.view(len(found), -1)[:, problem.fields.index(field)].cpu().numpy()
    )
    ax, label = given_or_new_axes(ax), literal(f"error in {field}" if less_exact else field)
    if len(free) == 1:
        ax.plot(lines[free[0]].numpy(), values)
        ax.set(xlabel=literal(space.names[free[0]]), ylabel=label)
        return ax
    reach = float(np.nanmax(np.abs(values)))
    colours: Any = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if less_exact else {}
    grid = values.reshape(LEVELS, -1).T
    mesh = ax.pcolormesh(*(lines[k].numpy() for k in free), grid, rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    label_inputs(ax, space, *free)
    _keep_proportions(ax, problem, free)
    return ax


def _slice(
    problem: Problem, at: Mapping[str, float]
) -> tuple[list[int], list[torch.Tensor], torch.Tensor]:
    """The inputs that ``at`` leaves free, each input's levels, and their grid."""
    space = problem.space
    free = [k for k in range(space.d) if k not in problem.columns(list(at))]
    if len(free) not in (1, 2):
        raise ValueError(
            f"{len(free)} inputs are free; fix all but one or two with at={{name: value}}"
        )
    levels = torch.linspace(0, 1, LEVELS, dtype=torch.float64, device=CPU)
    lines = [
        levels.new_tensor([at[name]]) if name in at else axis.from_unit(levels)
        for name, axis in zip(space.names, space.axes, strict=True)
    ]
    return free, lines, torch.cartesian_prod(*lines).view(-1, space.d)


def _keep_proportions(ax: Axes, problem: Problem, free: list[int]) -> None:
    """Give a shape equal scales on both axes, unless it would become a sliver."""
    widths = problem.geometry.width[free]
    if len(problem.geometry.shaped & set(free)) == 2 and widths.max() <= 5 * widths.min():
        ax.set_aspect("equal")
