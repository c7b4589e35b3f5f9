"""From measurements to parameters, through an emulator, a PINN family or a function."""

from llhd.calibration.history_matching import PlausibleRegion, history_match
from llhd.calibration.inference import calibrate
from llhd.calibration.posterior import Posterior
from llhd.warnings import CalibrationWarning

__all__ = ["CalibrationWarning", "PlausibleRegion", "Posterior", "calibrate", "history_match"]
