"""The user's own batched function, as a surrogate that has no error."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import Device, as_device, raise_if_out_of_memory
from llhd._common.containers import as_tensor, default_output_names, from_dlpack, on_host
from llhd._device.precision import full_precision
from llhd._device.user_functions import on_its_device
from llhd._ops.dispatch import made_up
from llhd._statistics.inputs import InputMap
from llhd._statistics.priors import as_prior, is_constant
from llhd._statistics.surrogate import Surrogate
from llhd.calibration.problem.measurements import by_name, listed
from llhd.space import Axis, Choice

#: A change with the batch above this share of an output's size is no rounding, nor the tolerance of
#: a solver that steps all points together.
MIXED = 1e-2


def arguments(
    function: Callable[..., Any],
    given: Collection[str],
    remedy: str = "a prior, as in prior={{{!r}: (0, 1)}}, or a column in data",
) -> list[str] | None:
    """The names that it is called with, or None if it takes one table of the parameters."""
    signature = inspect.signature(getattr(function, "forward", function))
    every = signature.parameters.values()
    named = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    missing = [p.name for p in named if p.default is p.empty and p.name not in given]
    found = [p.name for p in named if p.name in given]
    if len(missing) == 1 and not found:
        return None
    if missing:
        raise ValueError(
            f"the model takes {listed(missing)}; give each {remedy.format(missing[0])}"
        )
    return found


def first_weights(function: Callable[..., Any]) -> Tensor | None:
    """A module's first parameter, which tells its dtype. It is None for a plain function."""
    return next(getattr(function, "parameters", lambda: iter(()))(), None)


def device_of(function: Callable[..., Any]) -> torch.device | None:
    """That of a module's parameters or, as in a wrapped solver that has none, of its buffers."""
    held = first_weights(function)
    if held is None and isinstance(function, torch.nn.Module):
        held = next(function.buffers(), None)
    return None if held is None else held.device


class FunctionSurrogate(Surrogate):
    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Mapping[str, Axis | None],
        outputs: Sequence[str],
        rows: int,
        device: torch.device,
    ) -> None:
        """``outputs`` name what it returns unnamed. It may return a value for all ``rows``."""
        self.function = function
        self.inputs = inputs
        self.outputs = tuple(outputs)
        self.rows = rows
        self.device = device
        self._by_name = arguments(function, inputs) is not None
        self._takes_arrays: bool | None = None
        weights = first_weights(function)
        self._dtype = torch.float64 if weights is None else weights.dtype

    def call(self, points: Tensor) -> Any:
        """Call the function with tensors, or with NumPy arrays if it cannot take those."""
        if self._takes_arrays is not None:
            return self._call(points, self._takes_arrays)
        try:
            result = self._call(points, False)
            self._takes_arrays = False
        except (TypeError, AttributeError, RuntimeError, ValueError) as error:
            raise_if_out_of_memory(error)
            try:
                result = self._call(points, True)
            except Exception:
                raise error from None
            self._takes_arrays = True
        return result

    @full_precision()
    def _call(self, points: Tensor, as_arrays: bool) -> Any:
        call = lambda device: self._call_there(points.to(device), as_arrays)
        return on_its_device("the model", call, points.device)

    def _call_there(self, points: Tensor, as_arrays: bool) -> Any:
        columns = by_name(points.to(self._dtype, copy=True), self.inputs)
        convert = lambda x: on_host(x) if as_arrays else x
        with np.errstate(all="ignore"):  # values that are not finite are counted and reported
            if self._by_name:
                return self.function(**{name: convert(x) for name, x in columns.items()})
            return self.function(convert(torch.stack(list(columns.values()), 1)))

    def predict(self, points: Tensor) -> tuple[Tensor, None]:
        n, settings, _ = points.shape
        result = self.call(points.flatten(0, 1))
        count = len(self.outputs)
        if isinstance(result, Mapping):
            result = tuple(result[name] for name in self.outputs)
        is_listed = isinstance(result, tuple | list) and len(result) == count
        if is_listed and any(np.ndim(from_dlpack(part)) for part in result):
            parts = [self._tensor(part) for part in result]
            parts = [part.reshape(len(part), -1) if part.ndim else part for part in parts]
            values = torch.stack(torch.broadcast_tensors(*parts), -1)
        else:
            values = self._tensor(result)
        shapes = [(n * settings, count), (n * settings, 1, count)]
        shapes += [(n, self.rows, count)] * (settings == 1)
        shapes += [shape[:-1] for shape in shapes if count == 1]
        if values.shape not in shapes:
            raise ValueError(
                f"the model returns the shape {tuple(values.shape)} for {n * settings} points, and "
                f"{listed(self.outputs)} were measured in {self.rows} rows; return a dict by "
                "output, with a value for each point, or for each point and row"
            )
        return values.reshape(n, -1, count), None

    def require_separate_rows(self, points: Tensor) -> None:
        """Refuse a function whose result for one set ``(r, d)`` depends on the others in the batch.

        Its results for pairs of sets must be those in the whole batch, unless it is random.
        """
        whole, again = (self.predict(points)[0] for _ in range(2))
        apart = torch.cat([self.predict(part)[0] for part in points.split(2)])
        scale = whole.nan_to_num(0.0, 0.0, 0.0).abs().amax((0, 1)) + 1e-300
        gap = lambda other: ((other - whole).abs() / scale).nan_to_num(0.0, 0.0, 0.0).max()
        if gap(apart) > MIXED >= 10 * gap(again):
            raise ValueError(
                "the model's value at a point depends on the other points of its batch, as with "
                "curve / curve.max(); it is called with many sets of parameters at once, so "
                "compute each point alone"
            )

    def _tensor(self, values: Any) -> Tensor:
        return as_tensor(values, "what the model returns", self.device).detach()


