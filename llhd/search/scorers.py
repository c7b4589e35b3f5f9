"""For each lattice criterion, a way to rate every replacement of one column at once.

A scorer holds no generator. It passes a state ``(B, …)`` for B generators around, and its
values are logarithms of the criterion up to a constant, so that several can be added.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from llhd._device.budget import chunk_size
from llhd.criteria.lattice import level_bernoulli
from llhd.criteria.pairwise import POWER, poisson_kernel
from llhd.criteria.planar import plane_score
from llhd.search.correlation import FourierCorrelation, TableCorrelation
from llhd.search.units import draw, pool, power, totient

#: Up to this n, a table over (i, candidate) is faster than the FFT.
TABLE_LIMIT = 3000
#: Up to this n, WS2 and WF2 try every candidate; beyond it, a fresh sample at each step.
PLANE_LIMIT = 2**15
PLANE_SAMPLE = 4096


class Scorer(ABC):
    def __init__(self, n: int, device: torch.device) -> None:
        self.n, self.device = n, device

    @cached_property
    def pool(self) -> Tensor:
        """P(n), ascending."""
        return torch.from_numpy(pool(self.n)).to(self.device)

    def candidates(self, rng: np.random.Generator) -> Tensor:
        """The ascending members of P(n) to try at one step."""
        return self.pool

    def select(self, values: Tensor, candidates: Tensor) -> Tensor:
        """From values over P(n) to ``candidates``, which for a slice belong to a multiple of n."""
        if candidates is self.pool:
            return values
        entry = candidates % self.n
        return values[:, torch.searchsorted(self.pool, torch.minimum(entry, self.n - entry))]

    @abstractmethod
    def start(self, v: Tensor) -> Tensor:
        """The state of generators ``(B, d)``."""

    @abstractmethod
    def remove(self, state: Tensor, k: int, entry: Tensor) -> Tensor:
        """The state without column k, which holds ``entry``."""

    @abstractmethod
    def add(self, rest: Tensor, k: int, entry: Tensor) -> Tensor:
        """The state with ``entry`` as column k."""

    @abstractmethod
    def value(self, state: Tensor) -> Tensor:
        """The exact log criterion, ``(B,)``."""

    @abstractmethod
    def scores(self, rest: Tensor, k: int, candidates: Tensor, offset: Tensor | None) -> Tensor:
        """The log criterion ``(B, candidates)`` with each candidate as column k, plus ``offset``.

        With an offset, only the lowest score matters and hopeless ones may be infinite.
        """


class _Additive(Scorer):
    """The state is Σₖ g(i·vₖ mod n) for i = 1…n/2, with g in ``table``."""

    table: Tensor

    def __init__(self, n: int, device: torch.device) -> None:
        super().__init__(n, device)
        self.index = torch.arange(1, n // 2 + 1, device=device)
        self.count = 2 - (2 * self.index == n).double()
        level = torch.arange(n, dtype=torch.float64, device=device)
        self.level = torch.minimum(level, n - level)

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        """For small n, the column of every member of P(n), and each residue's row among them."""
        rows = torch.searchsorted(self.pool, self.level.long()).clamp_(max=len(self.pool) - 1)
        return self.table.take(self.pool[:, None] * self.index % self.n), rows

    def term(self, k: int, entry: Tensor) -> Tensor:
        """g(i·entry mod n), ``(B, n // 2)``."""
        if self.n > TABLE_LIMIT:
            return self.table.take((entry[:, None] * self.index).remainder_(self.n))
        columns, rows = self._columns
        return columns.index_select(0, rows.take(entry % self.n))

    def start(self, v: Tensor) -> Tensor:
        state = self.term(0, v[:, 0])
        for k in range(1, v.shape[1]):
            state += self.term(k, v[:, k])
        return state

    def remove(self, state: Tensor, k: int, entry: Tensor) -> Tensor:
        return state - self.term(k, entry)

    def add(self, rest: Tensor, k: int, entry: Tensor) -> Tensor:
        return self.term(k, entry).add_(rest)


class _Product(_Additive):
    """Criteria that sum a product of factors φ, one per column."""

    phi: Tensor

    @cached_property
    def correlate(self) -> TableCorrelation | FourierCorrelation:
        kind = TableCorrelation if self.n <= TABLE_LIMIT else FourierCorrelation
        return kind(self.n, self.phi)

    def sums(self, rest: Tensor, candidates: Tensor) -> Tensor:
        return self.select(self.correlate(rest), candidates)


