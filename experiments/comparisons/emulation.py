"""The paper's table of emulation errors, with times. Methods share test points and family."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure

from .. import charts
from ..config import Emulation, option
from ..records import Row, grouped, markdown
from ..rivals import trial


def cells(config: Emulation) -> list[Row]:
    functions = [option("function", name, config.scale) for name in config.functions]
    methods = [option("method", name, config.scale) for name in config.methods]
    shared = {key: getattr(config, key) for key in ("window", "queries", "local_fits")}
    return [
        {"function": function, "method": method, "seed": seed} | shared
        for function, method, seed in itertools.product(functions, methods, config.seed_list)
    ]


def compute(cell: Row, device: str) -> list[Row]:
    return [trial(**cell, device=device)[0]]


def report(rows: list[Row]) -> tuple[Figure, str]:
    groups = grouped(rows, "function")
    figure, axes = charts.panels(len(groups), 3)
    lines = []
    for ax, (function, group) in zip(axes, groups.items(), strict=True):
        for method, part in grouped(group, "method").items():
            errors = [row["rmse"] for row in part]
            ax.scatter(errors, [method] * len(part), 20)
            times = [
                np.median([row[key] for row in part]) for key in ("fit_seconds", "predict_seconds")
            ]
            spread = f"{min(errors):.3g}–{max(errors):.3g}"
            lines.append([function, method, part[0]["runs"], np.median(errors), spread, *times])
        ax.set(title=function, xlabel="RMSE, one dot per seed")
        least, most = (pick(row["rmse"] for row in group) for pick in (min, max))
        if most > 30 * least > 0:  # whole decades, so that at least two are labelled
            decades = 10 ** np.floor(np.log10(least)), 10 ** np.ceil(np.log10(most))
            ax.set(xscale="log", xlim=decades)
        else:
            ax.locator_params(axis="x", nbins=5)
        ax.invert_yaxis()
    header = ["function", "method", "runs", "median RMSE", "range", "fit (s)", "predict (s)"]
    return figure, markdown(header, lines)
