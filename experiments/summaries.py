"""Errors over seeds: geometric means, and ratios that are paired by seed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy import stats

from llhd.plots.axes import literal

from .records import Row, grouped, markdown, save_figure, write_rows, write_text

#: The columns that can be summarised, best first.
METRICS = ("error", "rmse", "estimated error", "fresh residual")
#: Errors are only compared within one value of these columns and their inner keys.
PROBLEMS = ("pde", "function", "output")


def geometric_mean(values: Sequence[float]) -> tuple[float, float, float]:
    """With the ends of its 95% t interval, which one value does not have."""
    logs = np.log(values)
    reach = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs) if len(logs) > 1 else 0.0
    centre = float(logs.mean())
    return math.exp(centre), math.exp(centre - reach), math.exp(centre + reach)


def paired_ratios(rows: list[Row], reference: list[Row], metric: str = "error") -> list[float]:
    base = {row["seed"]: row[metric] for row in reference}
    return [row[metric] / base[row["seed"]] for row in rows if row["seed"] in base]


def with_interval(values: Sequence[float], form: str = ".2f") -> str:
    """The geometric mean and its interval, or nothing for a single value."""
    if len(values) < 2:
        return ""
    centre, low, high = (format(value, form) for value in geometric_mean(values))
    return f"{centre} ({low}–{high})"


def summarise(rows: list[Row], swept: Sequence[str], stem: Path) -> None:
    """Write each setting's error, and its ratio to the first setting on the same problem."""
    metric = next((name for name in METRICS if all(row.get(name, 0) > 0 for row in rows)), None)
    if metric is None:
        return
    keys = [key for key in ("output", *swept) if key != "seed"]
    settings = list(grouped(rows, "", *keys).values())
    shown = _distinguishing(settings, keys)
    first: dict[str, list[Row]] = {}
    table, lines = [], []
    for own in settings:
        problem = repr([own[0].get(key) for key in keys if key.split(".")[0] in PROBLEMS])
        base = first.setdefault(problem, own)
        errors = [row[metric] for row in own]
        ratios = [] if base is own else paired_ratios(own, base, metric)
        labels = {key: own[0].get(key, "") for key in shown} | {"seeds": len(own)}
        table.append(labels | _columns(metric, errors) | _columns("ratio", ratios))
        figures = (
            with_interval(errors, ".3g") or errors[0],
            with_interval(ratios) or "".join(f"{r:.2f}" for r in ratios),
        )
        lines.append([*labels.values(), *figures])
    text = (
        "Geometric means over seeds, with 95% intervals. A ratio is to the first setting on the "
        f"same problem, paired by seed:\n\n{markdown([*shown, 'seeds', metric, 'ratio'], lines)}"
    )
    write_rows(stem.with_name("summary.csv"), table)
    write_text(stem.with_suffix(".md"), text)
    save_figure(_figure(settings, shown, metric), stem.with_suffix(".png"))
    print(text)


def _columns(name: str, values: Sequence[float]) -> Row:
    found = geometric_mean(values)[: 3 if len(values) > 1 else 1] if values else ()
    return dict(zip((name, f"{name} low", f"{name} high"), found, strict=False))


def _distinguishing(settings: list[list[Row]], keys: Sequence[str]) -> list[str]:
    """Few columns that tell the settings apart. An option's name stands for its inner keys."""
    rows = [own[0] for own in settings]
    names = dict.fromkeys([*(key.split(".")[0] for key in keys), *keys])
    shown: list[str] = []
    for name in names:
        if len(grouped(rows, "", *shown, name)) > len(grouped(rows, "", *shown)):
            shown.append(name)
    return shown


def _figure(settings: list[list[Row]], shown: Sequence[str], metric: str) -> Figure:
    figure = Figure((7, 1.2 + min(0.4 * len(settings), 30)), layout="constrained")
    ax = figure.subplots()
    for place, own in enumerate(settings):
        errors = [row[metric] for row in own]
        centre, low, high = geometric_mean(errors)
        ax.plot(errors, [place] * len(own), "o", color="C0", alpha=0.4, ms=4)
        ax.plot([low, high], [place] * 2, color="C3")
        ax.plot(centre, place, "|", color="C3", ms=14)
    labels = [", ".join(f"{key}={own[0].get(key, '')}" for key in shown) for own in settings]
    ax.set_yticks(range(len(settings)), list(map(literal, labels)))
    ax.set(xscale="log", xlabel=f"{metric}: seeds, their geometric mean and its 95% interval")
    ax.xaxis.set_major_formatter(ticker.LogFormatter())
    ax.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.5)))
    ax.set_ylim(len(settings) - 0.5, -0.5)
    return figure
