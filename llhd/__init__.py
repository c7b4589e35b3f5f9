"""Lattice Latin hypercube designs, PINNs and window emulators for large computer experiments.

Names load on first use, so that ``llhd --help`` needs no torch and a design needs no GPyTorch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from llhd import calibration, gp, pinn, plots, propagation, search
    from llhd import warnings as warnings
    from llhd._storage.plans import load_plan, save_plan
    from llhd.calibration import calibrate, history_match
    from llhd.criteria import score
    from llhd.designs import (
        LatticeDesign,
        RepeatedDesign,
        SlicedDesign,
        auto_design,
        lattice_design,
        repeated_design,
        sample,
        sliced_design,
    )
    from llhd.engine import LatticeEngine
    from llhd.integration import integrate
    from llhd.propagation import propagate
    from llhd.sampler import LatticeSampler
    from llhd.space import Choice, Integer, Log, Space

__all__ = [
    "Choice",
    "Integer",
    "LatticeDesign",
    "LatticeEngine",
    "LatticeSampler",
    "Log",
    "RepeatedDesign",
    "SlicedDesign",
    "Space",
    "auto_design",
    "calibrate",
    "calibration",
    "gp",
    "history_match",
    "integrate",
    "lattice_design",
    "load_plan",
    "pinn",
    "plots",
    "propagate",
    "propagation",
    "repeated_design",
    "sample",
    "save_plan",
    "score",
    "search",
    "sliced_design",
]

_HOMES = {
    "space": ("Choice", "Integer", "Log", "Space"),
    "calibration": ("calibrate", "history_match"),
    "criteria": ("score",),
    "engine": ("LatticeEngine",),
    "integration": ("integrate",),
    "propagation": ("propagate",),
    "sampler": ("LatticeSampler",),
    "_storage.plans": ("load_plan", "save_plan"),
}


def __getattr__(name: str) -> Any:
    # The module of warnings is not in __all__, where a star import would hide Python's own.
    if name not in (*__all__, "warnings"):
        raise AttributeError(f"module 'llhd' has no attribute {name!r}")
    if name in ("calibration", "gp", "pinn", "plots", "propagation", "search", "warnings"):
        return importlib.import_module(f"llhd.{name}")
    home = next((module for module, names in _HOMES.items() if name in names), "designs")
    return getattr(importlib.import_module(f"llhd.{home}"), name)


def __dir__() -> list[str]:
    return __all__