class Discrepancy(_Product):
    """WD. The state is Π(1 + γₖaₖ) − 1, centred to keep its digits."""

    def __init__(self, n: int, device: torch.device, weights: Sequence[float]) -> None:
        super().__init__(n, device)
        self.weights = weights
        self.table = self.phi = level_bernoulli(n, self.level)
        self.origin = math.expm1(min(700, sum(math.log1p(w / 8) for w in weights)))

    def term(self, k: int, entry: Tensor) -> Tensor:
        factor = super().term(k, entry)
        return factor if self.weights[k] == 1 else factor.mul_(self.weights[k])

    def start(self, v: Tensor) -> Tensor:
        state = self.term(0, v[:, 0])
        for k in range(1, v.shape[1]):
            state = self.add(state, k, v[:, k])
        return state

    def remove(self, state: Tensor, k: int, entry: Tensor) -> Tensor:
        factor = self.term(k, entry)
        return (state - factor).div_(factor.add_(1))

    def add(self, rest: Tensor, k: int, entry: Tensor) -> Tensor:
        factor = self.term(k, entry)
        return factor.addcmul_(rest, factor).add_(rest)

    def _log(self, total: Tensor) -> Tensor:
        return total.add_(self.origin).clamp_(min=1e-300).log_().mul_(0.5)

    def value(self, state: Tensor) -> Tensor:
        return self._log((state * self.count).sum(1))

    def scores(self, rest: Tensor, k: int, candidates: Tensor, offset: Tensor | None) -> Tensor:
        rest = rest * self.count
        # The factors of one column sum to 1/(8n), of which i = 0 holds 1/8.
        constant = rest.sum(1, keepdim=True) + self.weights[k] * (1 / self.n - 1) / 8
        scores = self._log(self.sums(rest, candidates).mul_(self.weights[k]).add_(constant))
        return scores if offset is None else scores.add_(offset)


class Projection(_Product):
    """WP, or the aliasing criterion, whose factor has no pole.

    The state is the product's logarithm.
    """

    def __init__(self, n: int, device: torch.device, d: int, soft: bool = False) -> None:
        super().__init__(n, device)
        self.root = 1 if soft else d
        self.phi = poisson_kernel(self.level / n, n, d) if soft else self.level.clamp(min=1) ** -2
        self.table = self.phi.log2()

    def _scaled(self, state: Tensor) -> tuple[Tensor, Tensor]:
        top = state.amax(1, keepdim=True)
        return (state - top).exp2_().mul_(self.count), top * math.log(2)

    def value(self, state: Tensor) -> Tensor:
        terms, top = self._scaled(state)
        return (terms.sum(1).log() + top[:, 0]) / self.root

    def scores(self, rest: Tensor, k: int, candidates: Tensor, offset: Tensor | None) -> Tensor:
        terms, top = self._scaled(rest)
        # The largest term is 1 and φ ≥ 4/n²: anything lower is the FFT's rounding.
        sums = self.sums(terms, candidates).clamp_(min=4 / self.n**2)
        scores = sums.log_().add_(top).div_(self.root)
        return scores if offset is None else scores.add_(offset)


