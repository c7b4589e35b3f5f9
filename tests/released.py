"""The public names of the llhd that is imported, with their parameters.

Run as a script under a release, it prints ``tests/data/released.json``.
"""

import importlib
import inspect
import json

MODULES = ["llhd", "llhd.gp", "llhd.pinn", "llhd.calibration", "llhd.search", "llhd.plots"]


def parameters(function):
    """As written in a signature, without types. Only defaults that are plain values are kept."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []

    def written(p):
        plain = isinstance(p.default, (type(None), bool, int, float, str, tuple))
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=..."
        return (
            f"{'*' * (p.kind not in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))}{p.name}{default}"
        )

    return [written(p) for p in listed if p.name != "self"]


def interface():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = parameters(item)
            own = [c for c in getattr(item, "__mro__", ()) if c.__module__.startswith("llhd")]
            for member in {m for c in own for m in vars(c) if not m.startswith("_")}:
                found[f"{module.__name__}.{name}.{member}"] = parameters(getattr(item, member))
    return dict(sorted(found.items()))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(listed)}" for name, listed in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
