"""The corner plot of a calibration, and the plot of its fit."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from llhd._common.containers import on_host
from llhd.calibration import PlausibleRegion, Posterior
from llhd.calibration.posterior import bands_of, record_of
from llhd.calibration.problem.noise import series_names
from llhd.calibration.record import Record
from llhd.plots.axes import literal_cells

MOST_PANELS = 12
MARKERS = 3000


def draw_corner(
    figure: Figure,
    draws: Posterior | PlausibleRegion,
    names: Sequence[str] | None,
    truth: Mapping[str, float],
) -> np.ndarray:
    names = list(draws.samples)[:MOST_PANELS] if names is None else list(names)
    for name in {*names, *truth} - draws.samples.keys():
        raise ValueError(f"unknown parameter {name!r}; choose from {', '.join(draws.samples)}")
    columns = [literal_cells(on_host(draws.samples[name])) for name in names]
    if not len(columns[0]):
        raise ValueError("every setting is ruled out, so there is nothing to draw")
    side = max(3.4, 1.45 * len(names) + 0.9)
    figure.set_size_inches(side, side)
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    some = np.random.default_rng(0).permutation(len(columns[0]))[:MARKERS]
    for (i, j), ax in np.ndenumerate(grid):
        ax.set_visible(j <= i)
        if j == i:
            _histogram(ax, columns[j])
        elif j < i:
            ax.plot(
                columns[j][some], columns[i][some], ".", ms=2, mew=0, alpha=0.3, rasterized=True
            )
            ax.set_yscale("log" if _spans_decades(columns[i]) else "linear")
            if names[i] in truth:
                ax.axhline(truth[names[i]], color="C3", linewidth=0.8)
        if names[j] in truth:
            ax.axvline(truth[names[j]], color="C3", linewidth=0.8)
    for (i, j), ax in np.ndenumerate(grid):
        ax.tick_params(labelsize="small", labelleft=j == 0 < i)
        for axis, k, is_labelled in ((ax.xaxis, j, i == len(names) - 1), (ax.yaxis, i, j == 0 < i)):
            if (
                axis.get_scale() == "linear"
                and columns[k].dtype.kind == "f"
                and (i != j or axis is ax.xaxis)
            ):
                axis.set_major_locator(MaxNLocator(3, prune="both"))
            axis.set_label_text(names[k] if is_labelled else "", parse_math=False)
    return grid


def _spans_decades(values: np.ndarray) -> bool:
    if values.dtype.kind != "f" or not values.min() > 0:
        return False
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    return high > 30 * low and high > 5 * middle


def _histogram(ax: Axes, values: np.ndarray) -> None:
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= 40:
        ax.vlines(levels, 0, counts, linewidth=5)
    elif _spans_decades(values):
        ax.hist(values, np.geomspace(values.min(), values.max(), 41).tolist())
        ax.set_xscale("log")
    else:
        ax.hist(values, 40)
    ax.set_yticks([])


def draw_fit(figure: Figure, posterior: Posterior) -> np.ndarray:
    record = record_of(posterior)
    found = record.measurements
    outputs = [record.outputs[k] for k in found.output.tolist()]
    series_of = series_names(Counter(outputs))
    titles = np.array([series_of[name] for name in outputs])
    shown = list(dict.fromkeys(titles.tolist()))[:MOST_PANELS]
    across = min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    figure.set_size_inches(1.5 + 3.8 * across, 0.5 + 3 * down)
    axes = np.array([figure.add_subplot(down, across, k + 1) for k in range(len(shown))])
    table = np.vstack([on_host(bands_of(posterior)), on_host(found.values)])
    for ax, title in zip(axes, shown, strict=True):
        own = titles == title
        x, label, is_curve = _abscissa(record, own)
        order = np.argsort(x, kind="stable")
        _draw_bands(ax, x[order], table[:, own][:, order], is_curve)
        ax.set_xlabel(label, parse_math=False)
        ax.set_ylabel(title, parse_math=False)
        if (x == x.round()).all():
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return axes


def _abscissa(record: Record, own: np.ndarray) -> tuple[np.ndarray, str, bool]:
    """What tells these measurements apart, its name, and whether they lie on one curve."""
    found = record.measurements
    rows = on_host(found.row)[own]
    outputs = on_host(found.output)[own]
    settings = on_host(found.settings)[rows]
    varying = np.flatnonzero(np.ptp(settings, axis=0))
    if np.ptp(outputs):
        return outputs + 1.0 - outputs.min(), "place in the series", not len(varying)
    if len(varying) == 1 and record.inputs[found.controlled[varying[0]]] is None:
        return settings[:, varying[0]], found.controlled[varying[0]], True
    return rows + 0.0, "row", not len(varying)


def _draw_bands(ax: Axes, x: np.ndarray, table: np.ndarray, is_curve: bool) -> None:
    lowest, low, median, high, highest, measured = table
    bands = (lowest, highest, 0.2, "95% of new measurements"), (low, high, 0.5, "95% of the model")
    is_curve = is_curve and len(set(x)) > 3
    for below, above, alpha, label in bands:
        style: Any = {"color": "C0", "alpha": alpha, "label": label}
        if is_curve:
            ax.fill_between(x, below, above, linewidth=0, **style)
        else:
            ax.vlines(x, below, above, linewidth=min(12, 150 / len(x)), **style)
    ax.plot(x, median, "-" if is_curve else "_", color="C0", linewidth=1)
    ax.plot(x, measured, "o", color="black", ms=3 if len(x) < 200 else 1, label="measured")
