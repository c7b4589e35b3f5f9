"""Converting a pickle that holds a model's attributes into a record of version 2."""

from __future__ import annotations

from typing import Any

from llhd._storage.old_names import OldObject
from llhd.gp.predictors.storage import Record, describe_kernels

#: What the released classes kept beside their arguments. Anything else is the user's.
OWN = (
    "device seed nugget names y _accuracy _doubt held_out encoding transform layer overall plan "
    "family share space _exact _points _site _first _gain start_kernel kernels method overlap "
    "_repeated _m"
)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    old = OldObject()
    vars(old).update(state)
    arguments = {"nugget": old.nugget, "seed": old.seed, "device": old.device}
    if "family" in state:
        arguments |= {"space": old.encoding.space, "kernel": old.family, "share": old.share}
    else:
        arguments |= {"plan": old.plan, "kernel": old.start_kernel, "method": old.method}
    record = None
    if old.y is not None:
        header, arrays = _emulator(old) if "family" in state else _window_gp(old)
        header |= {"options": arguments, "accuracy": old._accuracy, "doubt": state.get("_doubt")}
        record = header, arrays | {"y": old.y}
    others = lambda store: {k: v for k, v in store.items() if k not in OWN.split()}
    stores = {name: others(state[name]) for name in ("_modules", "_buffers")}
    own = {"arguments": arguments, "plan": old.plan, "record": record}
    return {"version": 2, "attributes": others(state) | stores} | own


def _emulator(old: OldObject) -> Record:
    local = old.layer
    trend = old.overall
    fields = "centre", "spread", "power", "size", "low", "high"
    header: dict[str, Any] = {
        "scalings": [dict(zip(fields, item, strict=True)) for item in old.transform.scalings],
        "exact": old._exact,
        "centred": local.centred,
        "families": {},
        "outputs": [{"name": name} for name in old.names],
    }
    arrays: dict[str, Any] = {"gain": old._gain}

    def take(prefix: str, part: OldObject, keys: str) -> None:
        arrays.update({prefix + key: getattr(part, key) for key in keys.split()})

    take("windows.", local, "y pooled calibration shrink unresolved")
    for name, part in (("windows", local), ("overall", trend)):
        if part is not None:
            header["families"][name] = part.covariance.families
            take(f"{name}.", part.covariance, "rate nugget bend amplitude")
    if hasattr(trend, "bundles"):
        arrays["group"] = trend.group
        for g, bundle in enumerate(trend.bundles):
            take(f"bundle{g}.", bundle, "centres weights level basis")
    elif trend is not None:
        take("", trend, "centres weights")
        arrays["level"] = trend.solved.level[:, 0]
    if hasattr(local.windows, "overlap"):
        header["overlap"] = local.windows.overlap
    else:
        take("tree.", local.windows, "axis border margin branches leaf members")
        arrays["points"] = old._points
    return header, {name: value for name, value in arrays.items() if value is not None}


def _window_gp(old: OldObject) -> Record:
    local = old.layer
    numbers = local.covariance.nugget, local.pooled, local.calibration
    scalings = old.transform.scalings
    header, arrays = describe_kernels(old.names, old.kernels, old.plan.d, scalings, *numbers)
    return header | {"overlap": old.overlap}, arrays
