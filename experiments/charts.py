"""The line charts that the comparisons share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .records import Row, grouped


def panels(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    lines = -(-count // columns)
    figure = Figure((5 * columns, 3.3 * lines + 0.5), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, k + 1) for k in range(count)]


def curves(ax: Axes, rows: Sequence[Row], x: str, y: str, line: str, **labels: Any) -> None:
    """One log-log curve per value of ``line``: the mean over seeds, and their range."""
    for k, (name, group) in enumerate(grouped(rows, line).items()):
        at = sorted(grouped(group, x).items())
        xs, values = [key for key, _ in at], [[row[y] for row in part] for _, part in at]
        marker = "osD^vP*X"[k % 8] if len(xs) < 12 else None
        ax.plot(xs, [np.mean(v) for v in values], marker=marker, ms=4, color=f"C{k}", label=name)
        ax.fill_between(
            xs, [*map(min, values)], [*map(max, values)], color=f"C{k}", alpha=0.15, lw=0
        )
    ax.set(**{"xscale": "log", "yscale": "log", "xlabel": x, "ylabel": y} | labels)
    marks = sorted(grouped(rows, x))
    if len(marks) <= 5:
        ax.set_xticks(marks, [f"{mark:,.0f}" if mark < 1e5 else f"{mark:.0e}" for mark in marks])
        ax.set_xticks([], minor=True)


def errors_by_design(rows: Sequence[Row], panel: str, ylabel: str) -> Figure:
    """The error against n for each design, with one panel per value of ``panel``."""
    groups = grouped(rows, panel)
    figure, axes = panels(len(groups))
    for ax, (name, group) in zip(axes, groups.items(), strict=True):
        curves(ax, group, "n", "error", "design", title=name, ylabel=ylabel)
    legend(figure)
    return figure


def legend(figure: Figure) -> None:
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=min(len(names), 4), frameon=False
    )


def means(rows: Sequence[Row], by: Sequence[str], line: str, y: str) -> tuple[list[Any], list[Any]]:
    """A table of means with a row per value of ``by`` and a column per value of ``line``."""
    names, lines = list(grouped(rows, line)), []
    for group in grouped(rows, *by).values():
        found = {name: np.mean([r[y] for r in part]) for name, part in grouped(group, line).items()}
        lines.append([*(group[0][key] for key in by), *(found.get(name, "") for name in names)])
    return [*by, *names], lines
