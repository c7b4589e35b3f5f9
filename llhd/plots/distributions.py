"""The distribution of an output, as ``propagate`` has found it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from llhd.plots.axes import given_or_new_axes, literal

if TYPE_CHECKING:
    from llhd.propagation import Propagation


def distribution(result: Propagation, output: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw an output's density with its band, and its limits with their probabilities.

    Args:
        result: from ``propagate``.
        output: its name or its number.
        ax: where to draw. By default, on a new figure.

    Returns:
        The axes. With a limit that is rarely crossed, the density has a logarithmic scale.

    >>> import llhd
    >>> found = llhd.propagate(lambda a: a**2, 10**4, inputs={"a": (1, 2)}, above=3.5)
    >>> llhd.plots.distribution(found).get_xlabel()
    'y'
    """
    names = list(result.histogram)
    if output not in (*names, *range(-len(names), len(names))):
        raise ValueError(f"there is no output {output!r}; choose from {', '.join(names[:20])}")
    name = output if isinstance(output, str) else names[output]
    edges, *shares = result.histogram[name]
    value, low, high = (share / np.diff(edges) for share in shares)
    ax = given_or_new_axes(ax)
    ax.stairs(high, edges, baseline=low, fill=True, color="C0", alpha=0.25, label="95% interval")
    ax.stairs(value, edges, baseline=None, color="C0", label="density")
    for sign, side, found in ((">", "above", result.above), ("<", "below", result.below)):
        if name in found:
            limit, (share, least, most) = result.limits[side][name], found[name]
            label = f"P({sign} {limit:g}) = {share:.3g} ({least:.2g} to {most:.2g})"
            ax.axvline(limit, color="C3", linestyle="--" if sign == ">" else ":", label=label)
            if share < 0.01:
                ax.set_yscale("log")
                ax.set_ylim(value[value > 0].min() / 3, 30 * high.max())
    ax.set(xlabel=literal(name), ylabel="probability density")
    ax.legend(fontsize="small")
    return ax
