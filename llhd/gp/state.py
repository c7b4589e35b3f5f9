"""The base of everything that a fit makes: a module whose tensors are all buffers."""

from __future__ import annotations

from typing import Any

import torch


class State(torch.nn.Module):
    """Tensors assigned to it move with ``to``.

    They stay out of ``state_dict``, which holds only what they are computed from.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, torch.Tensor) and name not in self._buffers:
            self.__dict__.pop(name, None)
            self.register_buffer(name, value, persistent=False)
        else:
            super().__setattr__(name, value)
