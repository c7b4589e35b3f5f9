"""Gaussian process emulation from repeated designs, one local window at a time."""

from llhd.gp.factors import NumericalError
from llhd.gp.model import LeaveOneOut, LocalModel, WindowGP

__all__ = ["LeaveOneOut", "LocalModel", "NumericalError", "WindowGP"]
