"""Replaying a function of tensors as one CUDA graph, in place of its many launches."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar

import torch
from torch import Tensor

from llhd._common.checks import raise_if_out_of_memory
from llhd.warnings import FallbackWarning, warn

Function = Callable[[Sequence[Tensor]], Sequence[Tensor]]
#: The plain calls before a capture. They fill caches, and spare a short job the capture's cost.
WARM_UP = 3
#: A graph cannot see a Python value change, so it is compared with the plain call this often.
CHECK_EVERY = 200
#: The share of a result's norm by which the two may differ, as sums may take another order.
TOLERANCE = 1e-5


_capturing: ContextVar[bool] = ContextVar("capturing", default=False)


def is_known_empty(mask: Tensor) -> bool:
    """Whether masked work can be skipped. A graph cannot look, so it does it to no effect."""
    return not _capturing.get() and not mask.any()


class Replayed:
    """A pure function of tensors with fixed shapes.

    It runs as it is off a GPU, and if it makes the host wait, as NumPy or a branch on a value does.
    """

    def __init__(self, function: Function) -> None:
        self.function = function
        self.calls = 0
        self.is_plain = False
        self._replay: Function | None = None

    def __call__(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        self.calls += 1
        if self.is_plain or self.calls <= WARM_UP or not has_graphs(tensors[0].device):
            return self.function(tensors)
        if self._replay is not None and self.calls % CHECK_EVERY:
            return self._replay(tensors)
        expected = self.function(tensors)
        token = _capturing.set(True)
        try:
            self._replay = self._replay or captured(self.function, tensors)
            if self._replay and not all(map(_agree, self._replay(tensors), expected)):
                self._give_way("gave other numbers")
        except Exception as error:  # The driver and its libraries raise errors of their own.
            raise_if_out_of_memory(error)
            self._give_way(f"failed ({type(error).__name__}: {error})")
        finally:
            _capturing.reset(token)
        self.is_plain = self._replay is None
        return expected

    def _give_way(self, cause: str) -> None:
        self._replay = None
        warn(
            f"the step's CUDA graph {cause}; the plain step takes its place, "
            "which is slower; a graph needs an equation that depends on its arguments alone",
            FallbackWarning,
        )


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available()


def captured(function: Function, example: Sequence[Tensor]) -> Function | None:
    """The function as a graph, or None if it makes the host wait."""
    device = example[0].device
    inputs = [tensor.clone() for tensor in example]
    stream = torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.current_stream(device))
    # This call also gives the stream its library handles, which a capture may not create.
    try:
        with torch.cuda.stream(stream), _refusing_waits():
            function(inputs)
    except (RuntimeError, ValueError):
        return None
    finally:
        torch.cuda.current_stream(device).wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph, stream=stream):
        outputs = function(inputs)

    def replay(tensors: Sequence[Tensor]) -> list[Tensor]:
        for own, given in zip(inputs, tensors, strict=True):
            own.copy_(given)
        graph.replay()
        return [tensor.clone() for tensor in outputs]

    return replay


@contextlib.contextmanager
def _refusing_waits() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls this mode a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def _agree(found: Tensor, expected: Tensor) -> bool:
    found, expected = (tensor.double().nan_to_num(0.0, 0.0, 0.0) for tensor in (found, expected))
    return bool((found - expected).norm() <= TOLERANCE * expected.norm())
