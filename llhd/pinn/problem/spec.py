"""The part of a problem that terms are made from: its space, fields, unknowns and geometry."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from llhd._device.user_functions import on_its_device
from llhd.pinn.geometry.domain import Geometry
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.problem.mistakes import explained, require_real
from llhd.space import Range, Space


def input_columns(space: Space, names: str | Sequence[str]) -> list[int]:
    """The ascending positions of the named inputs."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in space.names:
            raise ValueError(f"unknown input {name!r}; the problem has {', '.join(space.names)}")
    return sorted({space.names.index(name) for name in names})


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    #: On a slab of time, this space is narrower than the geometry's.
    space: Space
    fields: Sequence[str]
    periodic: Sequence[str]
    unknowns: Mapping[str, float]
    output: Callable[..., Any] | None
    geometry: Geometry
    #: The sampler of the domain's interior, or None if the domain is the box.
    interior: SubdomainSampler | None
    #: Whether a condition on many walls is one term.
    joins_walls: bool = True

    @property
    def ranges(self) -> tuple[Range, ...]:
        """The space's axes, which in a problem are always continuous ranges."""
        return cast(tuple[Range, ...], self.space.axes)

    def transform(self, raw: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """From the network's values ``(n, k)`` to u ``(n, k)``."""
        return transformed(self.output, raw, inputs)


def transformed(output: Callable[..., Any] | None, raw: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    if output is None:
        return raw
    given = raw.squeeze(1)
    call = lambda device: output(given.to(device), *(x.to(device) for x in inputs))
    with explained("output"):
        u = on_its_device("output", call, raw.device)
    u = torch.stack(list(u), 1) if isinstance(u, (tuple, list)) else u
    if torch.jit.is_tracing():  # shapes are symbols then, and were checked before
        return u.reshape_as(raw)
    if not isinstance(u, Tensor) or u.shape not in (given.shape, raw.shape):
        raise ValueError(
            f"output must return a tensor shaped like its first argument, {tuple(given.shape)},"
            f" not {tuple(u.shape) if isinstance(u, Tensor) else type(u).__name__}"
        )
    require_real(u, "output")
    return u.reshape(raw.shape).to(raw.device)
