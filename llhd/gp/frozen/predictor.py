"""What a frozen model computes, from encoded points to standardised outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from llhd._device.state import State, with_fields
from llhd._ops.cell_sum.operation import evaluate
from llhd._ops.cell_sum.reference import STDS, TENSORS, CellSum, require_consistent
from llhd._ops.cell_sum.splines import FAR
from llhd._ops.families import FAMILIES
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.predictors import storage
from llhd.gp.predictors.coarse_link import CoarseLink
from llhd.gp.predictors.extrapolation import Extrapolation
from llhd.gp.predictors.storage import Record
from llhd.gp.predictors.uneven_noise import UnevenNoise


@with_fields
class OutputGroup(State):
    """The k outputs of one kernel: the total of its ``sums``' columns, times any ``basis``."""

    sums: Sequence[CellSum]
    #: ``(r, k)`` and ``(k, 1)``, or None where the columns are the outputs.
    basis: Tensor | None
    offset: Tensor | None
    #: ``(2, k, 1)``: the log of each output's factor on the two stds. ``log_limit`` caps the log
    #: std.
    log_factors: Tensor
    log_limit: float = 0.0

    def __post_init__(self) -> None:
        self.sums = cast(Sequence[CellSum], torch.nn.ModuleList(self.sums))

    def columns(self, unit: Tensor) -> Tensor:
        first, *others = (evaluate(kernel_sum, unit) for kernel_sum in self.sums)
        return sum(others, first).T

    def outputs(self, means: Tensor) -> Tensor:
        """From the columns ``(r, q)`` of the means to ``(k, q)``."""
        return means if self.basis is None else self.basis.T @ means + cast(Tensor, self.offset)

    def forward(self, unit: Tensor, std: bool, noise: bool) -> list[Tensor]:
        columns = self.columns(unit)
        mean = self.outputs(columns[:-STDS])
        if not std:
            return [mean]
        which = -2 if noise else -1
        return [mean, (columns[which] + self.log_factors[which]).clamp(max=self.log_limit).exp()]


@with_fields
class FrozenPredictor(State):
    """The predictor of all outputs. It has the attributes of a ``storage.OutputSide``."""

    groups: Sequence[OutputGroup]
    #: Where each output lies among those of all groups.
    places: Tensor
    transform: OutputTransform
    extrapolation: Extrapolation | None
    noise: UnevenNoise | None
    link: CoarseLink | None
    coarse: FrozenPredictor | None

    def __post_init__(self) -> None:
        self.groups = cast(Sequence[OutputGroup], torch.nn.ModuleList(self.groups))

    def forward(self, unit: Tensor, std: bool, noise: bool) -> tuple[Tensor, Tensor | None]:
        """The standardised mean and std ``(K, q)``."""
        moments, *others = (group(unit, std, noise) for group in self.groups)
        if others:
            moments = [torch.cat(own)[self.places] for own in zip(moments, *others, strict=True)]
        mean = moments[0]
        added = []
        if self.coarse is not None and self.link is not None:
            below = self.coarse.transform.inverse(*self.coarse(unit, std, False))
            offset, coarse_std = self.link(self.transform, *below)
            mean = mean + offset
            added += [coarse_std**2] if std else []
        if not std:
            return mean, None
        if noise and self.noise is not None:
            added.append(self.noise(unit.clamp(-FAR, FAR)))
        if self.extrapolation is not None:
            added.append(self.extrapolation(unit.clamp(-FAR, FAR)))
        return mean, sum(added, moments[1] ** 2).sqrt() if added else moments[1]


def describe(predictor: FrozenPredictor) -> Record:
    parts = [_describe_groups(predictor.groups), storage.describe_output_side(predictor)]
    if predictor.coarse is not None:
        parts.append(storage.nested(describe(predictor.coarse), "coarse"))
    header: dict[str, Any] = {}
    arrays = {"places": predictor.places}
    for own_header, own_arrays in parts:
        header |= own_header
        arrays |= own_arrays
    return header, arrays


def rebuild(header: dict[str, Any], arrays: dict[str, Tensor], inputs: int) -> FrozenPredictor:
    places = arrays["places"]
    side = storage.rebuild_output_side(header, arrays, places.device)
    coarse = None
    if side.link is not None:
        coarse = rebuild(*storage.unnested((header, arrays), "coarse"), inputs)
    return FrozenPredictor(_rebuild_groups(header, arrays, inputs), places, *side, coarse)


def _describe_groups(groups: Sequence[OutputGroup]) -> Record:
    described = []
    arrays: dict[str, Any] = {}
    for g, group in enumerate(groups):
        sums = [[kernel_sum.family, kernel_sum.depth] for kernel_sum in group.sums]
        described.append({"levels": sums, "log limit": group.log_limit})
        arrays[f"group{g}.log_factors"] = group.log_factors
        if group.basis is not None:
            arrays |= {f"group{g}.basis": group.basis, f"group{g}.offset": group.offset}
        for number, kernel_sum in enumerate(group.sums):
            arrays |= {f"group{g}.{number}.{key}": getattr(kernel_sum, key) for key in TENSORS}
    return {"groups": described, "mixing": True}, arrays


def _rebuild_groups(
    header: dict[str, Any], arrays: dict[str, Tensor], inputs: int
) -> list[OutputGroup]:
    groups = []
    for g, described in enumerate(header["groups"]):
        sums = []
        for number, (family, depth) in enumerate(described["levels"]):
            if family not in FAMILIES:
                raise ValueError(f"its kernel {family!r} is unknown")
            prefix = f"group{g}.{number}."
            if not header.get("mixing"):  # version 1 had none
                arrays = arrays | {f"{prefix}mixing": arrays[f"{prefix}origin"][:0]}
            own = {key: arrays[prefix + key].contiguous() for key in TENSORS}
            sums.append(CellSum(family, int(depth), int(own["blocks"][:, 2].max()), **own))
            require_consistent(sums[-1], inputs)
        basis = arrays.get(f"group{g}.basis")
        offset = None if basis is None else arrays[f"group{g}.offset"]
        factors = arrays[f"group{g}.log_factors"]
        groups.append(OutputGroup(sums, basis, offset, factors, described["log limit"]))
    return groups
