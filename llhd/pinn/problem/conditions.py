"""What a problem may ask beside its equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from llhd._containers import Table
from llhd.pinn.geometry.shapes import Shape


@dataclass(frozen=True)
class Condition:
    """``residual(u, *inputs)`` must vanish on the face ``where``, such as ``{"x": 0}``.

    The residual may use values and derivatives alike, so it covers Dirichlet, Neumann and
    Robin conditions. Fixing several inputs gives an edge or a corner. ``where`` may also be a
    shape, for the boundary that lies on its surface, or a list of faces and shapes. ``"walls"`` is
    the whole boundary, but for the faces of time, of periodic inputs, and of inputs that the
    equation does not differentiate by.

    ``part(*inputs)`` narrows it to the points for which that is True.
    """

    where: Mapping[str, float] | Shape | Sequence[Mapping[str, float] | Shape] | str
    residual: Callable[..., Any]
    _: KW_ONLY
    part: Callable[..., Any] | None = None
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Interface:
    """``residual(inside, outside, *inputs)`` must vanish where ``region`` meets another.

    ``inside`` and ``outside`` are the solution on the two sides. On both, the normal points out
    of ``region``.
    """

    region: str
    residual: Callable[..., Any]
    _: KW_ONLY
    part: Callable[..., Any] | None = None
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Mean:
    """The mean of ``expression(u, *inputs)`` over the domain must be ``value``.

    If the problem has parameters, that holds for each of their values.
    """

    expression: Callable[..., Any]
    value: float = 0.0
    _: KW_ONLY
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Data:
    """Measured ``values`` at ``points``: of all fields, or of the one named ``field``.

    Or they are of ``expression(u, *inputs)``, such as a flux or an acceleration.

    ``noise`` is the standard deviation of their errors, as one number or one per field. Left
    out, it is estimated.
    """

    points: Table
    values: Table
    _: KW_ONLY
    field: str | None = None
    expression: Callable[..., Any] | None = None
    noise: float | Sequence[float] | None = None
    name: str | None = None
    weight: float = 1.0