class Separation(_Additive):
    """WS, or with ``soft`` WA. The state is the squared distance of point i from point 0.

    Only the i that are near in the other columns matter. A sieve rates all candidates on the
    nearest few, then ever fewer candidates on ever more i.
    """

    def __init__(self, n: int, device: torch.device, soft: bool) -> None:
        super().__init__(n, device)
        self.soft = soft
        self.table = self.level**2

    def _reduce(self, squares: Tensor, count: Tensor) -> Tensor:
        """The log criterion over the last axis."""
        nearest = squares.amin(-1, keepdim=True)
        value = -0.5 * nearest[..., 0].log()
        if not self.soft:
            return value
        # The power 25 by products: pow() is several times slower.
        ratio = (nearest / squares).clamp_(min=1e-10)
        terms = (ratio * ratio).mul_(ratio).square_().square_().square_().mul_(ratio)
        return value + terms.mul_(count).sum(-1).log() / POWER

    def value(self, state: Tensor) -> Tensor:
        return self._reduce(state, self.count)

    def _partial(self, near: Tensor, index: Tensor, entries: Tensor) -> Tensor:
        """The criterion over the points ``index`` alone, for ``entries`` ``(B, c)``."""
        count, values = self.count[index][:, None], []
        for part in entries.split(chunk_size(self.device, index.numel(), 2**18), dim=1):
            levels = (part[:, :, None] * (index[:, None] + 1)).remainder_(self.n)
            values.append(self._reduce(self.table.take(levels).add_(near[:, None]), count))
        return torch.cat(values, 1)

    def scores(self, rest: Tensor, k: int, candidates: Tensor, offset: Tensor | None) -> Tensor:
        depth = min(rest.shape[1], max(256, 4 * math.isqrt(self.n)))
        near, index = rest.topk(depth, largest=False)
        if offset is None:
            values = self._partial(near, index, self.pool.expand(len(rest), -1))
            return self.select(values, candidates)
        alive = torch.arange(len(candidates), device=self.device).expand(len(rest), -1)
        used = 8
        while True:
            values = self._partial(near[:, :used], index[:, :used], candidates[alive])
            values += offset.gather(1, alive)
            if used >= depth or alive.shape[1] == 1:
                return torch.full_like(offset, math.inf).scatter_(1, alive, values)
            keep = values.topk(math.ceil(alive.shape[1] / 4), largest=False, sorted=False).indices
            alive, used = alive.gather(1, keep), 4 * used


class Planes(Scorer):
    """WS2 or WF2. A pair of columns depends on the ratio of its entries alone.

    The state ``(B, 3, d)`` holds the entries, their inverses, and 1 where a column is present.
    """

    def __init__(self, n: int, device: torch.device, criterion: str) -> None:
        super().__init__(n, device)
        self.criterion, self.order = criterion, totient(n)
        self.table = self.inverses = None
        if n <= PLANE_LIMIT:
            residues = torch.arange(n, device=device)
            self.table = plane_score(n, residues, criterion)
            self.inverses = power(residues, self.order - 1, n)

    def candidates(self, rng: np.random.Generator) -> Tensor:
        if self.table is not None:
            return self.pool
        return torch.from_numpy(np.sort(draw(self.n, PLANE_SAMPLE, rng))).to(self.device)

    def _invert(self, v: Tensor) -> Tensor:
        if self.inverses is None:
            return power(v, self.order - 1, self.n)
        return self.inverses[v]

    def _pair(self, product: Tensor) -> Tensor:
        ratio = product.remainder_(self.n)
        if self.table is None:
            return plane_score(self.n, ratio, self.criterion)
        return self.table.take(ratio)

    def start(self, v: Tensor) -> Tensor:
        return torch.stack([v % self.n, self._invert(v % self.n), torch.ones_like(v)], 1)

    def remove(self, state: Tensor, k: int, entry: Tensor) -> Tensor:
        rest = state.clone()
        rest[:, 2, k] = 0
        return rest

    def add(self, rest: Tensor, k: int, entry: Tensor) -> Tensor:
        state = rest.clone()
        state[:, :, k] = self.start(entry[:, None])[:, :, 0]
        return state

    def _total(self, state: Tensor) -> Tensor:
        v, inverse, present = state.unbind(1)
        pairs = self._pair(v[:, :, None] * inverse[:, None]).triu(1)
        return (pairs * (present[:, :, None] * present[:, None])).sum((1, 2))

    def value(self, state: Tensor) -> Tensor:
        return self._total(state).log()

    def scores(self, rest: Tensor, k: int, candidates: Tensor, offset: Tensor | None) -> Tensor:
        others = torch.cat([rest[:, 1, :k], rest[:, 1, k + 1 :]], 1)
        total, entries = self._total(rest)[:, None], candidates % self.n
        for part in others.split(chunk_size(self.device, len(rest) * len(entries)), dim=1):
            total = total + self._pair(part[:, :, None] * entries).sum(1)
        return total.log() if offset is None else total.log() + offset


def make_scorer(n: int, criterion: str, weights: Sequence[float], device: torch.device) -> Scorer:
    if criterion == "wd":
        return Discrepancy(n, device, weights)
    if criterion in ("wp", "alias"):
        return Projection(n, device, len(weights), soft=criterion == "alias")
    if criterion in ("wa", "ws"):
        return Separation(n, device, soft=criterion == "wa")
    return Planes(n, device, criterion)
