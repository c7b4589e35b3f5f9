"""From measurements to parameters, through an emulator, a PINN family or a function."""

from llhd._storage.old_names import keep_old_names
from llhd.calibration.history_matching import PlausibleRegion, history_match
from llhd.calibration.inference import calibrate
from llhd.calibration.posterior import Posterior
from llhd.warnings import CalibrationWarning

__all__ = ["CalibrationWarning", "PlausibleRegion", "Posterior", "calibrate", "history_match"]
keep_old_names(__name__)
