"""Calling a user's function on a device that suits it.

Its constants may live on another device than the work, and NumPy needs the host.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

import torch

from llhd._common.checks import CPU

T = TypeVar("T")
#: How torch words a tensor that is on the wrong device.
_MISPLACED = re.compile(r"same device|device type tensor to numpy|torch\.cuda\.\w+Tensor")


class DeviceError(RuntimeError, ValueError):
    """A function whose tensors lie on several devices, so that it runs on none."""


def is_misplaced(error: BaseException) -> bool:
    return type(error) in (RuntimeError, TypeError) and bool(_MISPLACED.search(str(error)))


def on_its_device(name: str, call: Callable[[torch.device], T], device: torch.device) -> T:
    """``call(device)``, or else the call on the other device that the function needs.

    ``call`` moves the function's arguments to the device that it is given.
    """
    try:
        return call(device)
    except (RuntimeError, TypeError) as error:
        if not is_misplaced(error):
            raise
        cards = [card for card in re.findall(r"cuda:\d+", str(error)) if card != str(device)]
    other = torch.device(cards[0] if cards else "cuda" if device.type == "cpu" else CPU)
    try:
        return call(other)
    except (RuntimeError, TypeError) as error:
        if not is_misplaced(error):
            raise
        raise DeviceError(
            f"{name} mixes tensors of several devices; move each constant to the device of its "
            "inputs, as c.to(x.device) does, and give NumPy x.cpu().numpy()"
        ) from error
