"""Shapes in named inputs. A shape extends without limit along the inputs that it does not name."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU, as_positive, is_finite_number
from llhd._common.containers import Table, as_points, as_tensor
from llhd._device.budget import chunk_size
from llhd._device.user_functions import on_its_device

#: Points, as a vector ``(n,)`` for each input by name.
Columns = Mapping[str, Tensor]


class Shape:
    """A region of some inputs, for a problem's domain, its regions or a condition.

    ``a | b`` is the union, ``a & b`` the intersection, and ``a - b`` is a without b. Inputs that a
    shape does not name run through it.

    Attributes:
        inputs: the names that it depends on.

    >>> from llhd.pinn import Ball, Box
    >>> plate = Box({"x": (0, 2), "y": (0, 1)}) - Ball({"x": 1, "y": 0.5}, 0.2)
    >>> plate.inputs
    ('x', 'y')
    """

    inputs: tuple[str, ...]

    def distance(self, at: Columns) -> Tensor:
        """Tell on which side of the surface some points lie.

        Args:
            at: by name, a float64 tensor ``(n,)`` for each of its inputs.

        Returns:
            ``(n,)``, negative inside and positive outside.

        >>> import llhd, torch
        >>> llhd.pinn.Ball({"x": 0}, 1).distance({"x": torch.tensor([0.5, 3.0])}).tolist()
        [-0.5, 2.0]
        """
        raise NotImplementedError

    def describe(self) -> list[Any] | None:
        """Describe the shape for a file.

        Returns:
            Plain values, or None if it would need the user's code.

        >>> import llhd
        >>> llhd.pinn.Ball({"x": 0}, 1).describe()
        ['Ball', {'x': 0.0}, 1.0]
        """
        raise NotImplementedError

    def primitives(self) -> Iterator[Shape]:
        """List the plain shapes that this one is made of.

        Returns:
            Each ball, box, polygon and signed distance in it.

        >>> from llhd.pinn import Ball
        >>> list((Ball({"x": 0}, 2) - Ball({"x": 0}, 1)).primitives())
        [Ball(x=0, radius=2), Ball(x=0, radius=1)]
        """
        yield self

    def __or__(self, other: Shape) -> Shape:
        return self._combined("|", other)

    def __and__(self, other: Shape) -> Shape:
        return self._combined("&", other)

    def __sub__(self, other: Shape) -> Shape:
        return self._combined("-", other)

    def _combined(self, operator: str, other: Shape) -> Shape:
        if not isinstance(other, Shape):
            return NotImplemented
        # Keep the parts in one flat list, so that a thousand holes do not recurse a thousand deep.
        same = isinstance(self, Combined) and self.operator == operator
        return Combined(operator, [*(self.parts if same else [self]), other])  # type: ignore[attr-defined]


class Ball(Shape):
    """An interval, a disc or a ball, in any number of inputs.

    Args:
        centre: a value for each input, by name.
        radius: in those inputs' units.

    >>> import llhd
    >>> llhd.pinn.Ball({"x": 0, "y": 0}, 1).inputs
    ('x', 'y')
    """

    def __init__(self, centre: Mapping[str, float], radius: float) -> None:
        if not isinstance(centre, Mapping) or not all(map(is_finite_number, centre.values())):
            raise ValueError(f"a Ball needs a centre such as {{'x': 0, 'y': 1}}, not {centre!r}")
        self.inputs = _names(list(centre))
        self.radius = as_positive(radius, "radius")
        self.centre = {name: float(value) for name, value in centre.items()}

    def distance(self, at: Columns) -> Tensor:
        first, *others = ((at[name] - middle).square() for name, middle in self.centre.items())
        return sum(others, first).sqrt() - self.radius

    def describe(self) -> list[Any]:
        return ["Ball", self.centre, self.radius]

    def __repr__(self) -> str:
        centre = ", ".join(f"{name}={value:g}" for name, value in self.centre.items())
        return f"Ball({centre}, radius={self.radius:g})"


class Box(Shape):
    """An interval, a rectangle or a box.

    Args:
        bounds: ``(low, high)`` for each input, by name.

    >>> import llhd
    >>> plate = llhd.pinn.Box({"x": (0, 2), "y": (0, 1)})
    >>> (plate - llhd.pinn.Ball({"x": 1, "y": 0.5}, 0.2)).inputs
    ('x', 'y')
    """

    def __init__(self, bounds: Mapping[str, Sequence[float]]) -> None:
        if not isinstance(bounds, Mapping) or not all(map(_is_range, bounds.values())):
            raise ValueError(
                f"a Box needs finite bounds with low < high, as in {{'x': (0, 1)}}, not {bounds!r}"
            )
        self.inputs = _names(list(bounds))
        self.bounds = {name: (float(low), float(high)) for name, (low, high) in bounds.items()}

    def distance(self, at: Columns) -> Tensor:
        beyond = [(low - at[k]).maximum(at[k] - high) for k, (low, high) in self.bounds.items()]
        return torch.stack(beyond).amax(0)

    def describe(self) -> list[Any]:
        return ["Box", self.bounds]

    def __repr__(self) -> str:
        sides = (f"{name}={low:g}..{high:g}" for name, (low, high) in self.bounds.items())
        return f"Box({', '.join(sides)})"


class Polygon(Shape):
    """A polygon, which may be concave.

    Args:
        inputs: the names of its two inputs.
        vertices: ``(n, 2)``, in order either way round.

    Raises:
        ValueError: if it crosses or touches itself.

    >>> import llhd
    >>> llhd.pinn.Polygon(("x", "y"), [(0, 0), (1, 0), (0, 1)]).inputs
    ('x', 'y')
    """

    def __init__(self, inputs: Sequence[str], vertices: Table) -> None:
        self.inputs = _names(inputs)
        if len(self.inputs) != 2:
            raise ValueError(f"a Polygon lies in two inputs, such as ('x', 'y'), not {inputs!r}")
        points = as_points(vertices, self.inputs, "the vertices", CPU).detach()
        # An outline is often closed by its first vertex again, to within rounding.
        moves = (points - points.roll(1, 0)).abs() > 1e-12 * points.abs().sum(0) / max(
            1, len(points)
        )
        self.vertices = points[moves.any(1)]
        if len(self.vertices) < 3:
            raise ValueError("a Polygon needs three or more distinct vertices")
        self.edges = self.vertices.roll(-1, 0) - self.vertices
        _require_simple(self.vertices.numpy(), self.edges.numpy())

    def distance(self, at: Columns) -> Tensor:
        x, y = (at[name] for name in self.inputs)
        size = chunk_size(x.device, len(self.vertices))
        if torch.jit.is_tracing() or len(x) <= size:
            return self._distance(x, y)
        return torch.cat(list(map(self._distance, x.split(size), y.split(size))))

    def _distance(self, x: Tensor, y: Tensor) -> Tensor:
        x0, y0 = self.vertices.to(x).T
        run, rise = self.edges.to(x).T
        dx = x[:, None] - x0
        dy = y[:, None] - y0
        along = ((dx * run + dy * rise) / (run**2 + rise**2)).clamp(0, 1)
        nearest = ((dx - along * run) ** 2 + (dy - along * rise) ** 2).amin(1).sqrt()
        # A ray to the right crosses an odd number of edges from inside.
        above = dy > 0
        crosses = (above != above.roll(-1, 1)) & ((run * dy > rise * dx) == above)
        return nearest.where(crosses.sum(1) % 2 == 0, -nearest)

    def describe(self) -> list[Any]:
        return ["Polygon", self.inputs, self.vertices.tolist()]

    def __repr__(self) -> str:
        return f"Polygon({len(self.vertices)} vertices)"


class SignedDistance(Shape):
    """A shape of your own. Prefer the built-in ones, which a saved solution can hold.

    Args:
        inputs: the names of its inputs.
        function: of those inputs, and negative inside. It need not be a true distance, but must be
            continuous and have a slope where it is zero. It gets float64 tensors on the CPU, and
            may use NumPy.

    >>> import llhd
    >>> llhd.pinn.SignedDistance(("x", "y"), lambda x, y: x**4 + y**4 - 1).inputs
    ('x', 'y')
    """

    def __init__(self, inputs: Sequence[str], function: Callable[..., Any]) -> None:
        self.inputs = _names(inputs)
        self.function = function
        if not callable(function):
            raise TypeError(f"SignedDistance needs a function of {self.inputs}, not {function!r}")

    def distance(self, at: Columns) -> Tensor:
        like = at[self.inputs[0]]
        columns = [at[name].detach().to(CPU, torch.float64, copy=True) for name in self.inputs]
        name = "the signed distance"
        call = lambda device: self.function(*(column.to(device) for column in columns))
        found = as_tensor(on_its_device(name, call, CPU), name).detach()
        if not torch.jit.is_tracing() and (found.shape != like.shape or found.isnan().any()):
            raise ValueError(
                "a signed distance must give one number per point, and no NaN, all over the space "
                "and just beyond it"
            )
        return found.to(like)

    def describe(self) -> None:
        return None

    def __repr__(self) -> str:
        return f"SignedDistance({getattr(self.function, '__name__', 'function')})"


class Combined(Shape):
    def __init__(self, operator: str, parts: Sequence[Shape]) -> None:
        self.operator = operator
        self.parts = tuple(parts)
        self.inputs = tuple(dict.fromkeys(name for part in parts for name in part.inputs))

    def distance(self, at: Columns) -> Tensor:
        found = self.parts[0].distance(at)
        for part in self.parts[1:]:
            other = -part.distance(at) if self.operator == "-" else part.distance(at)
            found = found.minimum(other) if self.operator == "|" else found.maximum(other)
        return found

    def describe(self) -> list[Any] | None:
        parts = [part.describe() for part in self.parts]
        return None if None in parts else [self.operator, *parts]

    def primitives(self) -> Iterator[Shape]:
        for part in self.parts:
            yield from part.primitives()

    def __repr__(self) -> str:
        if len(self.parts) > 2:
            return f"({self.parts[0]} {self.operator} {len(self.parts) - 1} more)"
        return f"({self.parts[0]} {self.operator} {self.parts[1]})"


#: The shapes that a file can name. A surface without its own chart is sampled as a level set.
SHAPES: dict[str, Callable[..., Shape]] = {"Ball": Ball, "Box": Box, "Polygon": Polygon}


def rebuild_shape(described: Sequence[Any]) -> Shape:
    kind, *arguments = described
    if kind in ("|", "&", "-"):
        return Combined(kind, list(map(rebuild_shape, arguments)))
    return SHAPES[kind](*arguments)


def sliced(shape: Shape, held: Mapping[str, float], any_input: str) -> Shape:
    """The shape with some of its inputs ``held``."""
    if held.keys().isdisjoint(shape.inputs):
        return shape
    if isinstance(shape, Combined):
        return Combined(shape.operator, [sliced(part, held, any_input) for part in shape.parts])
    free = [name for name in shape.inputs if name not in held] or [any_input]
    return SignedDistance(free, partial(_held_distance, shape, dict(held), free))


def _held_distance(shape: Shape, held: dict[str, float], free: list[str], *x: Tensor) -> Tensor:
    at = {name: torch.full_like(x[0], value) for name, value in held.items()}
    return shape.distance(at | dict(zip(free, x, strict=True)))


def _is_range(ends: Any) -> bool:
    pair = isinstance(ends, (Sequence, np.ndarray)) and len(ends) == 2
    return pair and all(map(is_finite_number, ends)) and ends[0] < ends[1]


def _names(inputs: Any) -> tuple[str, ...]:
    names = (inputs,) if isinstance(inputs, str) else inputs
    listed = isinstance(names, Sequence) and all(isinstance(name, str) for name in names)
    if not listed or not 0 < len(names) == len(set(names)):
        raise ValueError(f"a shape needs distinct names of inputs, such as 'x', not {inputs!r}")
    return tuple(names)


def _require_simple(starts: np.ndarray, edges: np.ndarray) -> None:
    cross = lambda a, b: a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    count = len(starts)
    ends = np.roll(starts, -1, 0)
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    for i, (start, edge) in enumerate(zip(starts, edges, strict=True)):
        straddled = cross(edge, starts - start) * cross(edge, ends - start) <= 0
        straddles = cross(edges, start - starts) * cross(edges, ends[i] - starts) <= 0
        meets = straddled & straddles & ((low <= high[i]) & (low[i] <= high)).all(1)
        following = (i + 1) % count
        meets[[i - 1, i]] = False
        meets[following] = cross(edge, edges[following]) == 0 and edge @ edges[following] < 0
        if meets.any():
            other = starts[meets.argmax()]
            raise ValueError(
                f"the Polygon crosses itself: its edges from ({start[0]:g}, {start[1]:g}) and from "
                f"({other[0]:g}, {other[1]:g}) meet; list the vertices in order around it"
            )
