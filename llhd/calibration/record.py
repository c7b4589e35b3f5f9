"""All that a posterior holds, as plain values and arrays, and its file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from llhd.calibration.problem.measurements import Measurements
from llhd.calibration.problem.noise import Noise
from llhd.calibration.problem.statement import Statement
from llhd.space import Choice

FORMAT = "llhd posterior"
VERSION = 1


class Verdict(NamedTuple):
    converged: bool
    effective_draws: Sequence[int]
    warnings: Sequence[str]
    #: The surrogate's error as a multiple of the noise.
    model_error: float


class Record(NamedTuple):
    #: The model's inputs, each with its categories if it has any, and its outputs.
    inputs: Mapping[str, Choice | None]
    outputs: tuple[str, ...]
    measurements: Measurements
    noise: Noise
    #: ``(draws, names)``: the parameters, and then the inferred sizes of the noise.
    values: Tensor
    verdict: Verdict

    @classmethod
    def of(cls, statement: Statement, values: Tensor, verdict: Verdict) -> Record:
        surrogate = statement.surrogate
        inputs = {n: a if isinstance(a, Choice) else None for n, a in surrogate.inputs.items()}
        parts = statement.measurements, statement.noise, values, verdict
        return cls(inputs, surrogate.outputs, *parts)

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.inputs if name not in self.measurements.controlled]

    @property
    def axes(self) -> dict[str, Choice | None]:
        """For each column of ``values``."""
        return {name: self.inputs.get(name) for name in (*self.parameters, *self.noise.names)}

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        measured: dict[str, Any] = self.measurements._asdict()
        header = {
            "inputs": [[name, axis and axis.values] for name, axis in self.inputs.items()],
            "outputs": self.outputs,
            "controlled": measured.pop("controlled"),
            "noise": {"names": self.noise.names, "lognormal": self.noise.lognormal},
            "verdict": self.verdict._asdict(),
        }
        arrays = {"draws": self.values, "noise": self.noise.given, "group": self.noise.group}
        return header, arrays | measured

    @classmethod
    def rebuild(
        cls, header: dict[str, Any], arrays: dict[str, Tensor], device: torch.device
    ) -> Record:
        arrays = {name: array.to(device) for name, array in arrays.items()}
        vectors = (arrays[name] for name in Measurements._fields[1:])
        names = tuple(header["noise"]["names"])
        return cls(
            {name: values and Choice(values) for name, values in header["inputs"]},
            tuple(header["outputs"]),
            Measurements(tuple(header["controlled"]), *vectors),
            Noise(arrays["noise"], arrays["group"], names, header["noise"]["lognormal"]),
            arrays["draws"],
            Verdict(**header["verdict"]),
        )
