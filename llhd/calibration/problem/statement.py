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
from llhd._statistics.priors import UNBOUNDED, Prior, as_prior, limits_of
from llhd._statistics.surrogate import Surrogate, surrogate_of
from llhd.calibration.problem import measurements
from llhd.calibration.problem.forward import ForwardModel
from llhd.calibration.problem.functions import (
    FunctionSurrogate,
    arguments,
    device_of,
)
from llhd.calibration.problem.measurements import COUNTERS, Columns, Measurements, listed
from llhd.calibration.problem.noise import Noise, noise_prior, read_noise, taken_from
from llhd.space import Axis, Choice, Fixed, Space

#: A sampler asks the model for about so many sets of parameters.
USUAL_CALLS = 40_000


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


def own_surrogate(model: Any) -> Surrogate | None:
    """The model's surrogate, or None for a plain function."""
    if (surrogate := surrogate_of(model)) is not None:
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
    surrogate = own_surrogate(model)
    if surrogate and device is not None and as_device(device) != surrogate.device:
        raise ValueError(
            f"the model is on {surrogate.device}; move it with to(), or leave device out"
        )
    laws = _by_name(prior, surrogate)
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
    for k, (name, law) in enumerate(zip(sizes.names, noise_laws, strict=True)):
        own = sizes.group == k
        law = laws.get(name, law)
        priors[name] = noise_prior(law, name, found.values[own], predicted[:, own], lognormal)
    return Statement(forward, found, sizes, priors)


def _by_name(prior: Any, surrogate: Surrogate | None) -> dict[str, Any]:
    if prior is None or isinstance(prior, Mapping):
        return dict(prior or {})
    if isinstance(prior, Space):
        return dict(zip(prior.names, prior.axes, strict=True))
    if isinstance(prior, list | tuple) and surrogate is None:
        return dict(zip(default_names(len(prior)), prior, strict=True))
    raise TypeError(f"prior must be a dict from name to distribution or range, not {prior!r}")


def _is_constant(law: Any) -> bool:
    return is_finite_number(law) or isinstance(law, str)


def _with_constants(columns: Columns, surrogate: Surrogate, laws: Mapping[str, Any]) -> Columns:
    """An input that its prior or its range holds at one value counts as controlled."""
    rows = len(next(iter(columns.values()), ()))
    constants = {}
    for name, axis in surrogate.inputs.items():
        if name in laws and name in columns:
            raise ValueError(f"{name} has a prior and a column in data; leave one out")
        law = laws.get(name, axis.low if isinstance(axis, Fixed) else None)
        if name not in columns and _is_constant(law):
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
    inputs: dict[str, Axis | None] = {}
    trial = []
    for name in names:
        law = laws.get(name)
        if law is None or _is_constant(law):
            given = columns[name] if law is None else np.array([law], dtype=object)
            texts = sorted({cell for cell in given if isinstance(cell, str)})
            inputs[name] = Choice(texts) if texts else None
            trial.append(0.0 if texts else float(np.nan_to_num(np.nanmedian(given.astype(float)))))
        else:
            prior = as_prior(law, name)
            inputs[name] = prior.axis if isinstance(prior.axis, Choice) else None
            trial.append(float(prior(torch.zeros(1, dtype=torch.float64, device=where))))
    rows = len(next(iter(columns.values()), ()))
    skipped = {*names, *COUNTERS}
    others = [name for name in columns if name not in skipped and columns[name].dtype != object]
    surrogate = FunctionSurrogate(function, inputs, others, rows, where)
    result = surrogate.call(torch.tensor([trial] * 2, dtype=torch.float64, device=where))
    if isinstance(result, Mapping):
        surrogate.outputs = tuple(result)
    return surrogate