def typical_inputs(
    given: Mapping[str, Any], laws: Collection[str], device: torch.device
) -> tuple[dict[str, Axis | None], Tensor]:
    """A function's ``inputs``, and two typical points, from its ``laws`` and columns of data."""
    inputs: dict[str, Axis | None] = {}
    trial = []
    for name, own in given.items():
        if name not in laws or is_constant(own):
            cells = np.array([own], dtype=object) if name in laws else own
            texts = sorted({cell for cell in cells if isinstance(cell, str)})
            inputs[name] = Choice(texts) if texts else None
            trial.append(0.0 if texts else float(np.nan_to_num(np.nanmedian(cells.astype(float)))))
        else:
            prior = as_prior(own, name)
            inputs[name] = prior.axis if isinstance(prior.axis, Choice) else None
            trial.append(float(prior(torch.zeros(1, dtype=torch.float64, device=device))))
    return inputs, torch.tensor([trial] * 2, dtype=torch.float64, device=device)


def of_inputs(function: Any, laws: Mapping[str, Any], device: Device) -> FunctionSurrogate:
    """The surrogate of a function without data. Outputs that it does not name are y, or y1, y2…"""
    if not laws:
        raise ValueError("a function needs a law for each input, as in inputs={'k': (0, 1)}")
    where = as_device(device_of(function) if device is None else device)
    names = arguments(function, laws, "a law, as in inputs={{{!r}: (0, 1)}}") or list(laws)
    inputs, trial = typical_inputs({name: laws[name] for name in names}, laws, where)
    surrogate = FunctionSurrogate(function, inputs, (), 1, where)
    result = surrogate.call(trial)
    if isinstance(result, Mapping):
        surrogate.outputs = tuple(result)
    else:
        is_listed = isinstance(result, tuple | list) and np.ndim(from_dlpack(result[0]))
        count = len(result) if is_listed else math.prod(np.shape(from_dlpack(result))[1:])
        surrogate.outputs = tuple(default_output_names(count))
    input_map = InputMap(inputs, laws, where)
    surrogate.require_separate_rows(input_map(made_up(where, input_map.d, 8))[:, None])
    return surrogate
