"""The class names in pickles from before pickles had a version.

Inner classes load as inert records, from which a model or a solution is rebuilt. So today's classes
are free to change.
"""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

MODULES = {
    "llhd.gp": "basis calibration covariance encoding factors for_botorch layer overall partition "
    "posterior sensitivity solved transforms windows",
    "llhd.pinn": "branches charts checkpoint conditions geometry lenses locus network opaque "
    "optimizers patches problem selection shapes terms trainer workspace",
    "llhd.calibration": "diagnostics",
}
#: The old classes and functions that still exist but are not exported, with their modules.
MOVED = {
    "BotorchModel": "llhd.gp.analysis.botorch_model",
    "Combined": "llhd.pinn.geometry.shapes",
    "field_values": "llhd.pinn.problem.problem",
}
TUPLES = "Branch Chart Lens Scaling Sheet Term Tone"
OBJECTS = (
    "Bundle Bundles Correlation Covariance Encoding GridWindows Layer OneWindow OutputTransform "
    "Overall PaperWindows Partition Solved BuiltIn Geometry Lenses Locus Patches Selector "
    "TaylorNetwork Workspace _ball _cells _flat _level_set _nowhere _outline _sphere"
)


class OldTuple(tuple):
    def __new__(cls, *fields: Any) -> OldTuple:
        return super().__new__(cls, fields)


class OldObject:
    def __getattr__(self, name: str) -> Any:
        for store in ("_buffers", "_modules", "_parameters"):  # those of a torch module
            if name in vars(self).get(store, ()):
                return vars(self)[store][name]
        raise AttributeError(name)


def keep_old_names(package: str) -> None:
    """Register a package's old module names.

    Call it after the import, as some are now sub-packages.
    """
    for old in MODULES[package].split():
        module = sys.modules.setdefault(f"{package}.{old}", ModuleType(f"{package}.{old}"))
        vars(module)["__getattr__"] = partial(_look_up, sys.modules[package])


def _look_up(package: ModuleType, name: str) -> Any:
    if name in package.__all__:
        return getattr(package, name)
    if name in MOVED:
        return getattr(importlib.import_module(MOVED[name]), name)
    if name in TUPLES.split():
        return OldTuple
    if name in OBJECTS.split():
        return OldObject
    raise AttributeError(name)
