"""What all plots share: their axes, figures and labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from llhd.space import Log, Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_MARKERS = 20_000


def given_or_new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, since it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def given_or_new_figure(figure: Figure | None) -> Figure:
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
    return figure


def label_inputs(ax: Axes, space: Space, i: int, j: int) -> None:
    for k, label, scale in ((i, ax.set_xlabel, ax.set_xscale), (j, ax.set_ylabel, ax.set_yscale)):
        label(literal(space.names[k]))
        if isinstance(space.axes[k], Log):
            scale("log")


def literal_cells(column: Any) -> Any:
    """A column as it is, but for text categories, which become ticks."""
    is_text = len(column) and isinstance(np.asarray(column)[0], str)
    return np.array(list(map(literal, column))) if is_text else column


def literal(text: str) -> str:
    """A user's name, which matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")
