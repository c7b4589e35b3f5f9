"""What is to be calibrated: the user's arguments, checked and brought into one form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import Device, as_device, choose, is_finite_number
from llhd._common.containers import default_names
from llhd._statistics.priors import UNBOUNDED, Prior, as_prior, is_constant, limits_of
from llhd._statistics.surrogate import Surrogate, surrogate_of
from llhd.calibration.problem import measurements
from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.problem.functions import (
    FunctionSurrogate,
    arguments,
    device_of,
    typical_inputs,
)
from llhd.calibration.problem.measurements import COUNTERS, Columns, Measurements, listed
from llhd.calibration.problem.noise import Noise, noise_prior, read_noise, taken_from
from llhd.space import Choice, Fixed, Space

#: A sampler asks the model for about so many sets of parameters.
USUAL_CALLS = 40_000
#: The sets of parameters on which a function is tested for mixing them.
SEPARATE = 8


@dataclass(frozen=True)
class Statement:
    forward: ForwardModel
    measurements: Measurements
    noise: Noise
    #: Of the model's parameters, and then of the inferred sizes of the noise.
    priors: dict[str, Prior]

    @property
    def surrogate(self) -> Surrogate:
        return self.forward.surrogate

    @property
    def parameters(self) -> list[str]:
        return list(self.priors)[: len(self.priors) - len(self.noise.names)]

    def values(self, scores: Tensor) -> Tensor:
        return _values(list(self.priors.values()), scores)


def _values(priors: Sequence[Prior], scores: Tensor) -> Tensor:
    return torch.stack([prior(scores[:, k]) for k, prior in enumerate(priors)], 1)


def own_surrogate(model: Any, device: Device = None) -> Surrogate | None:
    """The model's surrogate, or None for a plain function."""
    if (surrogate := surrogate_of(model)) is not None:
        if device is not None and as_device(device) != surrogate.device:
            raise ValueError(
                f"the model is on {surrogate.device}; move it with to(), or leave device out"
            )
        return surrogate
    if not callable(model):
        raise TypeError(
            "model must be an emulator, a solved PINN family or a batched function, not "
            f"{type(model).__name__}; load a saved one first"
        )
    return None


def state(
    model: Any, data: Any, noise: Any, prior: Any, noise_model: str, device: Device
) -> Statement:
    lognormal = choose(noise_model, ("additive", "lognormal"), "noise_model") == "lognormal"
    surrogate = own_surrogate(model, device)
    laws = laws_by_name(prior, surrogate, "prior")
    data, noise = taken_from(data, noise)
    surrogate = surrogate or _function(model, measurements.as_columns(data), laws, device)
    columns = measurements.as_columns(data, surrogate.outputs, surrogate.inputs)
    columns = measurements.renamed(columns, [*surrogate.inputs, *surrogate.outputs])
    columns = _with_constants(columns, surrogate, laws)
    found = measurements.read_measurements(columns, surrogate.inputs, surrogate.outputs)
    names = [*surrogate.inputs, *surrogate.outputs]
    absent = [name for name in names if name not in columns and name not in laws]
    strict = not isinstance(surrogate, FunctionSurrogate)
    measurements.warn_of_unused(columns, names, absent, strict)
    priors = _parameter_priors(surrogate, found, laws)
    sizes, noise_laws = read_noise(noise, lognormal, columns, found, surrogate.outputs, names)
    _require_usable(surrogate, found, sizes)
    for name in laws.keys() - {*surrogate.inputs, *sizes.names}:
        raise ValueError(f"prior names {name!r}; choose from {listed([*priors, *sizes.names])}")

    forward = ForwardModel(surrogate, found.controlled, found.settings)
    scores = np.random.default_rng(0).standard_normal((64, len(priors)))
    scores[0] = 0
    trial = _values(list(priors.values()), torch.from_numpy(scores).to(surrogate.device))
    surrogate.check_settings(forward.points(trial[:1])[0])
    found = found.to(surrogate.device)
    sizes = sizes.to(surrogate.device)
    known = sizes.given * found.values if lognormal else sizes.given
    queries = USUAL_CALLS * len(forward.settings)
    forward.surrogate = surrogate.for_many(queries, found.output, known)
    predicted = forward.measured(trial, found)[0]
    if isinstance(surrogate, FunctionSurrogate):
        surrogate.require_separate_rows(forward.points(trial[:SEPARATE]))
    for k, (name, law) in enumerate(zip(sizes.names, noise_laws, strict=True)):
        own = sizes.group == k
        law = laws.get(name, law)
        priors[name] = noise_prior(law, name, found.values[own], predicted[:, own], lognormal)
    return Statement(forward, found, sizes, priors)


