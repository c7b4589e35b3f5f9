"""``llhd sensitivity``."""

from __future__ import annotations

import argparse

import numpy as np
from matplotlib.figure import Figure

from llhd import plots
from llhd._storage.atomic import together
from llhd.cli.common import protect, save_figure, table_path
from llhd.cli.files.writer import write_table
from llhd.gp import Emulator, Sensitivity
from llhd.gp.analysis.summaries import MAX_LISTED
from llhd.plots.axes import literal

#: The inputs whose main effects are drawn for an output, and the most lines of a series' chart.
EFFECTS, LINES = 4, 10
HEADER: tuple[str, ...] = ("first", "first_low", "first_high", "total", "total_low", "total_high")


def run(args: argparse.Namespace) -> None:
    output = table_path(args.output)
    picture = output.with_suffix(".png")
    for path in (output, picture):
        protect(path, args.model)
    model = Emulator.load(args.model, device=args.device)
    found, names = model.sensitivity(seed=args.seed), model.names
    parts = found.first, *found.first_interval, found.total, *found.total_interval
    header = HEADER
    if found.shapley is not None and found.shapley_interval is not None:
        parts += found.shapley, *found.shapley_interval
        header += ("shapley", "shapley_low", "shapley_high")
        print("The inputs depend on each other in the runs, so go by their Shapley effects.")
    table = np.stack([part.view(len(part), -1).T.cpu().numpy() for part in parts], -1)
    labels = np.repeat(names, len(found.inputs)), np.tile(found.inputs, len(names))

    place = " at points like the runs" if model.accuracy().over == "runs" else ""
    print(f"Shares of the variance{place}, with intervals that count the emulator's error:")
    if len(names) <= MAX_LISTED:
        for name, rows in zip(names, table, strict=True):
            _print(name, found.inputs, rows)
        figure = _figure(found, names, table)
    else:
        spread = found.std.cpu().numpy()
        overall = np.average(table, 0, (spread / (spread.max() or 1)) ** 2 + 1e-300)
        _print(f"{len(names):,} outputs, weighted by their variances", found.inputs, overall)
        figure = _series_figure(found, table, overall)
    with together(output, picture) as (sheet, chart):
        columns = [*labels, *table.reshape(-1, len(header)).T]
        write_table(sheet, ["output", "input", *header], [columns])
        save_figure(figure, chart)
    print(f"Wrote {output} and {picture}")


def _by_importance(rows: np.ndarray) -> list[int]:
    """By the last index: the Shapley effect, or else the total one."""
    return np.argsort(-rows[:, -3], kind="stable").tolist()


def _print(title: str, inputs: tuple[str, ...], rows: np.ndarray) -> None:
    width = max(map(len, inputs))
    last = (
        "with interactions" if rows.shape[1] == len(HEADER) else f"{'given all others':22}  Shapley"
    )
    print(f"{title}\n  {'':{width}}  {'alone':22}  {last}")
    for k in _by_importance(rows):
        cells = ("{:.3f} ({:.3f} to {:.3f})".format(*part) for part in rows[k].reshape(-1, 3))
        print(f"  {inputs[k]:{width}}", *cells, sep="  ")


def _figure(found: Sensitivity, names: tuple[str, ...], table: np.ndarray) -> Figure:
    shown, height = min(EFFECTS, len(found.inputs)), 2.8 + 0.12 * min(len(found.inputs), 20)
    figure = Figure((4.5 + 2.4 * shown, height * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 1 + shown, squeeze=False, width_ratios=[1.7] + [1] * shown)
    for output, (bars, *panels) in enumerate(grid):
        plots.sensitivity(found, output=output, ax=bars).set_title(names[output], parse_math=False)
        for ax, k in zip(panels, _by_importance(table[output]), strict=False):
            if ax is not panels[0]:
                ax.sharey(panels[0])
            plots.effect(found, found.inputs[k], output=output, ax=ax)
        for ax in panels[1:]:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
    return figure


def _series_figure(found: Sensitivity, table: np.ndarray, overall: np.ndarray) -> Figure:
    """The indices along the outputs, and how the whole series moves with the main inputs."""
    order, numbers = _by_importance(overall), np.arange(1, len(table) + 1)
    figure = Figure((11, 7), layout="constrained")
    grid = figure.add_gridspec(2)
    upper, lower = (figure.add_subfigure(place) for place in (grid[0], grid[1]))
    titles = "alone", "with interactions" if found.shapley is None else "Shapley effect"
    for ax, start, title in zip(upper.subplots(1, 2), (0, table.shape[2] - 3), titles, strict=True):
        for k in order[:LINES]:
            index, low, high = table[:, k, start : start + 3].T
            ax.plot(numbers, index, label=literal(found.inputs[k]))
            ax.fill_between(numbers, low, high, alpha=0.2, linewidth=0)
        ax.set(xlabel="output", ylabel="share of the variance", ylim=(0, 1), title=title)
    ax.legend(fontsize="small")
    panels = lower.subplots(1, min(EFFECTS, len(order)), sharey=True, squeeze=False)[0]
    for ax, k in zip(panels, order, strict=False):
        levels, means, _ = found.effects[found.inputs[k]]
        for level in np.unique(np.linspace(0, len(levels) - 1, 3).astype(int)):
            label = levels[level] if levels.dtype.kind == "U" else f"{levels[level]:.3g}"
            ax.plot(numbers, means[level].cpu(), label=literal(label))
        ax.legend(title=literal(found.inputs[k]), fontsize="small")
        ax.set_xlabel("output")
    panels[0].set_ylabel("mean")
    return figure
