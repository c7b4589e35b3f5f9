"""Gaussian process emulation: from any runs, or window by window from a repeated design."""

from llhd._storage.old_names import keep_old_names
from llhd.gp.analysis.sobol import Effect, Sensitivity
from llhd.gp.base import LocalModel, NotFittedError
from llhd.gp.emulator import Emulator
from llhd.gp.frozen.model import FreezeReport, FrozenEmulator
from llhd.gp.linalg import NumericalError
from llhd.gp.validation.calibration import Accuracy, LeaveOneOut
from llhd.gp.window_gp import WindowGP

__all__ = [
    "Accuracy",
    "Effect",
    "Emulator",
    "FreezeReport",
    "FrozenEmulator",
    "LeaveOneOut",
    "LocalModel",
    "NotFittedError",
    "NumericalError",
    "Sensitivity",
    "WindowGP",
]

keep_old_names(__name__)
