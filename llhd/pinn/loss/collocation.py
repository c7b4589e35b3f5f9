"""Where the residuals are evaluated at each step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._device.budget import budget_for
from llhd.designs import LatticeDesign, sample
from llhd.designs.degeneracy import require_distinct_levels
from llhd.integration import tent
from llhd.pinn.geometry.lattices import chebyshev, random_generator, unit_lattice
from llhd.pinn.geometry.sampling import SubdomainSampler
from llhd.pinn.loss.objective import Batch, Objective
from llhd.pinn.problem.problem import member_columns
from llhd.pinn.problem.terms import (
    FixedTerm,
    Term,
)
from llhd.space import Log

#: Designs that are cheap to draw anew. The others are shifted, which keeps their wrapped criteria.
RESAMPLED = ("lhd", "sobol", "halton", "iid")
#: The number of candidates from which each concentrated point is chosen.
POOL = 4
#: Candidates are moved into local features wider than `BROAD` of the box, out to `REACH` radii.
BROAD = 0.05
REACH = 2.0
#: The most steps whose random numbers go to a GPU together.
PREFETCH_STEPS = 1024
#: Each purpose has its own random stream.
WEIGHTS, DESIGN, DRAW, FOCUS, FRESH, ESTIMATE, REFINEMENT, MODES, SERIES = range(9)


def streams(seeds: Sequence[int], purpose: int, step: int = 0) -> list[np.random.Generator]:
    """One generator per seed. Each depends on the step alone, so a resumed run needs no state."""
    return [np.random.default_rng([seed, purpose, step]) for seed in seeds]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampling:
    """How the points are drawn. The first six are options of ``solve``."""

    design: str | LatticeDesign | Tensor
    design_options: Mapping[str, Any]
    n: int
    redraw: bool
    fold: list[int]
    concentrate: float
    #: Whether training gets the solver's aids: the fields' scales and features, robust weights,
    #: weights for noisy data, dense and concentrated points on conditions, and shifted hypercubes.
    aided: bool = True
    #: Whether each draw in three inputs or more has a new generator as well as a new shift.
    new_lattices: bool = False
    #: Whether a family's members get their own point density, loss weights and features.
    by_member: bool = True


def fresh_lattice(n: int, concentrate: float = 0.5) -> Sampling:
    """The sampling of fresh lattice points, for checks that must not reuse training's points."""
    return Sampling(
        design="llhd",
        design_options={},
        n=n,
        redraw=True,
        fold=[],
        concentrate=concentrate,
        new_lattices=True,
    )


class Prefetch:
    """Each step's random numbers. A GPU gets those of many steps in one copy, to spare it waits.

    The copies double in length while the steps follow each other, so at most half is never used.
    """

    def __init__(self, draw: Callable[[int], list[np.ndarray]], objective: Objective) -> None:
        self.draw = draw
        self.objective = objective
        self.steps = range(0)

    def __call__(self, step: int) -> list[Tensor]:
        if budget_for(self.objective.device).is_host:
            return [self.objective.tensor(part) for part in self.draw(step)]
        if step not in self.steps:
            first = self.draw(step)
            self.shapes = [part.shape for part in first]
            self.sizes = [part.size for part in first]
            count = 2 * len(self.steps) * (step == self.steps.stop)
            count = min(count, PREFETCH_STEPS, 2**22 // max(1, sum(self.sizes)))
            self.steps = range(step, step + max(1, count))
            drawn = [first, *map(self.draw, self.steps[1:])]
            flat = [np.concatenate([[], *map(np.ravel, parts)]) for parts in drawn]
            self.block = self.objective.tensor(np.stack(flat))
        parts = self.block[step - self.steps.start].split(self.sizes) if self.sizes else ()
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]


