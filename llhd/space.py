"""Input names and ranges, and the map between the unit cube and the user's units."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from llhd._common.checks import CPU, as_count
from llhd._common.containers import default_names

MAX_INPUTS = 10_000
FEW_CATEGORIES = 8


@dataclass(frozen=True)
class Range:
    """A continuous input on a linear scale: what a ``(low, high)`` pair stands for."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for side in ("low", "high"):
            value = getattr(self, side)
            if isinstance(value, (str, bytes, bool)) or not hasattr(value, "__float__"):
                raise TypeError(f"bounds must be numbers, not {value!r}")
            object.__setattr__(self, side, float(value))
        if not (self.low < self.high and math.isfinite(self.high - self.low)):
            raise ValueError(f"bounds must be finite with low < high, not {self.low, self.high}")

    def from_unit(self, u: torch.Tensor) -> torch.Tensor:
        """Map places in the unit interval to values.

        Args:
            u: places from 0 to 1, of any shape.

        Returns:
            The values, in the same shape.

        >>> import llhd, torch
        >>> llhd.Log(1, 100).from_unit(torch.tensor([0.0, 0.5])).round().tolist()
        [1.0, 10.0]
        """
        return (self.low + (self.high - self.low) * u).clamp(self.low, self.high)

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        """Map values to their places in the unit interval.

        Args:
            x: values in the user's units, of any shape.

        Returns:
            The places, in the same shape.

        >>> import llhd, torch
        >>> round(float(llhd.Log(1, 100).to_unit(torch.tensor(10.0))), 3)
        0.5
        """
        return (x - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Log(Range):
    """A positive input that is spread evenly over its logarithm. Choose it for a range of decades.

    Args:
        low: the least value, above 0.
        high: the greatest value.

    Raises:
        ValueError: unless 0 < low < high.

    >>> import llhd
    >>> llhd.lattice_design(2, [llhd.Log(1, 1e4)]).points().round().sort(0).values.tolist()
    [[10.0], [1000.0]]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise ValueError(f"a log scale needs low > 0, not {self.low}")

    def from_unit(self, u: torch.Tensor) -> torch.Tensor:
        low, high = math.log(self.low), math.log(self.high)
        return torch.exp(low + (high - low) * u).clamp(self.low, self.high)

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        if (x <= 0).any():
            raise ValueError(f"a log-scaled input must be positive, not {x.detach().min():g}")
        low, high = math.log(self.low), math.log(self.high)
        return (torch.log(x) - low) / (high - low)


@dataclass(frozen=True)
class Integer(Range):
    """An input of whole numbers. For values that have no order, use ``Choice``.

    Args:
        low: the least value.
        high: the greatest value, which is included.

    Raises:
        ValueError: unless both are whole and low < high.

    >>> import llhd
    >>> sorted(llhd.lattice_design(3, {"n": llhd.Integer(1, 3)}).table()["n"].tolist())
    [1, 2, 3]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(end.is_integer() and abs(end) < 2**52 for end in (self.low, self.high)):
            raise ValueError(f"integer bounds must be whole and below 2^52: {self.low, self.high}")

    def from_unit(self, u: torch.Tensor) -> torch.Tensor:
        return (self.low + torch.floor((self.high - self.low + 1) * u)).clamp(max=self.high)

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        return (x - self.low + 0.5) / (self.high - self.low + 1)


@dataclass(frozen=True)
class Fixed(Range):
    """An input that keeps one value, as a column of a table may. Only an emulator takes it."""

    def __post_init__(self) -> None:
        if not (self.low == self.high and math.isfinite(self.low)):
            raise ValueError(f"a fixed input has one finite value, not {self.low, self.high}")

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        return torch.full_like(x, 0.5)


@dataclass(frozen=True)
class Choice:
    """An input of categories, which a design uses equally often. A list of strings means the same.

    Args:
        values: distinct values, either all strings or all numbers.

    Raises:
        ValueError: if there are none, or one is repeated.

    >>> import llhd
    >>> sorted(llhd.lattice_design(2, {"size": llhd.Choice([8, 12])}).table()["size"].tolist())
    [8, 12]
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.values, str):
            raise TypeError(f"categories must be a list, not the one string {self.values!r}")
        values = tuple(v.item() if hasattr(v, "item") else v for v in self.values)
        object.__setattr__(self, "values", values)
        if not values or len(set(values)) < len(values):
            raise ValueError(f"categories must be distinct and at least one, not {values}")
        if not (self.numeric or all(isinstance(v, str) for v in values)):
            raise TypeError(f"categories must be all strings or all finite numbers, not {values}")

    @property
    def numeric(self) -> bool:
        """Whether the categories are numbers."""
        return all(isinstance(v, numbers.Real) and math.isfinite(v) for v in self.values)

    def index(self, u: torch.Tensor) -> torch.Tensor:
        """Find the category at each place of the unit interval.

        Args:
            u: places from 0 to 1, of any shape.

        Returns:
            Each category's position in ``values``.

        >>> import llhd, torch
        >>> llhd.Choice(["steel", "brass"]).index(torch.tensor([0.2, 0.7])).tolist()
        [0, 1]
        """
        return (u * len(self.values)).long().clamp(max=len(self.values) - 1)

    def from_unit(self, u: torch.Tensor) -> torch.Tensor:
        """Map places in the unit interval to numeric categories.

        Args:
            u: places from 0 to 1, of any shape.

        Returns:
            The values, in the same shape.

        Raises:
            TypeError: if the categories are text.

        >>> import llhd, torch
        >>> llhd.Choice([8, 12]).from_unit(torch.tensor([0.2, 0.7])).tolist()
        [8.0, 12.0]
        """
        if not self.numeric:
            raise TypeError("a tensor cannot hold text categories; use the design's table()")
        return u.new_tensor(self.values)[self.index(u)]

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        """Refuse, since a category has no single place in the unit interval.

        Args:
            x: any values.

        Returns:
            Nothing.

        Raises:
            TypeError: always.

        >>> import llhd, torch
        >>> llhd.Choice([8, 12]).to_unit(torch.tensor([8.0]))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        TypeError: categories have no position in the unit cube; ...
        """
        raise TypeError("categories have no position in the unit cube; treat each one separately")


@dataclass(frozen=True)
class Distribution:
    """An input that follows a SciPy distribution, through its quantile function."""

    law: Any

    def __post_init__(self) -> None:
        median = np.asarray(self.quantile(0.5))
        if median.ndim or not np.isfinite(median):
            raise ValueError("a distribution needs valid scalar parameters, as in norm(10, 2)")

    def quantile(self, u: Any) -> Any:
        return self.law.ppf(u) if hasattr(self.law, "ppf") else self.law.icdf(u)

    def from_unit(self, u: torch.Tensor) -> torch.Tensor:
        # At 0 a discrete distribution's ppf is one below its support, so clamp it.
        return u.new_tensor(np.maximum(self.quantile(u.cpu().numpy()), self.law.support()[0]))

    def to_unit(self, x: torch.Tensor) -> torch.Tensor:
        if x.requires_grad:
            raise ValueError("a distribution input has no gradient; give it bounds instead")
        return x.new_tensor(self.law.cdf(x.cpu().numpy()))


Axis = Range | Choice | Distribution


@dataclass(frozen=True)
class Space:
    """Named inputs with their ranges. Every ``space`` argument also takes what ``Space.of`` does.

    Args:
        names: one for each input.
        axes: each input's kind and range.

    >>> import llhd
    >>> llhd.Space.of({"T": (300, 400), "k": llhd.Log(0.1, 10)}).names
    ('T', 'k')
    """

    names: tuple[str, ...]
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, space: Any) -> Space:
        """Build a space from any of its short forms.

        Args:
            space: a number of unit inputs, a list of inputs, or a dict from name to input. An input
                is a ``(low, high)`` pair, ``Log``, ``Integer``, ``Choice``, a list of strings or a
                SciPy distribution.

        Returns:
            The space. Inputs without names are called x1, x2 and so on.

        Raises:
            ValueError: if an input is none of those, or its bounds are not in order.

        >>> import llhd
        >>> llhd.Space.of(2).names, llhd.Space.of({"t": (0, 10)}).names
        (('x1', 'x2'), ('t',))
        """
        if isinstance(space, Space):
            return space
        if isinstance(space, (np.ndarray, torch.Tensor)):
            space = space.tolist()
        if isinstance(space, numbers.Real):
            d = as_count(space, "the number of inputs")
            space = [Range(0, 1)] * min(d, MAX_INPUTS + 1)
        if isinstance(space, Sequence) and not isinstance(space, str):
            space = dict(zip(default_names(len(space)), space, strict=True))
        if not isinstance(space, Mapping):
            raise TypeError(
                "space must be a dimension count, a list of (low, high) pairs or a dict from "
                f"name to pair, not {space!r}"
            )
        if not 1 <= len(space) <= MAX_INPUTS:
            raise ValueError(f"space must have from 1 to {MAX_INPUTS:,} inputs")
        return cls(tuple(space), tuple(_axis(name, axis) for name, axis in space.items()))

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.names)

    def require_continuous(self, user: str, kinds: tuple[type, ...] = (Range, Log)) -> None:
        """Refuse inputs of other kinds than those given.

        Args:
            user: who asks, for the message.
            kinds: the classes of input that are allowed.

        Raises:
            ValueError: naming the first input of another kind.

        >>> import llhd
        >>> llhd.Space.of({"t": (0, 10)}).require_continuous("my method")
        """
        for name, axis in zip(self.names, self.axes, strict=True):
            if type(axis) not in kinds:
                allowed = "(low, high) pairs" + (" or Log ranges" if Log in kinds else "")
                raise ValueError(f"{user} takes {allowed}; {name!r} is {type(axis).__name__}")

    def from_unit(self, unit: torch.Tensor) -> torch.Tensor:
        """Map points of the unit cube to the user's units.

        Args:
            unit: a tensor ``(n, d)``.

        Returns:
            A tensor ``(n, d)``.

        Raises:
            TypeError: if an input has text categories. Use ``table`` then.

        >>> import llhd, torch
        >>> llhd.Space.of({"t": (0, 10)}).from_unit(torch.tensor([[0.5]])).tolist()
        [[5.0]]
        """
        return self._map("from_unit", unit)

    def to_unit(self, points: torch.Tensor) -> torch.Tensor:
        """Map points in the user's units to the unit cube.

        Args:
            points: a tensor ``(n, d)``.

        Returns:
            A tensor ``(n, d)``.

        Raises:
            TypeError: if an input has categories.

        >>> import llhd, torch
        >>> llhd.Space.of({"t": (0, 10)}).to_unit(torch.tensor([[5.0]])).tolist()
        [[0.5]]
        """
        return self._map("to_unit", points)

    def table(self, unit: torch.Tensor) -> dict[str, np.ndarray]:
        """Map points of the unit cube to columns, which can hold text.

        Args:
            unit: a tensor ``(n, d)``.

        Returns:
            By name, an array ``(n,)`` of floats, integers or strings.

        >>> import llhd, torch
        >>> space = llhd.Space.of({"alloy": ["steel", "brass"]})
        >>> space.table(torch.tensor([[0.7]]))["alloy"].tolist()
        ['brass']
        """
        columns = {}
        for name, axis, u in zip(self.names, self.axes, unit.to(CPU).unbind(1), strict=True):
            if isinstance(axis, Choice):
                columns[name] = np.array(axis.values)[axis.index(u).numpy()]
            else:
                values = axis.from_unit(u).numpy()
                columns[name] = values.astype(np.int64) if isinstance(axis, Integer) else values
        return columns

    def _map(self, direction: str, points: torch.Tensor) -> torch.Tensor:
        mapped = torch.empty_like(points)
        for k, (name, axis) in enumerate(zip(self.names, self.axes, strict=True)):
            try:
                mapped[..., k] = getattr(axis, direction)(points[..., k])
            except (TypeError, ValueError) as error:
                raise type(error)(f"input {name!r}: {error}") from None
        return mapped


#: A count of unit inputs, a list of inputs, or a dict from name to input.
SpaceLike = Space | int | Sequence[Any] | Mapping[str, Any] | np.ndarray | torch.Tensor


def with_fixed_inputs(space: SpaceLike) -> Space:
    """``Space.of``, where equal bounds make a ``Fixed`` input."""

    def axis(spec: Any) -> Any:
        match spec.tolist() if isinstance(spec, (np.ndarray, torch.Tensor)) else spec:
            case [low, high] if not isinstance(low, (str, bool)) and low == high:
                return Fixed(float(low), float(high))
        return spec

    if isinstance(space, Mapping):
        return Space.of({name: axis(spec) for name, spec in space.items()})
    if isinstance(space, (np.ndarray, torch.Tensor)):
        space = space.tolist()
    return Space.of(list(map(axis, space)) if isinstance(space, (list, tuple)) else space)


def is_label(distinct: int, runs: int) -> bool:
    """Whether a column with so many distinct texts names the runs, and is no category."""
    return distinct > max(FEW_CATEGORIES, runs / 2) or distinct == runs > 2


def subspace(space: Space, columns: Sequence[int]) -> Space:
    return Space(tuple(space.names[k] for k in columns), tuple(space.axes[k] for k in columns))


def outside_unit(unit: torch.Tensor) -> torch.Tensor:
    """Which coordinates lie outside [0, 1] by more than float32's rounding."""
    return (unit - 0.5).abs() > 0.5 + 1e-6


def _axis(name: Any, spec: Any) -> Axis:
    if not isinstance(name, str) or not name.strip():
        raise TypeError(f"input names must be non-empty strings, not {name!r}")
    if isinstance(spec, Axis):
        return spec
    if isinstance(spec, (np.ndarray, torch.Tensor)):
        spec = spec.tolist()
    try:
        if hasattr(spec, "ppf") or hasattr(spec, "icdf"):
            return Distribution(spec)
        if isinstance(spec, Sequence) and not isinstance(spec, str):
            if spec and all(isinstance(value, str) for value in spec):
                return Choice(spec)
            if len(spec) == 2:
                return Range(*spec)
        raise ValueError(
            "expected a (low, high) pair, Log, Integer, Choice or a SciPy distribution, "
            f"not {spec!r}"
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"input {name!r}: {error}") from None
