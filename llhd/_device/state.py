"""The base of everything that a fit makes: a module whose tensors are all buffers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self, TypeVar, dataclass_transform

import torch

T = TypeVar("T")


class State(torch.nn.Module):
    """Tensors assigned to it move with ``to``.

    They stay out of ``state_dict``, which holds only what they are computed from.
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Here and not in ``__init__``, so that a subclass can be a dataclass."""
        state = super().__new__(cls)
        torch.nn.Module.__init__(state)
        return state

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, torch.Tensor) and name not in self._buffers:
            self.__dict__.pop(name, None)
            self.register_buffer(name, value, persistent=False)
        else:
            super().__setattr__(name, value)


@dataclass_transform()
def with_fields(cls: type[T]) -> type[T]:
    """``dataclass`` for a ``State``."""
    cls = dataclass(eq=False, repr=False)(cls)
    for name in vars(cls).keys() & cls.__annotations__.keys():
        delattr(cls, name)  # a default would hide the buffer of that name
    return cls
