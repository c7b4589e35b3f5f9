"""Pictures of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from llhd.plots.axes import (
    given_or_new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from llhd.calibration import PlausibleRegion, Posterior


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
    from llhd.plots.calibration_panels import draw_corner

    return draw_corner(given_or_new_figure(figure), draws, names, truth or {})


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
    from llhd.plots.calibration_panels import draw_fit

    return draw_fit(given_or_new_figure(figure), posterior)
