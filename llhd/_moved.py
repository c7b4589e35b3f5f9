"""Pickles name a class by its module, so the modules that old pickles name still answer."""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

MOVED = {
    "llhd.gp": {
        "basis": "predictors.multi_output",
        "calibration": "validation.calibration",
        "covariance": "kernels.covariance",
        "encoding": "data.encoding",
        "factors": "linalg",
        "layer": "predictors.local_gp",
        "overall": "predictors.global_gp",
        "partition": "windows.kdtree",
        "sensitivity": "analysis.sobol",
        "solved": "backends.cache",
        "transforms": "data.transforms",
        "windows": "windows.lattice",
    },
    "llhd.pinn": {
        "branches": "nn.multi_field",
        "charts": "geometry.parametrizations",
        "conditions": "problem.conditions",
        "geometry": "geometry.domain",
        "lenses": "nn.features",
        "locus": "geometry.sampling",
        "network": "nn.taylor",
        "optimizers": "optim.optimizers",
        "patches": "nn.piecewise",
        "problem": "problem.problem",
        "selection": "geometry.subdomains",
        "shapes": "geometry.shapes",
        "terms": "problem.terms",
        "workspace": "nn.workspace",
    },
}


def keep_old_names(package: str) -> None:
    """Call it once the package is imported, since some old names are now its sub-packages."""
    for old, new in MOVED[package].items():
        module = sys.modules.setdefault(f"{package}.{old}", ModuleType(f"{package}.{old}"))
        vars(module)["__getattr__"] = partial(_look_up, f"{package}.{new}")


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):  # the import system asks for these
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)
