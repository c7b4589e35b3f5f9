"""The user's own batched function, as a surrogate that has no error."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd._common.containers import as_tensor, from_dlpack, on_host
from llhd._device.precision import full_precision
from llhd._device.user_functions import on_its_device
from llhd._statistics.surrogate import Surrogate
from llhd.calibration.problem.measurements import by_name, listed
from llhd.space import Axis


def arguments(function: Callable[..., Any], given: Collection[str]) -> list[str] | None:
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
            f"the model takes {listed(missing)}; give each a prior, as in "
            f"prior={{{missing[0]!r}: (0, 1)}}, or a column in data"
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

    def _tensor(self, values: Any) -> Tensor:
        return as_tensor(values, "what the model returns", self.device).detach()
