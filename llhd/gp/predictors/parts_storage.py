"""An ``Emulator``'s layers as plain data. Every choice of the fit is stored, and no factor."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.gp.data.replicates import Sites
from llhd.gp.data.transforms import OutputTransform, Scaling
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.global_gp import Overall
from llhd.gp.predictors.local_gp import Layer
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.multi_output import Bundle, Bundles
from llhd.gp.predictors.parts import Parts
from llhd.gp.windows.kdtree import Partition, Tree
from llhd.gp.windows.lattice import GridWindows, Windows

#: A header of plain values, and named tensors: what a file or a ``state_dict`` holds.
Record = tuple[dict[str, Any], dict[str, Tensor]]
COVARIANCE = ("rate", "nugget", "bend", "amplitude")
ADJUSTMENTS = ("calibration", "shrink", "unresolved")


def describe(parts: Parts) -> Record:
    layer, top, windows = parts.layer, parts.overall, parts.layer.windows
    header: dict[str, Any] = {
        "scalings": [item._asdict() for item in parts.transform.scalings],
        "exact": parts.exact,
        "centred": layer.centred,
        "families": {},
    }
    arrays: dict[str, Any] = {"gain": parts.gain}
    arrays |= {f"windows.{key}": getattr(layer, key) for key in ("y", "pooled", *ADJUSTMENTS)}
    for name, part in (("windows", layer), ("overall", top)):
        if part is not None:
            header["families"][name] = part.covariance.families
            arrays |= {f"{name}.{key}": getattr(part.covariance, key) for key in COVARIANCE}
    if isinstance(top, Bundles):
        arrays["group"] = top.group
        for g, bundle in enumerate(top.bundles):
            arrays |= {f"bundle{g}.{key}": getattr(bundle, key) for key in Bundle.KEYS}
    elif top is not None:
        arrays |= {"centres": top.centres, "weights": top.weights, "level": top.solved.level[:, 0]}
    if isinstance(windows, Partition):
        arrays |= {f"tree.{key}": value for key, value in windows.tree()._asdict().items()}
    else:
        header["overlap"] = windows.overlap
    arrays["noise"] = parts.transform.noise
    header["smeared"] = parts.transform.noise is not None
    if parts.extrapolation is not None:
        header["extrapolation"] = parts.extrapolation.references
        for key in Extrapolation.KEYS:
            arrays[f"extrapolation.{key}"] = getattr(parts.extrapolation, key)
    return header, {name: value for name, value in arrays.items() if value is not None}


def rebuild(
    header: dict[str, Any], arrays: dict[str, Tensor], sites: Sites, plan: RepeatedDesign | None
) -> Parts:
    def covariance(name: str) -> Covariance:
        rate, nugget, amplitude = (arrays[f"{name}.{key}"] for key in COVARIANCE if key != "bend")
        return Covariance(
            header["families"][name], rate, nugget, arrays.get(f"{name}.bend"), amplitude
        )

    _require_optional_arrays(header, arrays)
    device = sites.unit.device
    top: Overall | Bundles | None = None
    windows: Windows
    if "overlap" in header and plan is not None:
        windows, noise = GridWindows(plan, device, header["overlap"]), None
    else:
        windows = Partition(sites.unit, Tree(*(arrays[f"tree.{key}"] for key in Tree._fields)))
        noise = 1 / sites.counts.clamp(min=1)
    if "group" in arrays:
        top = _bundles(covariance("overall"), arrays)
        noise = sites.shared_noise.expand(len(top.bundles), -1)
    elif "overall" in header["families"]:
        top = Overall(covariance("overall"), *(arrays[k] for k in ("centres", "weights", "level")))
    runs, exact = Runs(arrays["windows.y"], noise, header["centred"]), header["exact"]
    layer = Layer(
        windows, covariance("windows"), runs, arrays["windows.pooled"], own_variance=not exact
    )
    for key in ADJUSTMENTS:
        setattr(layer, key, arrays[f"windows.{key}"])
    scalings = [Scaling(**item) for item in header["scalings"]]
    transform = OutputTransform(
        scalings, device, arrays["noise"] if header.get("smeared") else None
    )
    extrapolation = None
    if "extrapolation" in header:
        tensors = (arrays[f"extrapolation.{key}"] for key in Extrapolation.KEYS)
        extrapolation = Extrapolation(header["extrapolation"], *tensors)
    return Parts(transform, top, layer, arrays["gain"], exact, extrapolation=extrapolation)


def _require_optional_arrays(header: dict[str, Any], arrays: dict[str, Tensor]) -> None:
    """Without its warps or its points a model would still predict, and wrongly."""
    if "overlap" not in header and "points" not in arrays:
        raise KeyError("points")
    for name in header["families"]:
        additive = arrays[f"{name}.amplitude"].numel() > 0  # which comes only with warps
        twin_is_warped = header["exact"] and any(key.endswith(".bend") for key in arrays)
        if (additive or twin_is_warped) and f"{name}.bend" not in arrays:
            raise KeyError(f"{name}.bend")


def _bundles(covariance: Covariance, arrays: dict[str, Tensor]) -> Bundles:
    bundles = []
    for g in range(len(covariance)):
        centres, weights, level = (arrays[f"bundle{g}.{key}"] for key in Bundle.KEYS[:3])
        basis = arrays.get(f"bundle{g}.basis")
        if basis is None and weights.shape[1] != len(level):
            raise KeyError(f"bundle{g}.basis")
        bundles.append(Bundle(covariance[g : g + 1], centres, weights, level, basis))
    return Bundles(covariance, bundles, arrays["group"])
