"""The base of everything that a fit makes: an immutable module whose tensors move with ``to``."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeVar, dataclass_transform

import torch
from torch import Tensor

T = TypeVar("T")


class _SealedWhenBuilt(ABCMeta):
    """It sets the module up before ``__init__``, so that a ``State`` can be a dataclass."""

    def __call__(cls: Any, *arguments: Any, **options: Any) -> Any:
        state = cls.__new__(cls)
        torch.nn.Module.__init__(state)
        state.__init__(*arguments, **options)
        own = vars(state)
        for name in [name for name, value in own.items() if isinstance(value, Tensor)]:
            state.register_buffer(name, own.pop(name), persistent=False)
        own["_memo"] = {}
        return state


class State(torch.nn.Module, metaclass=_SealedWhenBuilt):
    """Nothing can be assigned to it once it is built. ``dataclasses.replace`` makes another.

    Its tensors stay out of ``state_dict``, which holds only what they are computed from.
    """

    _memo: dict[Hashable, Any]

    def __setattr__(self, name: str, value: Any) -> None:
        if "_memo" in vars(self) and name != "training":
            raise AttributeError(f"{type(self).__name__} is immutable; fit again to change {name}")
        super().__setattr__(name, value)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A dear function of this state, computed once. No result may depend on whether it was."""
        if key not in self._memo:
            with torch.inference_mode(False), torch.no_grad():
                self._memo.setdefault(key, compute())
        return self._memo[key]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._memo.clear()
        return super()._apply(fn, recurse)


@dataclass_transform()
def with_fields(cls: type[T]) -> type[T]:
    """``dataclass`` for a ``State``."""
    cls = dataclass(eq=False, repr=False)(cls)
    for name in vars(cls).keys() & cls.__annotations__.keys():
        delattr(cls, name)  # A default would hide the buffer of that name.
    return cls