def laws_by_name(prior: Any, surrogate: Surrogate | None, argument: str) -> dict[str, Any]:
    if prior is None or isinstance(prior, Mapping):
        return dict(prior or {})
    if isinstance(prior, Space):
        return dict(zip(prior.names, prior.axes, strict=True))
    if isinstance(prior, list | tuple) and surrogate is None:
        return dict(zip(default_names(len(prior)), prior, strict=True))
    raise TypeError(f"{argument} must be a dict from name to distribution or range, not {prior!r}")


def _with_constants(columns: Columns, surrogate: Surrogate, laws: Mapping[str, Any]) -> Columns:
    """An input that its prior or its range holds at one value counts as controlled."""
    rows = len(next(iter(columns.values()), ()))
    constants = {}
    for name, axis in surrogate.inputs.items():
        if name in laws and name in columns:
            raise ValueError(f"{name} has a prior and a column in data; leave one out")
        law = laws.get(name, axis.low if isinstance(axis, Fixed) else None)
        if name not in columns and is_constant(law):
            constants[name] = np.full(rows, law, dtype=object)
    return columns | constants


def _parameter_priors(
    surrogate: Surrogate, found: Measurements, laws: Mapping[str, Any]
) -> dict[str, Prior]:
    priors = {}
    for name, axis in surrogate.inputs.items():
        if name in found.controlled:
            continue
        if name in surrogate.coordinates and name not in laws:
            raise ValueError(
                f"data has no column {name}; say where each measurement was made, or give {name} "
                "a prior to infer it"
            )
        limits = UNBOUNDED if axis is None else limits_of(axis)
        priors[name] = as_prior(laws.get(name, axis), name, limits)
        if isinstance(axis, Choice) and priors[name].axis != axis:
            raise ValueError(f"{name} takes categories; leave its prior out, or name one of them")
    if not priors:
        raise ValueError(
            "every input is known, so nothing is left to infer; leave the parameters' columns out "
            "of data, or for a PINN solve a family with parameters="
        )
    return priors


def _require_usable(surrogate: Surrogate, found: Measurements, noise: Noise) -> None:
    faults = [(noise.lognormal, found.values <= 0, "lognormal noise needs values above 0")]
    is_exact = not surrogate.error_spread
    faults += [(is_exact, (noise.given == 0) & (noise.group < 0), "a function needs noise above 0")]
    for applies, where, cause in faults:
        if applies and where.any():
            place = int(where.byte().argmax())
            raise ValueError(
                f"{cause}; correct {surrogate.outputs[found.output[place]]} in row "
                f"{int(found.row[place])}"
            )


def _function(
    function: Any,
    columns: Columns,
    laws: Mapping[str, Any],
    device: Device,
) -> FunctionSurrogate:
    """The surrogate of a function.

    Its outputs are the names it returns, or else the other columns.
    """
    where = as_device(device_of(function) if device is None else device)
    names = arguments(function, [*laws, *columns]) or [n for n in laws if not n.startswith("noise")]
    if not laws or not names:
        raise ValueError("a function needs a prior for each parameter, as in prior={'k': (0, 1)}")
    given = {name: laws.get(name, columns.get(name)) for name in names}
    inputs, trial = typical_inputs(given, set(laws), where)
    rows = len(next(iter(columns.values()), ()))
    skipped = {*names, *COUNTERS}
    has_number = lambda own: own.dtype != object or any(map(is_finite_number, own))
    others = [name for name in columns if name not in skipped and has_number(columns[name])]
    surrogate = FunctionSurrogate(function, inputs, others, rows, where)
    result = surrogate.call(trial)
    if isinstance(result, Mapping):
        surrogate.outputs = tuple(result)
    return surrogate
