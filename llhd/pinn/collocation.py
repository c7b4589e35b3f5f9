"""Where the residuals are evaluated at each step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from llhd._checks import CPU
from llhd._memory import is_host
from llhd.designs import LatticeDesign, sample
from llhd.designs.degeneracy import require_distinct_levels
from llhd.integration import tent
from llhd.pinn.objective import Batch, Objective
from llhd.pinn.settings import Settings
from llhd.pinn.survey import unit_lattice
from llhd.pinn.terms import Term

#: Designs that are cheap to draw anew. The others are shifted, which keeps their wrapped criteria.
RESAMPLED = ("lhd", "sobol", "halton", "iid")
#: How many candidates are rated for each concentrated point.
POOL = 4
#: The most steps whose random numbers go to a GPU together.
PREFETCH_STEPS = 1024
#: Each purpose has its own random stream.
WEIGHTS, DESIGN, DRAW, FOCUS, FRESH, VERDICT, REFINEMENT = range(7)


def streams(seeds: Sequence[int], purpose: int, step: int = 0) -> list[np.random.Generator]:
    """One generator per member. Each depends on the step alone, so a resumed run needs no state."""
    return [np.random.default_rng([seed, purpose, step]) for seed in seeds]


class Prefetch:
    """Each step's random numbers. A GPU gets those of many steps in one copy, to spare it waits."""

    def __init__(self, draw: Callable[[int], list[np.ndarray]], objective: Objective) -> None:
        self.draw, self.objective = draw, objective
        self.steps = range(0)

    def __call__(self, step: int) -> list[Tensor]:
        if is_host(self.objective.device):
            return [self.objective.tensor(part) for part in self.draw(step)]
        if step not in self.steps:
            self.shapes = [part.shape for part in self.draw(step)]
            self.sizes = [math.prod(shape) for shape in self.shapes]
            self.steps = range(
                step, step + max(1, min(PREFETCH_STEPS, 2**22 // max(1, sum(self.sizes))))
            )
            flat = [np.concatenate([[], *map(np.ravel, self.draw(k))]) for k in self.steps]
            self.block = self.objective.tensor(np.stack(flat))
        parts = self.block[step - self.steps.start].split(self.sizes) if self.sizes else ()
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]


class Collocation:
    """The points of every term for every member, as a function of the step."""

    def __init__(
        self, objective: Objective, settings: Settings, seeds: Sequence[int], pool: int = POOL
    ) -> None:
        self.objective, self.settings, self.seeds, self.pool = objective, settings, seeds, pool
        problem = objective.problem
        self.d = problem.space.d
        require_distinct_levels(problem.space, min(settings.n, 2**12), objective.dtype)
        self.low = objective.tensor([axis.low for axis in problem.space.axes])
        self.width = objective.tensor([axis.high - axis.low for axis in problem.space.axes])
        self.fold = objective.tensor([k in settings.fold for k in range(self.d)]).bool()
        if isinstance(settings.design, str) and not settings.design_options:
            designs = [_plain_design(settings.design, settings.n, self.d, seed) for seed in seeds]
            self.base = objective.tensor(torch.stack(designs))
        else:
            self.base = objective.tensor(self._design(streams(seeds, DESIGN)))
        self.faces = [self._face(term) for term in problem.terms[1:]]
        self._fixed: Batch | None = None
        #: By term: the lattice from which its concentrated points are chosen.
        self._pools: dict[int, Tensor] = {}
        for index, term in enumerate(problem.terms if settings.rescale else problem.terms[:1]):
            if settings.concentrate and (not index or self._count(term) > 1):
                count = max(1, round(settings.concentrate * self._count(term)))
                self._pools[index] = self._lattice(term, pool * count)
        self._uniform_draws = Prefetch(self._draw_uniform, objective)
        self._focus_draws = Prefetch(self._draw_focus, objective)

    def _design(self, rngs: list[np.random.Generator]) -> Tensor:
        """The unit points ``(S, n, d)`` of the design, on the host."""
        design, n = self.settings.design, self.settings.n
        if isinstance(design, str):
            options = self.settings.design_options
            parts = [sample(design, n, self.d, seed=rng, **options) for rng in rngs]
            return torch.stack(parts)
        if isinstance(design, LatticeDesign):
            unit = design.points(unit=True)
        else:
            unit = self.objective.problem.space.to_unit(design)
        return unit.expand(len(rngs), -1, -1)

    def _face(self, term: Term) -> tuple[Tensor, Tensor, Tensor]:
        """A term's own points, and a mask and values for the inputs that do not move."""
        tensor = self.objective.tensor
        if term.points is not None:
            return tensor(term.points), tensor([True] * self.d).bool(), tensor(term.points)
        held = tensor([k in term.face for k in range(self.d)]).bool()
        values = tensor([term.face.get(k, 0.0) for k in range(self.d)])
        return self._lattice(term, self._count(term)), held, values

    def _count(self, term: Term) -> int:
        """The points that a term draws at each step, without the concentrated ones."""
        if term.points is not None:
            return 0
        if not term.face:
            return self.settings.n
        return face_points(self.settings.n, self.d - len(term.face), self.settings.rescale)

    def _lattice(self, term: Term, count: int) -> Tensor:
        free = [k for k in range(self.d) if k not in term.face]
        unit = torch.zeros(count, self.d, dtype=torch.float64, device=CPU)
        if free:
            unit[:, free] = unit_lattice(count, len(free))
        return self.objective.tensor(unit)

    def _shifts(self, rngs: list[np.random.Generator]) -> np.ndarray:
        return np.stack([rng.random((1, self.d)) for rng in rngs])

    def _place(self, unit: Tensor) -> Tensor:
        return torch.addcmul(self.low, self.width, unit)

    def draw(self, step: int, theta: Tensor) -> Batch:
        """The points for this step. The weights matter only to concentrated points."""
        if self.settings.redraw or self._fixed is None:
            self._fixed = self.uniform(step if self.settings.redraw else 0)
        if not self.settings.concentrate:
            return self._fixed
        batch = list(self._fixed)
        drawn = self._focus_draws(step)
        for (index, pool), shifts, clocks in zip(
            self._pools.items(), drawn[::2], drawn[1::2], strict=True
        ):
            focus = self._focus(theta, index, (pool + shifts).frac_(), clocks)
            batch[index] = torch.cat([batch[index], focus], 1)
        return batch

    @property
    def _resampled(self) -> bool:
        return isinstance(self.settings.design, str) and self.settings.design in RESAMPLED

    @property
    def _shifted(self) -> bool:
        # Folding centred points would pair them up.
        return not self._resampled and bool(self.settings.redraw or self.settings.fold)

    def _draw_uniform(self, step: int) -> list[np.ndarray]:
        """A new design or a shift of the old one, where there is either, and a shift per face."""
        rngs, drawn = streams(self.seeds, DRAW, step), []
        if self._resampled and self.settings.redraw:
            drawn.append(self._design(rngs if step else streams(self.seeds, DESIGN)).numpy())
        elif self._shifted:
            drawn.append(self._shifts(rngs))
        return drawn + [self._shifts(rngs) for _ in self.faces]

    def uniform(self, step: int) -> Batch:
        """The points for this step, without the concentrated ones."""
        drawn, unit = self._uniform_draws(step), self.base
        if len(drawn) > len(self.faces):
            unit = (unit + drawn.pop(0)).frac_() if self._shifted else drawn.pop(0)
        batch = [self._place(tent(unit).where(self.fold, unit) if self.settings.fold else unit)]
        for (points, held, values), shift in zip(self.faces, drawn, strict=True):
            batch.append(values.where(held, self._place((points + shift).frac_())))
        return batch

    def _draw_focus(self, step: int) -> list[np.ndarray]:
        rngs = streams(self.seeds, FOCUS, step)
        drawn = []
        for pool in self._pools.values():
            drawn.append(self._shifts(rngs))
            drawn.append(np.stack([rng.standard_exponential(len(pool)) for rng in rngs]))
        return drawn

    def _focus(self, theta: Tensor, index: int, unit: Tensor, clocks: Tensor) -> Tensor:
        """Some of a term's candidates, chosen with chances in proportion to their residuals."""
        pool = self._place(unit)
        if index:
            _, held, values = self.faces[index - 1]
            pool = values.where(held, pool)
        residuals = self.objective.plain(theta, index, pool) * self.objective.scales[index][:, None]
        # The earliest of exponential clocks: a weighted sample without replacement.
        chosen = (residuals.norm(dim=2) / clocks).topk(pool.shape[1] // self.pool, dim=1).indices
        return pool.gather(1, chosen[:, :, None].expand(-1, -1, self.d))

    def fresh(self) -> Tensor:
        """Points that training has not seen."""
        shifts = self.objective.tensor(self._shifts(streams(self.seeds, FRESH)))
        return self._place((self.objective.tensor(unit_lattice(16381, self.d)) + shifts).frac_())


@lru_cache(maxsize=16)
def _plain_design(design: str, n: int, d: int, seed: int) -> Tensor:
    """Kept, since every window of a march asks for it again."""
    return sample(design, n, d, seed=streams([seed], DESIGN)[0])


def face_points(n: int, free: int, dense: bool = True) -> int:
    """For a condition with that many ``free`` inputs. Dense ones pay at kinks and corners."""
    return max(max(64, n // 16) * free, n // 8 * dense) if free else 1


def fibonacci(least: float) -> int:
    """These sizes have the best lattices in two inputs."""
    small, large = 233, 377
    while large < least:
        small, large = large, small + large
    return large
