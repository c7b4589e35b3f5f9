"""The members on which a family's error is estimated, and interpolation between them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd.pinn.geometry.lattices import chebyshev, unit_lattice
from llhd.pinn.problem.problem import Problem, member_columns
from llhd.space import Space, subspace

#: The number of members for one, two, and more parameters. Corners of the box are added to the last
#: two.
COUNTS = (25, 55, 89)
MOST_CORNERS = 32
#: A member's error is relative to the larger of its own spread and that of neighbours at this share
#: of the ranges. Otherwise a member that is zero, as at amplitude 0, could never converge.
NEAR = 0.05


@lru_cache
def member_grid(parameters: int) -> Tensor:
    """The members in the unit cube, on the host.

    Chebyshev spacing favours the faces, where errors peak.
    """
    count = COUNTS[min(parameters, len(COUNTS)) - 1]
    if parameters == 1:
        even = torch.linspace(0, 1, count, dtype=torch.float64, device=CPU)[:, None]
    elif 2**parameters <= MOST_CORNERS:
        inner = unit_lattice(count, parameters)
        corners = list(itertools.product((0.0, 1.0), repeat=parameters))
        even = torch.cat([inner.new_tensor(corners), inner])
    else:
        corners_of = unit_lattice(MOST_CORNERS, parameters).round()
        even = torch.cat([corners_of, unit_lattice(count, parameters)])
    return chebyshev(even)


def nearness(members: Tensor, unit: Tensor) -> Tensor:
    """Shepard's weights ``(..., n, M)`` by inverse distance, for points ``(..., n, P)``."""
    squares = (unit[..., None, :] - members).square().sum(-1)
    return (-(1 + members.shape[1]) * (squares + 1e-20).log()).softmax(-1)


def interpolated(members: Tensor, values: Tensor, unit: Tensor) -> Tensor:
    """From the members' ``values`` ``(..., M)`` to points ``(..., n, P)``."""
    return (nearness(members, unit) * values[..., None, :]).sum(-1)


def parameter_space(problem: Problem) -> Space:
    return subspace(problem.space, member_columns(problem))


def corner_members(problem: Problem) -> Tensor:
    """The parameters ``(M, P)`` of the members that have each at an end of its range."""
    unit = member_grid(len(member_columns(problem)))
    at_ends = (unit - unit.round()).abs().amax(1) < 1e-12
    return parameter_space(problem).from_unit(unit[at_ends].round())


class MemberPoints:
    """The same n points for each member. Without parameters there is one member."""

    def __init__(self, problem: Problem, x: Tensor, unit: Tensor | None = None) -> None:
        self.problem = problem
        self.shared = x
        columns = list(member_columns(problem))
        self.unit = member_grid(len(columns)) if unit is None and columns else unit
        points = x.expand(1 if self.unit is None else len(self.unit), -1, -1).clone()
        if self.unit is not None:
            points[:, :, columns] = parameter_space(problem).from_unit(self.unit).to(x)[:, None]
        #: ``(M·n, d)``.
        self.x = points.flatten(0, 1)
        #: ``(M, n, 1)``: whether a point lies in its member's domain.
        self.inside = torch.ones_like(points[:, :, :1], dtype=torch.bool)
        if not problem.geometry.shaped.isdisjoint(columns):
            self.inside = ~problem.geometry.in_a_hole(self.x).view_as(self.inside)

    def mean(self, values: Tensor) -> Tensor:
        """From ``(M·n, k)`` to ``(M, k)``. It is 0 for a member whose domain is empty."""
        own = values.unflatten(0, self.inside.shape[:2]).where(self.inside, 0.0)
        return own.sum(1) / self.inside.sum(1).clamp(min=1)

    def variance(self, values: Tensor) -> Tensor:
        means = self.mean(values).repeat_interleave(len(self.shared), 0)
        return self.mean((values - means).square())

    def variance_nearby(self, fields: Callable[[Tensor], Tensor]) -> Tensor:
        """The larger variance ``(M, k)`` of each member's two neighbours, or 0 without a family."""
        if self.unit is None:
            return self.x.new_zeros(())
        return torch.maximum(*(near.variance(fields(near.x)) for near in self._neighbours))

    @cached_property
    def _neighbours(self) -> list[MemberPoints]:
        assert self.unit is not None
        # Each parameter gets a different step, and a step that leaves the box is reflected.
        step = NEAR * torch.cos(2.4 * torch.arange(self.unit.shape[1], device=CPU).double())
        reflected = (1 - (1 - moved.abs()).abs() for moved in (self.unit + step, self.unit - step))
        return [MemberPoints(self.problem, self.shared[:233], unit) for unit in reflected]


class MemberErrors(NamedTuple):
    """The estimated errors of a family's members, as plain values that a file can hold."""

    parameters: Sequence[str]
    #: Each member's place in the unit cube of the parameters.
    unit: Sequence[Sequence[float]]
    errors: Sequence[float]
    #: The error up to which a member has converged. It is −1 if none can be trusted.
    limit: float = -1.0

    @classmethod
    def rebuild(cls, described: Sequence[Any] | None) -> MemberErrors | None:
        return None if described is None else cls(*described)

    def held(self, space: Space, values: Mapping[str, float]) -> MemberErrors:
        """The errors of the family that is left when some parameters take these values."""
        free = [name for name in self.parameters if name not in values]
        left = (
            member_grid(len(free)) if free else torch.zeros(1, 0, dtype=torch.float64, device=CPU)
        )
        columns = dict(zip(free, left.T, strict=True))
        for name, value in values.items():
            axis = space.axes[space.names.index(name)]
            columns[name] = axis.to_unit(left.new_full((len(left),), value))
        unit = torch.stack([columns[name] for name in self.parameters], 1)
        logs = left.new_tensor(self.errors).clamp(1e-300, 1e300).log()
        errors = interpolated(left.new_tensor(self.unit), logs, unit).exp()
        return MemberErrors(free, left.tolist(), errors.tolist(), self.limit)

    def poor(self, space: Space) -> str:
        """Where the members lie whose error is above the limit, in words."""
        errors = np.array(self.errors)
        unit = torch.tensor(self.unit, dtype=torch.float64, device=CPU)
        is_poor = ~(errors <= self.limit)
        worst = []
        ranges = []
        for name, column in zip(self.parameters, unit.T, strict=True):
            values = space.axes[space.names.index(name)].from_unit(column).numpy()
            worst.append(f"{name} = {values[errors.argmax()]:.3g}")
            low, high = np.quantile(values[is_poor] if is_poor.any() else values, [0, 1])
            if low < high and (low > values.min() or high < values.max()):
                ranges.append(f"{name} from {low:.3g} to {high:.3g}")
        within = f", with {' and '.join(ranges)}" if ranges else ""
        share = f"{is_poor.sum()} of {len(errors)} members tried are poor{within}"
        return f"{share}, and the worst has {', '.join(worst)}"
