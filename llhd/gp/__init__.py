"""Gaussian process emulation: from any runs, or window by window from a repeated design."""

from llhd.gp.base import LocalModel
from llhd.gp.calibration import Accuracy, LeaveOneOut
from llhd.gp.emulator import Emulator
from llhd.gp.factors import NumericalError
from llhd.gp.sensitivity import Sensitivity
from llhd.gp.window_gp import WindowGP

__all__ = [
    "Accuracy",
    "Emulator",
    "LeaveOneOut",
    "LocalModel",
    "NumericalError",
    "Sensitivity",
    "WindowGP",
]
