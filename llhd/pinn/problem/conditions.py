"""What a problem may ask beside its equation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from llhd._common.containers import Table
from llhd.pinn.geometry.shapes import Shape


@dataclass(frozen=True)
class Condition:
    """An initial or boundary condition, of Dirichlet, Neumann, Robin or any other kind.

    Args:
        where: a face such as ``{"x": 0}``, where fixing several inputs gives an edge or a corner.
            Or a shape, for the boundary that lies on its surface, or a list of faces and shapes.
            ``"walls"`` is the whole boundary, but for the faces of time, of periodic inputs, and of
            inputs that the equation does not differentiate by.
        residual: ``residual(u, *inputs)`` must vanish there. It may use values and derivatives
            alike.
        part: ``part(*inputs)`` narrows it to the points for which that is True.
        name: for the history and the warnings.
        weight: multiplies its share of the loss, which is otherwise balanced by itself.

    >>> import llhd
    >>> cooled = llhd.pinn.Condition({"x": 1}, lambda u, x, t: u.dn() + 2 * u.value)
    """

    where: Mapping[str, float] | Shape | Sequence[Mapping[str, float] | Shape] | str
    residual: Callable[..., Any]
    _: KW_ONLY
    part: Callable[..., Any] | None = None
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Interface:
    """A condition that joins a region to its neighbours.

    Args:
        region: its name among the problem's ``regions``.
        residual: ``residual(inside, outside, *inputs)`` must vanish where they meet. ``inside`` and
            ``outside`` are the solution on the two sides. On both, the normal points out of
            ``region``.
        part: ``part(*inputs)`` narrows it to the points for which that is True.
        name: for the history and the warnings.
        weight: multiplies its share of the loss, which is otherwise balanced by itself.

    >>> import llhd
    >>> no_jump = llhd.pinn.Interface("core", lambda a, b, x, y: a.value - b.value)
    """

    region: str
    residual: Callable[..., Any]
    _: KW_ONLY
    part: Callable[..., Any] | None = None
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True)
class Mean:
    """A condition on a mean over the domain, which pins a pressure or normalises a mode.

    If the problem has parameters, it holds for each of their values.

    Args:
        expression: ``expression(u, *inputs)``, written as an equation is.
        value: what its mean must be.
        name: for the history and the warnings.
        weight: multiplies its share of the loss, which is otherwise balanced by itself.

    >>> import llhd
    >>> normalised = llhd.pinn.Mean(lambda u, x, y: u.value**2, 1)
    """

    expression: Callable[..., Any]
    value: float = 0.0
    _: KW_ONLY
    name: str | None = None
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements that the solution is fitted to. For a value that is exact, use a ``Condition``.

    Args:
        points: where they were made: ``(n, d)``, or columns by name.
        values: ``(n,)`` or ``(n, k)``, in the fields' units. By default they are of all fields.
        field: the one field that was measured.
        expression: ``expression(u, *inputs)`` was measured, such as a flux or an acceleration.
        noise: the standard deviation of their errors, as one number or one for each column. Left
            out, it is estimated.
        name: for the history and the warnings.
        weight: multiplies its share of the loss, which is otherwise balanced by itself.

    >>> import llhd
    >>> speeds = llhd.pinn.Data([0.5, 1.0], [-0.61, -0.37], expression=lambda u, t: u.d("t"))
    """

    points: Table
    values: Table
    _: KW_ONLY
    field: str | None = None
    expression: Callable[..., Any] | None = None
    noise: float | Sequence[float] | None = None
    name: str | None = None
    weight: float = 1.0
