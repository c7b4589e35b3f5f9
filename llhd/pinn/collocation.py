"""Where the residuals are evaluated at each step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._checks import CPU
from llhd.designs import LatticeDesign, sample
from llhd.designs.degeneracy import require_distinct_levels
from llhd.designs.lattice import quiet_lattice
from llhd.integration import tent
from llhd.pinn.objective import Batch, Objective
from llhd.pinn.settings import Settings
from llhd.pinn.terms import Term

#: Designs that are cheap to draw anew. The others are shifted, which keeps their wrapped criteria.
RESAMPLED = ("lhd", "sobol", "halton", "iid")
#: How many candidates are rated for each concentrated point.
POOL = 4
#: Each purpose has its own random stream.
WEIGHTS, DESIGN, DRAW, FOCUS, FRESH = range(5)


def streams(seeds: Sequence[int], purpose: int, step: int = 0) -> list[np.random.Generator]:
    """One generator per member. Each depends on the step alone, so a resumed run needs no state."""
    return [np.random.default_rng([seed, purpose, step]) for seed in seeds]


class Collocation:
    """The points of every term for every member, as a function of the step."""

    def __init__(self, objective: Objective, settings: Settings, seeds: Sequence[int]) -> None:
        self.objective, self.settings, self.seeds = objective, settings, seeds
        problem = objective.problem
        self.d = problem.space.d
        require_distinct_levels(problem.space, min(settings.n, 2**12), objective.dtype)
        self.low = objective.tensor([axis.low for axis in problem.space.axes])
        self.width = objective.tensor([axis.high - axis.low for axis in problem.space.axes])
        self.fold = objective.tensor([k in settings.fold for k in range(self.d)]).bool()
        self.base = self._design(streams(seeds, DESIGN))
        self.faces = [self._face(term) for term in problem.terms[1:]]
        self._fixed: Batch | None = None

    def _design(self, rngs: list[np.random.Generator]) -> Tensor:
        """The unit points ``(S, n, d)`` of the design."""
        design, n = self.settings.design, self.settings.n
        if isinstance(design, str):
            options = self.settings.design_options
            parts = [sample(design, n, self.d, seed=rng, **options) for rng in rngs]
            return self.objective.tensor(torch.stack(parts))
        if isinstance(design, LatticeDesign):
            unit = design.points(unit=True)
        else:
            unit = self.objective.problem.space.to_unit(design)
        return self.objective.tensor(unit).expand(len(rngs), -1, -1)

    def _face(self, term: Term) -> tuple[Tensor, Tensor, Tensor]:
        """A term's own points, and a mask and values for the inputs that do not move."""
        tensor = self.objective.tensor
        if term.points is not None:
            return tensor(term.points), tensor([True] * self.d).bool(), tensor(term.points)
        free = [k for k in range(self.d) if k not in term.face]
        count = max(64, self.settings.n // 16) * len(free) or 1
        unit = torch.zeros(count, self.d, dtype=torch.float64, device=CPU)
        if free:
            unit[:, free] = _lattice(count, len(free))
        held = tensor([k in term.face for k in range(self.d)]).bool()
        return tensor(unit), held, tensor([term.face.get(k, 0.0) for k in range(self.d)])

    def _shift(self, unit: Tensor, rngs: list[np.random.Generator]) -> Tensor:
        shifts = self.objective.tensor(np.stack([rng.random((1, self.d)) for rng in rngs]))
        return (unit + shifts).frac_()

    def _place(self, unit: Tensor) -> Tensor:
        return torch.addcmul(self.low, self.width, unit)

    def draw(self, step: int, theta: Tensor) -> Batch:
        """The points for this step. The weights matter only to concentrated points."""
        if self.settings.redraw or self._fixed is None:
            self._fixed = self._uniform(step if self.settings.redraw else 0)
        if not self.settings.concentrate:
            return self._fixed
        return [torch.cat([self._fixed[0], self._focus(step, theta)], 1), *self._fixed[1:]]

    def _uniform(self, step: int) -> Batch:
        settings, rngs = self.settings, streams(self.seeds, DRAW, step)
        unit = self.base
        if isinstance(settings.design, str) and settings.design in RESAMPLED:
            unit = self._design(rngs) if step else unit
        elif settings.redraw or settings.fold:  # folding centred points would pair them up
            unit = self._shift(unit, rngs)
        batch = [self._place(tent(unit).where(self.fold, unit) if settings.fold else unit)]
        for points, held, values in self.faces:
            batch.append(values.where(held, self._place(self._shift(points, rngs))))
        return batch

    def _focus(self, step: int, theta: Tensor) -> Tensor:
        """Points of a fresh lattice, chosen with chances in proportion to their residuals."""
        count = max(1, round(self.settings.concentrate * self.settings.n))
        rngs = streams(self.seeds, FOCUS, step)
        pool = self._place(self._shift(self.objective.tensor(_lattice(POOL * count, self.d)), rngs))
        size = (self.objective.plain(theta, 0, pool) * self.objective.scales[0][:, None]).norm(
            dim=2
        )
        # The earliest of exponential clocks: a weighted sample without replacement.
        clocks = np.stack([rng.standard_exponential(pool.shape[1]) for rng in rngs])
        chosen = (size / self.objective.tensor(clocks)).topk(count, dim=1).indices
        return pool.gather(1, chosen[:, :, None].expand(-1, -1, self.d))

    def fresh(self) -> Tensor:
        """Points that training has not seen."""
        lattice = self.objective.tensor(_lattice(16381, self.d))
        return self._place(self._shift(lattice, streams(self.seeds, FRESH)))


@lru_cache(maxsize=16)
def _lattice(n: int, d: int) -> Any:
    return quiet_lattice(n, d, effort=4, seed=0).points()
