"""Plot helpers. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from llhd._checks import CPU
from llhd._containers import as_points, as_tensor, named_columns, require_same_rows
from llhd.designs import RepeatedDesign
from llhd.designs.base import Design
from llhd.space import Log, Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from llhd.calibration import PlausibleRegion, Posterior
    from llhd.gp import Emulator, Sensitivity
    from llhd.pinn import Problem, Solution

__all__ = [
    "conditions",
    "corner",
    "effect",
    "error",
    "fit",
    "history",
    "predictions",
    "projection",
    "sensitivity",
    "solution",
    "validation",
    "windows",
]

MAX_MARKERS = 20_000
#: The points along each input of a picture.
LEVELS = 301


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
    ax, (i, j) = _axes(ax), _pair(space, inputs)
    size = float(np.clip(4000 / len(columns[0]), 0.5, 20))
    ax.scatter(columns[i], columns[j], s=size, linewidths=0)
    _label(ax, space, i, j)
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
    from llhd.gp import WindowGP

    if not isinstance(plan, RepeatedDesign) or plan.d != 2:
        raise ValueError("windows are drawn for a repeated design of two inputs")
    layout = WindowGP(plan, method=method)._make_windows()
    x, points = as_points(queries, plan.space.names, "queries", CPU).detach(), plan.points().numpy()
    corners = layout.locate(plan.space.to_unit(x))
    ax = _axes(ax)
    ax.scatter(
        points[:, 0], points[:, 1], s=18, facecolors="none", edgecolors="0.5", linewidths=0.7
    )
    for k, (query, corner, rows) in enumerate(zip(x, corners, layout.rows(corners), strict=True)):
        ends = torch.stack([corner, corner + plan.window]).double() / plan.n
        low, high = plan.space.from_unit(ends).numpy()
        ax.add_patch(Rectangle(low, *(high - low), fill=False, linestyle="--", color=f"C{k}"))
        ax.scatter(points[rows.numpy(), 0], points[rows.numpy(), 1], s=18, color=f"C{k}")
        ax.plot(*query.tolist(), "+", color=f"C{k}", markersize=14, markeredgewidth=2)
    _label(ax, plan.space, 0, 1)
    return ax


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
    from llhd._sections import section

    free, lines, points = _slice(problem, at := dict(at or {}))
    if len(free) == 1:
        raise ValueError("one input is free; this plot needs two")
    ax, geometry = _axes(ax), problem.geometry
    shades = (geometry.region(points) - len(geometry.regions)).double()
    grid = shades.where(problem.contains(points), torch.nan).view(LEVELS, -1).T.numpy()
    greys: Any = {"cmap": "gray", "vmin": -6 - 3 * len(geometry.regions), "vmax": 0.9}
    ax.pcolormesh(*(lines[k].numpy() for k in free), grid, rasterized=True, **greys)
    held = {problem.space.names.index(name): value for name, value in at.items()}
    for number, (name, x) in enumerate(section(problem, held).items()):
        # Ever smaller, so that conditions on one place all show.
        size = 40 if len(x) < 20 else 16 / (1 + number / 2)
        style: Any = {"s": size, "linewidths": 0, "clip_on": False, "zorder": 3}
        colour = "black" if name == "no condition" else f"C{number}"
        ax.scatter(*x[:, free].T.numpy(), color=colour, label=name, rasterized=True, **style)
    if ax.collections[1:]:
        legend = ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
        for handle in legend.legend_handles:
            handle.set_sizes([30])  # type: ignore[union-attr]
    _label(ax, problem.space, *free)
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
    ax = _axes(ax)
    for name, values in solution.history.items():
        if name == "loss":
            ax.semilogy(values.numpy(), color="black", linewidth=1.2, label=name, zorder=3)
        elif len(solution.history) > 2:
            ax.semilogy(values.numpy(), linewidth=0.8, label=name)
    ax.set(xlabel="step", ylabel="loss")
    if len(solution.history) > 2:
        ax.legend(fontsize="small")
    return ax


def predictions(true: Any, predicted: Any, std: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw predicted against true values. Without a test set, use ``validation``.

    Args:
        true: ``(n,)``, of one output.
        predicted: ``(n,)``.
        std: ``(n,)``, for 95% bars.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> ax = llhd.plots.predictions([1, 2, 3], [1.1, 1.9, 3.0], [0.1, 0.1, 0.1])
    """
    for other in (predicted, std):
        require_same_rows(true, other, "the true and the predicted values")
    parts = [as_tensor(v, "values", CPU).detach() for v in (true, predicted, std) if v is not None]
    if any(part.ndim != 1 or not 0 < len(part) == len(parts[0]) for part in parts):
        raise ValueError("true, predicted and std must be vectors of one length; pass one output")
    ax, rmse = _axes(ax), float((parts[0] - parts[1]).square().nanmean().sqrt())
    x, y, *bars = (part[:: -(-len(part) // MAX_MARKERS)].numpy() for part in parts)
    ax.errorbar(x, y, 1.96 * bars[0] if bars else None, fmt=".", ms=3, ecolor="0.8", elinewidth=0.6)
    ends = [np.nanmin(x), np.nanmax(x)]
    ax.plot(ends, ends, color="black", linewidth=0.6)
    ax.text(0.04, 0.96, f"RMSE {rmse:.3g}", transform=ax.transAxes, va="top")
    ax.set(xlabel="true", ylabel="predicted")
    return ax


def validation(
    gp: Emulator, *, output: int = 0, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """Draw held-out runs: their predictions, their standardised errors, and where the errors lie.

    Args:
        gp: a fitted emulator. One that was loaded has only its leave-one-out errors, which are more
            hopeful.
        output: the output's position.
        axes: three to draw on. By default, new ones.

    Returns:
        The three axes.

    >>> import llhd
    >>> x = llhd.sample("lhd", 12, 1, seed=0)
    >>> gp = llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2)
    >>> axes = llhd.plots.validation(gp)
    """
    from llhd._validation_plots import draw_places, draw_scores, held_out_runs

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, 3, figsize=(13, 3.9), layout="constrained")[1]
    runs = held_out_runs(gp, output)
    left, middle, right = axes
    left.set_title(gp.names[output], parse_math=False)
    if not len(runs.true):
        return axes
    predictions(runs.true, runs.true - runs.errors, runs.std, ax=left)
    expected = float(gp.accuracy().rmse.view(-1)[output])
    label = left.texts[0]
    label.set_text(f"{label.get_text()} at these runs\nRMSE {expected:.3g} to expect at new points")
    left.set(xlabel="simulated", ylabel="predicted from the other runs")
    if runs.true.min() > 0 and np.ptp(np.log(runs.true)) > 5 and (runs.true > runs.errors).all():
        left.set(xscale="log", yscale="log")
    lower, upper = gp.transform.scalings[output].bounds
    left.set_ylim(max(lower, left.get_ylim()[0]), min(upper, left.get_ylim()[1]))
    draw_scores(middle, runs)
    draw_places(right, runs)
    return axes


def sensitivity(found: Sensitivity, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the Sobol indices or Shapley effects of the 20 main inputs, with their intervals.

    Args:
        found: from an emulator's ``sensitivity``.
        output: the output's position.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> x = llhd.sample("lhd", 12, 1, seed=0)
    >>> gp = llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2)
    >>> ax = llhd.plots.sensitivity(gp.sensitivity(256))
    """
    d, ax = len(found.inputs), _axes(ax)
    own = lambda values: values.reshape(-1, d, found.std.numel())[..., output].cpu().numpy()
    second: Any = (0.2, "with interactions", found.total, found.total_interval)
    if found.shapley is not None:
        second = (0.2, "Shapley effect", found.shapley, found.shapley_interval)
    order = np.argsort(-own(second[2])[0], kind="stable")[:20]
    for offset, label, index, interval in (
        (-0.2, "alone", found.first, found.first_interval),
        second,
    ):
        index, interval = own(index)[0, order], own(interval)[:, order]
        ax.barh(np.arange(len(order)) + offset, index, 0.4, xerr=abs(interval - index), label=label)
    ax.set_yticks(range(len(order)), [literal(found.inputs[k]) for k in order])
    ax.set(xlabel="share of the variance", ylim=(len(order) - 0.4, -0.6))
    ax.legend(fontsize="small")
    return ax


def effect(found: Sensitivity, name: str, *, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw an output's mean against one input, with the others as they are distributed.

    Args:
        found: from an emulator's ``sensitivity``.
        name: of the input.
        output: the output's position.
        ax: the axes to draw on. By default, new ones.

    Returns:
        The axes.

    >>> import llhd
    >>> x = llhd.sample("lhd", 12, 1, seed=0)
    >>> gp = llhd.gp.Emulator(1, "rbf").fit(x, 3 * x[:, 0] ** 2)
    >>> ax = llhd.plots.effect(gp.sensitivity(256), "x1")
    """
    if name not in found.effects:
        raise ValueError(f"unknown input {name!r}; choose from {', '.join(found.inputs)}")
    (levels, mean, logarithmic), ax = found.effects[name], _axes(ax)
    places = list(map(literal, levels)) if levels.dtype.kind == "U" else levels
    ax.plot(places, mean.view(len(mean), -1)[:, output].cpu(), "o" if len(levels) < 12 else "-")
    ax.set(xlabel=literal(name), ylabel="main effect", xmargin=0.1)
    if logarithmic:
        ax.set_xscale("log")
    return ax


def corner(
    draws: Posterior | PlausibleRegion,
    names: Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    figure: Figure | None = None,
) -> np.ndarray:
    """Each parameter's histogram, and each pair's draws.

    Args:
        draws: from ``llhd.calibrate`` or ``llhd.history_match``.
        names: the parameters to draw. By default, the first twelve.
        truth: values to mark, by name.
        figure: an empty one to draw on, which is resized.

    Returns:
        The axes ``(p, p)``.

    >>> import llhd
    >>> posterior = llhd.calibrate(lambda k: k, {"y": 1}, noise=0.1, prior={"k": (0, 2)}, seed=0)
    >>> axes = llhd.plots.corner(posterior)
    """
    from llhd._calibration_plots import draw_corner

    return draw_corner(_figure(figure), draws, names, truth or {})


def fit(posterior: Posterior, *, figure: Figure | None = None) -> np.ndarray:
    """The measurements beside the posterior's 95% bands, with a panel for each output or series.

    Args:
        posterior: from ``llhd.calibrate``. A loaded one needs no model.
        figure: an empty one to draw on, which is resized.

    Returns:
        The axes ``(panels,)``, of which there are at most twelve.

    >>> import llhd
    >>> posterior = llhd.calibrate(lambda k: k, {"y": 1}, noise=0.1, prior={"k": (0, 2)}, seed=0)
    >>> axes = llhd.plots.fit(posterior)
    """
    from llhd._calibration_plots import draw_fit

    return draw_fit(_figure(figure), posterior)


def _figure(figure: Figure | None) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    return figure


def literal(text: str) -> str:
    """A user's name, which matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")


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
    ax, label = _axes(ax), f"error in {field}" if less_exact else field
    if len(free) == 1:
        ax.plot(lines[free[0]].numpy(), values)
        ax.set(xlabel=space.names[free[0]], ylabel=label)
        return ax
    reach = float(np.nanmax(np.abs(values)))
    colours: Any = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if less_exact else {}
    grid = values.reshape(LEVELS, -1).T
    mesh = ax.pcolormesh(*(lines[k].numpy() for k in free), grid, rasterized=True, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    _label(ax, space, *free)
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
    """Of a shape, unless it would become a sliver."""
    widths = problem.geometry.width[free]
    if len(problem.geometry.shaped & set(free)) == 2 and widths.max() <= 5 * widths.min():
        ax.set_aspect("equal")


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, since it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _pair(space: Space, inputs: Sequence[int | str]) -> list[int]:
    found = [space.names.index(k) if k in space.names else k for k in inputs]
    pair = [k for k in found if isinstance(k, int) and 0 <= k < space.d]
    if len(found) != 2 or len(pair) != 2:
        raise ValueError(f"inputs must be two of {', '.join(space.names)}, not {inputs!r}")
    return pair


def _label(ax: Axes, space: Space, i: int, j: int) -> None:
    for k, label, scale in ((i, ax.set_xlabel, ax.set_xscale), (j, ax.set_ylabel, ax.set_yscale)):
        label(space.names[k])
        if isinstance(space.axes[k], Log):
            scale("log")
