"""A solved family, as calibration sees it."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd._device.precision import full_precision
from llhd._statistics.surrogate import Surrogate, smooth_correlation
from llhd.pinn.family.members import MemberErrors, MemberPoints, interpolated, parameter_space
from llhd.pinn.geometry.lattices import unit_lattice
from llhd.pinn.problem.problem import Problem, member_columns
from llhd.space import outside_unit

#: The correlation length of a network's error, as a share of each range.
LENGTH = 0.25


class SolutionSurrogate(Surrogate):
    def __init__(
        self,
        problem: Problem,
        values: Callable[[Tensor], Tensor],
        like: Tensor,
        errors: MemberErrors | float,
        caveat: str | None,
    ) -> None:
        """``values`` gives the fields ``(n, k)`` at points in the dtype of ``like``."""
        space = problem.space
        self.problem = problem
        self.inputs = dict(zip(space.names, space.axes, strict=True))
        self.outputs = tuple(problem.fields)
        self.device = like.device
        self.caveat = caveat
        self.error_spread = 0.8
        self._values = full_precision()(lambda x: values(x.to(like.dtype)).double())
        self._columns = list(member_columns(problem))
        self.coordinates = tuple(n for k, n in enumerate(space.names) if k not in self._columns)
        shared = space.from_unit(unit_lattice(233, space.d)).to(self.device)
        unit = None
        shares = shared.new_tensor(errors.errors if isinstance(errors, MemberErrors) else [errors])
        if isinstance(errors, MemberErrors):
            unit = shared.new_tensor(errors.unit).cpu()
        members = MemberPoints(problem, shared, unit)
        if problem.geometry.domain is not None:
            members.inside = ~problem.geometry.in_a_hole(members.x).view_as(members.inside)
        self._members = None if members.unit is None else members.unit.to(shared)
        spread = members.variance(self._values(members.x)).sqrt()
        spread = spread.maximum(1e-3 * spread.amax(0))
        #: ``(k, M)``: the logarithm of each member's RMS error, in the fields' units.
        self._logs = (shares[:, None].clamp(max=10) * spread).clamp(min=1e-100).log().T

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        x = points.flatten(0, 1)
        mean = torch.cat([self._values(part) for part in x.split(chunk_size(x.device, 128, 2**20))])
        if not self.problem.geometry.shaped.isdisjoint(self._columns):
            mean = mean.masked_fill(self.problem.geometry.in_a_hole(x)[:, None], torch.nan)
        mean = mean.unflatten(0, points.shape[:2])
        if self._members is None:
            return mean, self._logs[:, 0].exp().expand_as(mean)
        # The points of one set share their parameters, unless an experiment controls one.
        own = points[:, :, self._columns]
        own = own[:, :1] if bool((own[0] == own[0, 0]).all()) else own
        unit = parameter_space(self.problem).to_unit(own.flatten(0, 1))
        std = interpolated(self._members, self._logs, unit).exp().T
        return mean, std.unflatten(0, own.shape[:2]).expand_as(mean)

    def error_correlation(
        self, points: Tensor, outputs: Tensor, rows: Tensor, others: Tensor
    ) -> Tensor:
        near = smooth_correlation(self.problem.space.to_unit(points) / LENGTH, others)
        return near * (outputs[:, None] == outputs[others])

    def check_settings(self, points: Tensor) -> None:
        space = self.problem.space
        beyond = outside_unit(space.to_unit(points))
        beyond[:, self.problem.columns(self.problem.periodic)] = False
        if beyond.any():
            row, k = beyond.nonzero()[0].tolist()
            raise ValueError(
                f"{space.names[k]} = {points[row, k]:g} lies outside the problem's range, "
                f"{space.axes[k].low:g} to {space.axes[k].high:g}; drop the row or solve on a "
                "wider one"
            )
        is_fixed = self.problem.geometry.shaped.isdisjoint(self._columns)
        if is_fixed and self.problem.geometry.in_a_hole(points).any():
            raise ValueError("a measurement lies in a hole or outside the domain's shape; drop it")
