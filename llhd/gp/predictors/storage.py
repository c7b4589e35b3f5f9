"""A predictor as plain data. Every choice of the fit is stored, and no factor."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.transforms import OutputTransform, Scaling
from llhd.gp.kernels import gpytorch_storage
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors.coarse_link import CoarseLink
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.global_gp import Expansion, GlobalGP
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.local_solve import Runs
from llhd.gp.predictors.solved_windows import SolvedWindows
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.predictors.uneven_noise import NoiseField, UnevenNoise
from llhd.gp.windows.kdtree import KDTreeWindows, Tree
from llhd.gp.windows.lattice import GridWindows, Windows

#: A header of plain values, and named tensors: what a file or a ``state_dict`` holds.
Record = tuple[dict[str, Any], dict[str, Tensor]]
COVARIANCE = ("rate", "nugget", "bend", "amplitude", "mixing")
EXPANSION = ("centres", "weights", "constant", "basis")
#: What files call some attributes.
STORED = {"constant": "level", "window_runs": "members"}
SCALES = ("centre", "spread", "nugget", "variance", "calibration")
ADJUSTMENTS = ("calibration", "shrink", "unresolved")


def _key(part: str, attribute: str) -> str:
    return part + STORED.get(attribute, attribute)


def describe(predictor: TwoLevelGP) -> Record:
    local_gp = predictor.local_gp
    trend = predictor.trend
    windows = predictor.local_gp.windows
    header: dict[str, Any] = {
        "exact": predictor.exact,
        "centred": local_gp.solved.centred,
        "families": {},
    }
    arrays: dict[str, Any] = {"gain": predictor.gain}
    arrays |= {"windows.pooled": local_gp.process_variance, "left_out": predictor.left_out}
    arrays["run weights"] = predictor.weights
    arrays |= {f"windows.{key}": getattr(local_gp, key) for key in ("y", *ADJUSTMENTS)}
    for name, part in (("windows", local_gp), ("overall", trend)):
        if part is not None:
            header["families"][name] = part.covariance.families
            arrays |= {f"{name}.{key}": getattr(part.covariance, key) for key in COVARIANCE}
    if trend is not None and trend.group is not None:
        arrays["group"] = trend.group
        for g, expansion in enumerate(trend.expansions):
            arrays |= {_key(f"bundle{g}.", key): getattr(expansion, key) for key in EXPANSION}
    elif trend is not None:
        arrays |= dict(zip(("centres", "weights", "level"), trend.stacked(), strict=True))
    if isinstance(windows, KDTreeWindows):
        arrays |= {_key("tree.", key): value for key, value in windows.tree()._asdict().items()}
    else:
        header["overlap"] = windows.overlap
    more_header, more_arrays = describe_output_side(predictor)
    header |= more_header
    arrays |= more_arrays
    return header, {name: value for name, value in arrays.items() if value is not None}


def rebuild(
    header: dict[str, Any],
    arrays: dict[str, Tensor],
    sites: Replicates,
    plan: RepeatedDesign | None,
    coarse: TwoLevelGP | None = None,
) -> TwoLevelGP:
    def covariance(name: str) -> Covariance:
        rate, nugget, amplitude = (
            arrays[f"{name}.{key}"] for key in ("rate", "nugget", "amplitude")
        )
        bend = arrays.get(f"{name}.bend")
        mixing = arrays.get(f"{name}.mixing")
        return Covariance(header["families"][name], rate, nugget, bend, amplitude, mixing=mixing)

    _require_optional_arrays(header, arrays)
    device = sites.unit.device
    trend: GlobalGP | None = None
    windows: Windows
    if "overlap" in header and plan is not None:
        windows = GridWindows(plan, device, header["overlap"])
        noise = None
    else:
        tree = Tree(*(arrays[_key("tree.", key)] for key in Tree._fields))
        windows = KDTreeWindows(sites.unit, tree)
        noise = sites.noise(arrays.get("run weights"))
    if "group" in arrays:
        trend = _shared(covariance("overall"), arrays)
        noise = sites.shared_noise.expand(len(trend.expansions), -1)
    elif "overall" in header["families"]:
        own = arrays["centres"], arrays["weights"][..., None], arrays["level"][:, None]
        trend = GlobalGP(covariance("overall"), list(map(Expansion, *own)))
    runs = Runs(arrays["windows.y"], noise, header["centred"])
    exact = header["exact"]
    side = rebuild_output_side(header, arrays, device)
    factors = {key: arrays[f"windows.{key}"] for key in ADJUSTMENTS}
    if side.noise is not None:
        factors["even"] = side.noise.even()
    solved = SolvedWindows(windows, covariance("windows"), runs)
    local_gp = LocalGP.of(solved, arrays["windows.pooled"], not exact, **factors)
    if side.link is not None and coarse is None:
        raise KeyError("coarse")
    return TwoLevelGP(
        trend=trend,
        local_gp=local_gp,
        gain=arrays["gain"],
        exact=exact,
        left_out=arrays.get("left_out"),
        weights=arrays.get("run weights"),
        coarse=None if side.link is None else coarse,
        **side._asdict(),
    )


class OutputSide(NamedTuple):
    """The parts that turn the layers' mean and std into the user's, in frozen models too."""

    transform: OutputTransform
    extrapolation: Extrapolation | None
    noise: UnevenNoise | None
    link: CoarseLink | None


def describe_output_side(side: Any) -> Record:
    """The record of anything that has the attributes of an ``OutputSide``."""
    header: dict[str, Any] = {"scalings": [item._asdict() for item in side.transform.scalings]}
    header["smeared"] = side.transform.noise is not None
    arrays = {} if side.transform.noise is None else {"noise": side.transform.noise}
    parts = {"extrapolation": side.extrapolation, "link": side.link}
    header["linked"] = side.link is not None
    if side.extrapolation is not None:
        header["extrapolation"] = side.extrapolation.references
    if side.noise is not None:
        header["uneven"] = side.noise.outputs
        arrays["uneven.calibration"] = side.noise.calibration
        parts |= {f"uneven{k}": field for k, field in enumerate(side.noise.fields)}
    for name, part in parts.items():
        if part is not None:
            arrays |= {_key(f"{name}.", key): getattr(part, key) for key in part.KEYS}
    return header, arrays


def rebuild_output_side(
    header: dict[str, Any], arrays: dict[str, Tensor], device: torch.device
) -> OutputSide:
    def part(kind: Any, name: str, *first: Any) -> Any:
        return kind(*first, *(arrays[_key(f"{name}.", key)] for key in kind.KEYS))

    scalings = [Scaling(**item) for item in header["scalings"]]
    rule = arrays["noise"] if header.get("smeared") else None
    extrapolation = noise = None
    if "extrapolation" in header:
        extrapolation = part(Extrapolation, "extrapolation", header["extrapolation"])
    if "uneven" in header:
        fields = [part(NoiseField, f"uneven{k}") for k in range(len(header["uneven"]))]
        noise = UnevenNoise(header["uneven"], fields, arrays["uneven.calibration"])
    link = part(CoarseLink, "link") if header.get("linked") else None
    return OutputSide(OutputTransform(scalings, device, rule), extrapolation, noise, link)


def nested(record: Record, name: str) -> Record:
    """One record as a part of another."""
    return {name: record[0]}, {f"{name}.{key}": value for key, value in record[1].items()}


def unnested(record: Record, name: str) -> Record:
    own = {key: value for key, value in record[1].items() if key.startswith(f"{name}.")}
    return record[0][name], {key.removeprefix(f"{name}."): value for key, value in own.items()}


def _require_optional_arrays(header: dict[str, Any], arrays: dict[str, Tensor]) -> None:
    """Refuse a file that lacks its warps or its points. It would load, and predict wrongly."""
    if "overlap" not in header and "points" not in arrays:
        raise KeyError("points")
    for name in header["families"]:
        additive = arrays[f"{name}.amplitude"].numel() > 0  # an additive term implies warps
        twin_is_warped = header["exact"] and any(
            f"{own}.bend" in arrays for own in header["families"]
        )
        if (additive or twin_is_warped) and f"{name}.bend" not in arrays:
            raise KeyError(f"{name}.bend")


def _shared(covariance: Covariance, arrays: dict[str, Tensor]) -> GlobalGP:
    expansions = []
    for g in range(len(covariance)):
        centres, weights, constant = (arrays[_key(f"bundle{g}.", key)] for key in EXPANSION[:3])
        basis = arrays.get(f"bundle{g}.basis")
        if basis is None and weights.shape[1] != len(constant):
            raise KeyError(f"bundle{g}.basis")
        expansions.append(Expansion(centres, weights, constant, basis))
    return GlobalGP(covariance, expansions, arrays["group"])


def describe_kernels(
    names: Sequence[str],
    kernels: Iterable[Kernel],
    d: int,
    scalings: Sequence[Scaling],
    *numbers: Tensor,
) -> Record:
    """The outputs of a ``WindowGP``. ``numbers`` are their nuggets, variances and calibrations."""
    outputs = []
    arrays = {}
    for k, (name, kernel) in enumerate(zip(names, kernels, strict=True)):
        values = *scalings[k][:2], *(float(column[k]) for column in numbers)
        scales = dict(zip(SCALES, values, strict=True))
        record = gpytorch_storage.describe_kernel(kernel, d)
        fixed = gpytorch_storage.fixed_parameters(kernel)
        outputs.append({"name": name, "kernel": record, "scales": scales, "fixed": fixed})
        for key, value in gpytorch_storage.kernel_state(kernel).items():
            arrays[f"kernel{k}.{key}"] = value
        arrays[f"probe{k}"] = gpytorch_storage.probe(kernel, d)
    return {"outputs": outputs}, arrays
