"""What a frozen model computes, from encoded points to standardised outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from llhd.gp.frozen.cells import STDS, TENSORS, Level, require_consistent
from llhd.gp.frozen.dispatch import evaluate
from llhd.gp.kernels.families import FAMILIES
from llhd.gp.predictors.storage import Record
from llhd.gp.state import State, with_fields


@with_fields
class OutputGroup(State):
    """The k outputs of one kernel: the sum of its levels' columns, times any ``basis``."""

    levels: Sequence[Level]
    #: ``(r, k)`` and ``(k, 1)``, or None where the columns are the outputs.
    basis: Tensor | None
    offset: Tensor | None
    #: ``(2, k, 1)``: the logarithm of each output's factor on the two stds, and of their limit.
    log_factors: Tensor
    log_limit: float = 0.0

    def __post_init__(self) -> None:
        self.levels = cast(Sequence[Level], torch.nn.ModuleList(self.levels))

    def columns(self, unit: Tensor) -> Tensor:
        first, *others = (evaluate(level, unit) for level in self.levels)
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


def describe(groups: Sequence[OutputGroup]) -> Record:
    described = []
    arrays: dict[str, Any] = {}
    for g, group in enumerate(groups):
        levels = [[level.family, level.depth] for level in group.levels]
        described.append({"levels": levels, "log limit": group.log_limit})
        arrays[f"group{g}.log_factors"] = group.log_factors
        if group.basis is not None:
            arrays |= {f"group{g}.basis": group.basis, f"group{g}.offset": group.offset}
        for number, level in enumerate(group.levels):
            arrays |= {f"group{g}.{number}.{key}": getattr(level, key) for key in TENSORS}
    return {"groups": described}, arrays


def rebuild(header: dict[str, Any], arrays: dict[str, Tensor], inputs: int) -> list[OutputGroup]:
    groups = []
    for g, described in enumerate(header["groups"]):
        levels = []
        for number, (family, depth) in enumerate(described["levels"]):
            if family not in FAMILIES:
                raise ValueError(f"its kernel {family!r} is unknown")
            own = {key: arrays[f"group{g}.{number}.{key}"].contiguous() for key in TENSORS}
            levels.append(Level(family, int(depth), int(own["blocks"][:, 2].max()), **own))
            require_consistent(levels[-1], inputs)
        basis = arrays.get(f"group{g}.basis")
        offset = None if basis is None else arrays[f"group{g}.offset"]
        factors = arrays[f"group{g}.log_factors"]
        groups.append(OutputGroup(levels, basis, offset, factors, described["log limit"]))
    return groups
