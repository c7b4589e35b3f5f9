"""Reused buffers. Mapping fresh memory at every step costs as much as the arithmetic."""

from __future__ import annotations

import math
from collections.abc import Hashable

from torch import Tensor


class Workspace:
    def __init__(self) -> None:
        self._buffers: dict[Hashable, Tensor] = {}

    def take(self, name: Hashable, like: Tensor, *shape: int) -> Tensor:
        """An uninitialised tensor that stays valid until ``name`` is taken again."""
        # A GPU's allocator keeps its memory anyway, and a CUDA graph must own what it writes to.
        if like.device.type != "cpu":
            return like.new_empty(shape)
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = like.new_empty(size)
        return self._buffers[name][:size].view(shape)
