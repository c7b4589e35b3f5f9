"""Pictures of designs and their windows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from llhd._common.checks import CPU
from llhd._common.containers import as_points, as_tensor, named_columns
from llhd.designs import RepeatedDesign
from llhd.designs.base import Design
from llhd.plots.axes import (
    MAX_MARKERS,
    given_or_new_axes,
    label_inputs,
    literal_cells,
)
from llhd.space import Space

if TYPE_CHECKING:
    pass


def projection(
    design: Any, inputs: Sequence[int | str] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Draw a design on two of its inputs.

    Args:
        design: a design, points ``(n, d)``, or columns by name.
        inputs: the two, by name or position.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> ax = llhd.plots.projection(llhd.lattice_design(50, 3, seed=0), (0, 2))
    """
    if isinstance(design, Design):
        if len(design) > 100 * MAX_MARKERS:
            raise ValueError("the design is too large to draw; pass a part, as points(0, 10000)")
        space, columns = design.space, list(design.table().values())
    elif (named := named_columns(design, "points")) is not None:
        columns = [np.asanyarray(column) for column in named.values()]
        space = Space.of({str(name): (0, 1) for name in named})
    else:
        columns = list(as_tensor(design, "points", CPU).detach().numpy().T)
        space = Space.of(len(columns))
    ax, (i, j) = given_or_new_axes(ax), _pair(space, inputs)
    size = float(np.clip(4000 / len(columns[0]), 0.5, 20))
    ax.scatter(literal_cells(columns[i]), literal_cells(columns[j]), s=size, linewidths=0)
    label_inputs(ax, space, i, j)
    return ax


def windows(
    plan: RepeatedDesign, queries: Any, *, method: str = "cover", ax: Axes | None = None
) -> Axes:
    """Draw a repeated design of two inputs, with the windows that predict some queries.

    Args:
        plan: the design.
        queries: points ``(q, 2)``.
        method: as in ``WindowGP``.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> plan = llhd.RepeatedDesign(50, 18, (1, 7))
    >>> ax = llhd.plots.windows(plan, [[0.3, 0.6]])
    """
    from llhd.gp.window_gp import WindowGP, windows_of

    if not isinstance(plan, RepeatedDesign) or plan.d != 2:
        raise ValueError("windows are drawn for a repeated design of two inputs")
    layout = windows_of(WindowGP(plan, method=method))
    x, points = as_points(queries, plan.space.names, "queries", CPU).detach(), plan.points().numpy()
    corners = layout.locate(plan.space.to_unit(x))
    ax = given_or_new_axes(ax)
    ax.scatter(
        points[:, 0], points[:, 1], s=18, facecolors="none", edgecolors="0.5", linewidths=0.7
    )
    for k, (query, corner, rows) in enumerate(zip(x, corners, layout.rows(corners), strict=True)):
        ends = torch.stack([corner, corner + plan.window]).double() / plan.n
        low, high = plan.space.from_unit(ends).numpy()
        ax.add_patch(Rectangle(low, *(high - low), fill=False, linestyle="--", color=f"C{k}"))
        ax.scatter(points[rows.numpy(), 0], points[rows.numpy(), 1], s=18, color=f"C{k}")
        ax.plot(*query.tolist(), "+", color=f"C{k}", markersize=14, markeredgewidth=2)
    label_inputs(ax, plan.space, 0, 1)
    return ax


def _pair(space: Space, inputs: Sequence[int | str]) -> list[int]:
    found = [space.names.index(k) if k in space.names else k for k in inputs]
    pair = [k for k in found if isinstance(k, int) and 0 <= k < space.d]
    if len(found) != 2 or len(pair) != 2:
        raise ValueError(f"inputs must be two of {', '.join(space.names)}, not {inputs!r}")
    return pair
