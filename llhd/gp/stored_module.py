"""What the emulators and their frozen form share as torch modules: moving, and ``state_dict``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from llhd._common.checks import as_device
from llhd._storage.archive import decode_header, encode_header
from llhd.gp.predictors.storage import Record


class StoredModule(torch.nn.Module):
    """Its ``state_dict`` is what its file holds, so no part of a fit loads without the rest."""

    device: torch.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``to`` and its kin move the model. It keeps the precisions that its accuracy needs."""
        self.device = as_device(fn(torch.zeros(1, dtype=torch.float64, device=self.device)).device)
        with torch.inference_mode(False):
            return super()._apply(lambda tensor: tensor.to(self.device), recurse)

    def _put_record(self, record: Record, state: dict[str, Any], prefix: str) -> None:
        header, arrays = record
        state[f"{prefix}header"] = encode_header(header)
        state.update({f"{prefix}fit.{name}": value for name, value in arrays.items()})

    def _take_record(self, state: dict[str, Any], prefix: str) -> Record:
        """Copies on this device. The header is empty if the state has none."""
        header = decode_header(state.pop(f"{prefix}header")) if f"{prefix}header" in state else {}
        keys = [key for key in state if key.startswith(f"{prefix}fit.")]
        arrays = {key.removeprefix(f"{prefix}fit."): state.pop(key) for key in keys}
        with torch.inference_mode(False), torch.no_grad():
            return header, {name: value.to(self.device).clone() for name, value in arrays.items()}
