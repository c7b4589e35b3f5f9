"""The panels that an emulator is judged by."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes

from llhd.designs.columns import as_columns
from llhd.gp.base import fitted_state
from llhd.plots.axes import literal_cells
from llhd.space import Log, Space, subspace

if TYPE_CHECKING:
    from llhd.gp import Emulator

MOST_RUNS = 3000
#: Standardised errors beyond this are drawn at it.
FAR = 6.0


class HeldOutRuns(NamedTuple):
    true: np.ndarray
    errors: np.ndarray
    std: np.ndarray
    #: The one or two inputs along which the errors' size changes most, and their values.
    space: Space
    columns: list[np.ndarray]


def held_out_runs(gp: Emulator, output: int) -> HeldOutRuns:
    fitted = fitted_state(gp)
    if not isinstance(output, int) or not 0 <= output < len(gp.names):
        raise ValueError(f"output must be a number from 0 to {len(gp.names) - 1}, not {output!r}")
    if fitted.assessment is not None and fitted.assessment.held_out is not None:
        rows, errors, std = fitted.assessment.held_out
    else:
        rows = torch.arange(0, len(fitted.y), 1 + len(fitted.y) // MOST_RUNS, device=gp.device)
        errors, std = (part.view(len(rows), -1).T for part in gp.loo(rows)[:2])
    kept = errors[output].isfinite().nonzero()[:, 0]
    kept = kept[:: 1 + len(kept) // MOST_RUNS]
    rows = rows[kept]
    space = fitted.encoding.space
    if fitted.runs is None:
        assert fitted.plan is not None
        points = space.from_unit(fitted.plan.unit_rows(rows)).cpu().numpy()
    else:
        points = fitted.runs.points[rows].cpu().numpy()
    parts = fitted.outputs[output, rows], errors[output, kept], std[output, kept]
    true, error, spread = (part.cpu().numpy() for part in parts)
    shown = np.argsort([-_unevenness(column, error) for column in points.T], kind="stable")[:2]
    own = subspace(space, shown.tolist())
    return HeldOutRuns(true, error, spread, own, [*as_columns(own, points[:, shown]).values()])


def _unevenness(column: np.ndarray, errors: np.ndarray) -> float:
    """How far the errors' size differs between the quarters of an input."""
    if len(column) < 4 or not np.ptp(column):
        return -1.0
    return float(
        np.std([np.abs(part).mean() for part in np.array_split(errors[column.argsort()], 4)])
    )


def draw_scores(ax: Axes, runs: HeldOutRuns) -> None:
    scores = (runs.errors / np.maximum(runs.std, 1e-300)).clip(-FAR, FAR)
    bins = np.linspace(-FAR, FAR, 49 if len(scores) > 300 else 25)
    ax.hist(scores, bins.tolist(), density=True, alpha=0.7, label="held-out runs")
    line = np.linspace(-FAR, FAR, 241)
    ax.plot(
        line,
        np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi),
        color="black",
        linewidth=1,
        label="normal",
    )
    ax.axvspan(-1.96, 1.96, color="0.93", zorder=0)
    inside = np.mean(np.abs(scores) <= 1.96)
    ax.set(
        xlabel="error ÷ standard deviation",
        yticks=[],
        title=f"{inside:.0%} inside the 95% interval",
    )
    ax.legend(fontsize="small")


def draw_places(ax: Axes, runs: HeldOutRuns) -> None:
    order = np.abs(runs.errors).argsort()  # the largest on top
    errors = runs.errors[order]
    across, *up = (literal_cells(column)[order] for column in runs.columns)
    if up:
        reach = float(np.quantile(np.abs(errors), 0.98)) or 1.0
        sizes = 6 + 40 * np.minimum(np.abs(errors) / reach, 1.5)
        style = {"vmin": -reach, "vmax": reach, "edgecolors": "0.6", "linewidths": 0.3}
        dots = ax.scatter(across, up[0], sizes, errors, cmap="RdBu_r", **style)  # type: ignore[arg-type]
        ax.figure.colorbar(dots, ax=ax, label="simulated − predicted")
    else:
        ax.scatter(across, errors, 10)
        ax.set_ylabel("simulated − predicted")
    sides: Any = (ax.set_xlabel, ax.set_xscale), (ax.set_ylabel, ax.set_yscale)
    for name, axis, (label, scale) in zip(runs.space.names, runs.space.axes, sides, strict=False):
        label(name, parse_math=False)
        if isinstance(axis, Log):
            scale("log")
    ax.set_title("Where the errors lie")
