"""Pictures of an emulator's errors and of its inputs' effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from llhd._common.checks import CPU
from llhd._common.containers import as_tensor, require_same_rows
from llhd.plots.axes import (
    MAX_MARKERS,
    given_or_new_axes,
    literal,
    literal_cells,
)

if TYPE_CHECKING:
    from llhd.gp import Emulator, Sensitivity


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
    ax, rmse = given_or_new_axes(ax), float((parts[0] - parts[1]).square().nanmean().sqrt())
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
    from llhd.plots.validation_panels import draw_places, draw_scores, held_out_runs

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
    d, ax = len(found.inputs), given_or_new_axes(ax)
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
    (levels, mean, logarithmic), ax = found.effects[name], given_or_new_axes(ax)
    places = literal_cells(levels)
    ax.plot(places, mean.view(len(mean), -1)[:, output].cpu(), "o" if len(levels) < 12 else "-")
    ax.set(xlabel=literal(name), ylabel="main effect", xmargin=0.1)
    if logarithmic:
        ax.set_xscale("log")
    return ax
