"""Plot helpers. Each draws on the matplotlib axes it is given, or on new ones, and returns them."""

from llhd.plots.designs import projection, windows
from llhd.plots.distributions import distribution
from llhd.plots.emulators import effect, predictions, sensitivity, validation
from llhd.plots.posteriors import corner, fit
from llhd.plots.solutions import conditions, error, history, solution

__all__ = [
    "conditions",
    "corner",
    "distribution",
    "effect",
    "error",
    "fit",
    "history",
    "predictions",
    "projection",
    "sensitivity",
    "solution",
    "validation",
    "windows",
]