class Collocation:
    """The collocation points of every term and seed, as a function of the step."""

    def __init__(
        self, objective: Objective, sampling: Sampling, seeds: Sequence[int], pool: int = POOL
    ) -> None:
        self.objective = objective
        self.sampling = sampling
        self.seeds = seeds
        self.pool = pool
        problem = objective.problem
        self.d = problem.space.d
        require_distinct_levels(problem.space, min(sampling.n, 2**12), objective.dtype)
        self.low = objective.tensor([axis.low for axis in problem.space.axes])
        self.width = objective.tensor([axis.high - axis.low for axis in problem.space.axes])
        # No condition constrains the ends of a parameter's range, so they get Chebyshev's density.
        is_crowded = sampling.by_member and isinstance(sampling.design, str)
        self.parameters = member_columns(problem) if is_crowded else ()
        self.logs = {k: axis for k, axis in enumerate(problem.space.axes) if isinstance(axis, Log)}
        self.fold = objective.tensor([k in sampling.fold for k in range(self.d)]).bool()
        #: The design's size. On a shape it is larger than n, which counts the points inside.
        self.size = problem.interior.candidates_for(sampling.n) if problem.interior else sampling.n
        if self._is_renewed(problem.terms[0]):
            self.base = torch.zeros(self.size, self.d, dtype=torch.float64, device=CPU)
        elif isinstance(sampling.design, str) and not sampling.design_options:
            designs = [_plain_design(sampling.design, self.size, self.d, seed) for seed in seeds]
            self.base = torch.stack(designs)
        else:
            self.base = self._design(streams(seeds, DESIGN))
        #: By term: the sampler of a shaped domain or boundary, which runs on the host.
        self.samplers = {
            index: term.sampler for index, term in enumerate(problem.terms) if term.sampler
        }
        if isinstance(sampling.design, Tensor):
            self.samplers.pop(0, None)
        self.base = self.base if 0 in self.samplers else objective.tensor(self.base)
        self.faces = [self._face(term) for term in problem.terms[1:]]
        self._fixed: Batch | None = None
        #: By term: the candidates for its concentrated points, as a lattice or a sampler's counts.
        self._pools: dict[int, Tensor | list[int]] = {}
        for index, term in enumerate(problem.terms if sampling.aided else problem.terms[:1]):
            if sampling.concentrate and (not index or self._count(term) > 1):
                counts = (
                    term.sampler.counts(sampling.n)
                    if index and term.sampler
                    else [self._count(term)]
                )
                counts = [pool * max(1, round(sampling.concentrate * count)) for count in counts]
                self._pools[index] = counts if term.sampler else self._lattice(term, counts[0])
        self._uniform_draws = Prefetch(self._draw_uniform, objective)
        self._focus_draws = Prefetch(self._draw_focus, objective)

    def _design(self, rngs: list[np.random.Generator]) -> Tensor:
        """The unit points ``(S, n, d)`` of the design, on the host."""
        design = self.sampling.design
        n = self.size
        if isinstance(design, str):
            options = self.sampling.design_options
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
        if isinstance(term, FixedTerm):
            return tensor(term.points), tensor([True]).bool(), tensor(term.points)
        held = tensor([k in term.face for k in range(self.d)]).bool()
        values = tensor([term.face.get(k, 0.0) for k in range(self.d)])
        return self._lattice(term, 1 if term.sampler else self._count(term)), held, values

    def _count(self, term: Term) -> int:
        """The points that a term draws at each step, without the concentrated ones."""
        return term.drawn(self.sampling.n, self.d, self.sampling.aided)

    def _lattice(self, term: Term, count: int) -> Tensor:
        free = [k for k in range(self.d) if k not in term.face]
        unit = torch.zeros(count, self.d, dtype=torch.float64, device=CPU)
        if free and not self._is_renewed(term):
            unit[:, free] = unit_lattice(count, len(free))
        return self.objective.tensor(unit)

    def _is_renewed(self, term: Term) -> bool:
        """Whether each step draws a new generator. In two inputs the best lattice does better."""
        is_drawn = not isinstance(term, FixedTerm)
        return self.sampling.new_lattices and is_drawn and self.d - len(term.face) > 2

    def _shifts(self, rngs: list[np.random.Generator]) -> np.ndarray:
        return np.stack([rng.random((1, self.d)) for rng in rngs])

    def _moves(self, rngs: list[np.random.Generator], term: Term, n: int) -> np.ndarray:
        """The random numbers for a term's lattice: a row for its shift, and one for any new
        generator.
        """
        shifts = self._shifts(rngs)
        free = [k for k in range(self.d) if k not in term.face]
        if not n or not self._is_renewed(term):
            return shifts
        generators = np.zeros_like(shifts)
        generators[:, 0, free] = [random_generator(n, len(free), rng) for rng in rngs]
        return np.concatenate([shifts, generators], 1)

    def _place(self, unit: Tensor) -> Tensor:
        if self.parameters:
            unit = unit.clone()
            for k in self.parameters:
                unit[..., k] = chebyshev(unit[..., k])
        x = torch.addcmul(self.low, self.width, unit)
        for k, axis in self.logs.items():
            x[..., k] = axis.from_unit(unit[..., k])
        return x

    def draw(self, step: int, theta: Tensor, weighted: Objective | None = None) -> Batch:
        """The points for this step. Concentrated ones follow the residuals of ``weighted``."""
        return self.from_numbers(self.numbers(step), theta, weighted)

    def numbers(self, step: int) -> list[Tensor]:
        """All that the step draws on the host: a tensor for each term, and two for each pool."""
        if self.sampling.redraw or self._fixed is None:
            self._fixed = self._uniform_draws(step if self.sampling.redraw else 0)
        return [*self._fixed, *(self._focus_draws(step) if self.sampling.concentrate else ())]

    def from_numbers(
        self, numbers: Sequence[Tensor], theta: Tensor, weighted: Objective | None = None
    ) -> Batch:
        """The points for these ``numbers``, by operations on the device alone."""
        terms = len(self.objective.problem.terms)
        batch = self._uniform(numbers[:terms])
        drawn = numbers[terms:]
        for (index, pool), found, exponential_keys in zip(
            self._pools.items(), drawn[::2], drawn[1::2], strict=True
        ):
            # `found` holds a shift and a generator, and not yet points.
            if isinstance(pool, Tensor):
                found = self._on_face(index, self._crowded(_moved(pool, found)))
            chosen = self._focus(weighted or self.objective, theta, index, found, exponential_keys)
            batch[index] = torch.cat([batch[index], chosen], 1)
        return batch

    @property
    def _resampled(self) -> bool:
        return isinstance(self.sampling.design, str) and self.sampling.design in RESAMPLED

    @property
    def _centred(self) -> bool:
        """Whether the design is a centred hypercube, which needs a shift to vary its levels."""
        return self._resampled and self.sampling.design == "lhd" and self.sampling.aided

    @property
    def _shifted(self) -> bool:
        """Whether one design is kept, and shifted."""
        if self.sampling.redraw:
            return not self._resampled
        # The tent transform would map centred points onto each other in pairs, so shift them.
        return bool(self.sampling.fold) and (self._centred or not self._resampled)

    def _draw_uniform(self, step: int) -> list[np.ndarray]:
        """The step's random numbers by term: a lattice's moves, a sampler's points, or a new
        design.
        """
        rngs = streams(self.seeds, DRAW, step)
        terms = self.objective.problem.terms
        drawn = np.empty(0)
        if self._resampled and self.sampling.redraw:
            drawn = self._design(rngs if step else streams(self.seeds, DESIGN)).numpy()
            if self._centred:
                drawn = (drawn + self._shifts(rngs)) % 1
        elif self._shifted:
            drawn = self._moves(rngs, terms[0], self.size)
        found = [drawn]
        for term, (points, _, _) in zip(terms[1:], self.faces, strict=True):
            found.append(self._moves(rngs, term, 0 if term.sampler else len(points)))
        for index, sampler in self.samplers.items():
            if index:
                found[index] = _points(sampler, sampler.counts(self.sampling.n), found[index])
            else:
                units = self._design_points(torch.from_numpy(drawn))
                found[0] = np.stack([self._inside(sampler, unit) for unit in units])
        return found

    def _design_points(self, drawn: Tensor) -> Tensor:
        """The design's unit points after a draw."""
        if self._shifted:
            return _moved(self.base, drawn)
        return drawn if drawn.numel() else self.base

    def _folded(self, unit: Tensor) -> Tensor:
        return tent(unit).where(self.fold.to(unit.device), unit) if self.sampling.fold else unit

    def _inside(self, domain: SubdomainSampler, unit: Tensor) -> np.ndarray:
        candidates = lambda more: [self._folded((unit + more).frac())]
        return domain.filled(self.sampling.n, candidates).numpy()

    def _crowded(self, unit: Tensor) -> Tensor:
        """Move every second candidate into a broad local feature, where the solution varies most.

        On a spreading spot of heat this gains nearly a digit.
        """
        objective = self.objective
        problem = self.objective.problem
        local_features = (
            objective.built_in.subnets[0].local_features if objective.is_built_in else ()
        )
        low = problem.geometry.low.tolist()
        width = problem.geometry.width.tolist()
        broad = [x for x in local_features if x.dipoles and x.radii[0] > BROAD * width[x.inputs[0]]]
        for number, local in enumerate(broad):
            own = unit[:, 2 * number :: 2 * len(broad)]
            for k, centre, radius in zip(local.inputs, local.centre, local.radii, strict=True):
                moved = (centre - low[k] + REACH * radius * (2 * own[:, :, k] - 1)) / width[k]
                periodic = problem.space.names[k] in problem.periodic
                own[:, :, k] = moved % 1 if periodic else 1 - (1 - moved.abs()).abs()
        return unit

    def _crowded_in_domain(self, points: Tensor) -> Tensor:
        """``_crowded`` for a shape's points on the host.

        A point that would leave the shape is not moved.
        """
        problem = self.objective.problem
        unit = problem.space.to_unit(points)
        crowded = self._crowded(unit.clone())
        moved = problem.space.from_unit(crowded).where(crowded != unit, points)
        inside = problem.geometry.holds(moved.flatten(0, 1)).view(*points.shape[:2], 1)
        return moved.where(inside, points)

    def _on_face(self, index: int, unit: Tensor) -> Tensor:
        if not index:
            return self._place(unit)
        _, held, values = self.faces[index - 1]
        return values.where(held, self._place(unit))

    def uniform(self, step: int) -> Batch:
        """The points for this step, without the concentrated ones."""
        return self._uniform(self._uniform_draws(step))

    def _uniform(self, numbers: Sequence[Tensor]) -> list[Tensor]:
        batch = list(numbers)
        if 0 not in self.samplers:
            batch[0] = self._place(self._folded(self._design_points(batch[0])))
        for index, (points, _, _) in enumerate(self.faces, 1):
            if isinstance(self.objective.problem.terms[index], FixedTerm):
                batch[index] = points.expand(len(self.seeds), -1, -1)
            elif index not in self.samplers:
                batch[index] = self._on_face(index, _moved(points, batch[index]))
        return batch

    def _draw_focus(self, step: int) -> list[np.ndarray]:
        rngs = streams(self.seeds, FOCUS, step)
        drawn = []
        for index, pool in self._pools.items():
            term = self.objective.problem.terms[index]
            if isinstance(pool, Tensor):
                found = self._moves(rngs, term, len(pool))
            else:
                assert term.sampler is not None
                found = _points(term.sampler, pool, self._shifts(rngs))
                found = found if index else self._crowded_in_domain(torch.from_numpy(found)).numpy()
            size = sum(pool) if isinstance(pool, list) else len(pool)
            drawn += [found, np.stack([rng.standard_exponential(size) for rng in rngs])]
        return drawn

    def _focus(
        self,
        objective: Objective,
        theta: Tensor,
        index: int,
        pool: Tensor,
        exponential_keys: Tensor,
    ) -> Tensor:
        """Some of a term's candidates, chosen with chances in proportion to their residuals."""
        residuals = objective.plain(theta, index, pool) * objective.scales[index][:, None]
        residuals = objective.by_members(index, pool, residuals)
        # The largest weights over Exp(1) keys are a weighted sample without replacement.
        chosen = (
            (residuals.norm(dim=2) / exponential_keys)
            .topk(pool.shape[1] // self.pool, dim=1)
            .indices
        )
        return pool.gather(1, chosen[:, :, None].expand(-1, -1, pool.shape[2]))

    def fresh(self) -> Tensor:
        """Points that training has not seen."""
        shifts = self._shifts(streams(self.seeds, FRESH))
        domain = self.objective.problem.terms[0].sampler
        if domain is not None:
            return self.objective.tensor(_points(domain, [4181], shifts))
        lattice = self.objective.tensor(unit_lattice(16381, self.d))
        return self._place((lattice + self.objective.tensor(shifts)).frac_())


def _moved(lattice: Tensor, moves: Tensor) -> Tensor:
    """The unit points ``(S, n, d)``. A generator among the ``moves`` replaces the lattice's own."""
    if moves.shape[1] > 1:
        n = lattice.shape[-2]
        index = torch.arange(n, device=moves.device)[:, None]
        lattice = (index * moves[:, 1:].long() % n).to(moves) / n
    return (lattice + moves[:, :1]).frac_()


def _points(sampler: SubdomainSampler, counts: Sequence[int], shifts: np.ndarray) -> np.ndarray:
    return np.stack([sampler.draw(counts, torch.from_numpy(shift)).numpy() for shift in shifts])


@lru_cache(maxsize=16)
def _plain_design(design: str, n: int, d: int, seed: int) -> Tensor:
    """The design for one seed. It is cached, since every time slab asks for it again."""
    return sample(design, n, d, seed=streams([seed], DESIGN)[0])
