"""The public interface, as the reference lists it and the tests check it."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Iterator
from typing import Any

#: Each module, with the title of its page.
MODULES = {
    "llhd": "Designs and integration",
    "llhd.gp": "Emulators",
    "llhd.pinn": "PINNs",
    "llhd.calibration": "Calibration",
    "llhd.propagation": "Propagation",
    "llhd.plots": "Plots",
    "llhd.search": "The paper's searches",
    "llhd.warnings": "Warnings",
}
#: Users get these from the library, and never build them.
RESULTS = ("Propagation", "Field", "FrozenEmulator", "PlausibleRegion", "Posterior", "Solution")


def objects(module: str) -> Iterator[tuple[str, Any]]:
    """Its functions and then its classes. What a subpackage exports too is listed there."""
    package = importlib.import_module(module)
    found = [(name, getattr(package, name)) for name in package.__all__]
    for name, item in sorted(found, key=lambda pair: (inspect.isclass(pair[1]), pair[0])):
        is_elsewhere = module == "llhd" and name in ("calibrate", "history_match", "propagate")
        is_elsewhere |= name.endswith("Warning") and module != "llhd.warnings"
        if not inspect.ismodule(item) and not is_elsewhere:
            yield name, item


def members(cls: type) -> list[str]:
    """The methods and properties that llhd gives it, its own first."""
    kinds = (property, classmethod, staticmethod)
    names = [
        name
        for base in cls.__mro__
        if base.__module__.startswith("llhd")
        for name, item in vars(base).items()
        if not name.startswith("_") and (inspect.isfunction(item) or isinstance(item, kinds))
    ]
    return list(dict.fromkeys(names))


def is_built_by_users(cls: type) -> bool:
    return cls.__name__ not in RESULTS and not issubclass(cls, (tuple, Exception))
