"""One long expansion as short ones in the cells of a k-d tree, each fitted to its values.

More cells cost time now, and longer expansions cost time at every query. So the shortest are
tried first, in as many cells as the budget pays for. Work is counted and not timed, so that a seed
fixes the result on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from llhd.gp.backends.cache import PANEL
from llhd.gp.data.encoding import Encoding
from llhd.gp.frozen import splines
from llhd.gp.frozen.cells import STDS, Level, Split, assemble, pack, pack_centres
from llhd.gp.frozen.dispatch import evaluate
from llhd.gp.frozen.greedy import CellFit, Samples, fit_cell
from llhd.gp.windows.kdtree import median_border

#: The most centres of a cell at each try, and the samples for each centre.
LENGTHS, OVERSAMPLING = (128, 256, 512, 1024), 4
#: A try is given up if most of its first so many cells miss their aim.
PILOTS = 6
#: The kernel is sharpened until a cell is this large. A flatter one would drown in rounding.
RADIUS = 0.03


class Problem(NamedTuple):
    #: It has one cell.
    level: Level
    encoding: Encoding
    #: From the level's columns ``(s, r)`` to ``Samples.importance``.
    importance: Callable[[Tensor], Tensor]
    basis: Tensor | None
    #: About the seconds of one core that may be spent.
    budget: float


@dataclass(eq=False)
class Node:
    #: For each input, those of its quantiles that lie in the node.
    quantiles: list[Tensor]
    share: float = 1.0
    most: int = 0
    fit: CellFit | None = None
    split: tuple[int, float, Node, Node] | None = None

    def error(self) -> Tensor:
        assert self.fit is not None
        return self.share * self.fit.error


def compress(problem: Problem, dtype: torch.dtype, rng: np.random.Generator) -> Level | None:
    """None if no shorter expansions meet the aim within the budget."""
    return _Search(problem, dtype, rng).run()


class _Search:
    def __init__(self, problem: Problem, dtype: torch.dtype, rng: np.random.Generator) -> None:
        self.problem = problem
        self.dtype = dtype
        self.rng = rng
        self.spent = 0.0
        self.sharpening = 1.0
        level, encoding = problem[:2]
        self.length = level.longest * PANEL
        d = encoding.space.d
        count = max(2048, 2**17 // d)
        cube = (torch.arange(count, dtype=torch.float64)[:, None] + 0.5) / count
        self.unit = encoding(encoding.from_cube(cube.expand(-1, d)))
        self.z = splines.look_up(level.table[..., :1], self.unit)[..., 0]
        self.sobol = torch.from_numpy(qmc.Sobol(d, rng=rng).random(8192))
        self.everywhere = [torch.arange(count)] * d

    def run(self) -> Level | None:
        tries = [(most, self._affordable(most)) for most in LENGTHS if 2 * most <= self.length]
        for most, depth in [(LENGTHS[0], 0)] * bool(tries) + tries:
            if depth < 0:
                break
            root = Node(self.everywhere, most=most)
            cells = self._try(root, depth)
            if cells is not None:
                return self._level(root, cells)
        return None

    def _samples_for(self, most: int) -> int:
        return min(len(self.sobol), OVERSAMPLING * (most + self.z.shape[1]))

    def _cost(self, most: int, used: int) -> float:
        inputs, outputs = self.problem.level.slopes.shape[1:]
        entry = 1e-9 * (1.2 + inputs / 12 + outputs / 20)
        per_sample = self.length * entry + used * (3e-10 * (used + 2 * outputs) + 3e-8)
        return self._samples_for(most) * per_sample + 2e-3

    def _affordable(self, most: int) -> int:
        """The depth of a tree whose cells take two thirds of the budget that is left."""
        cells = 2 / 3 * (self.problem.budget - self.spent) / self._cost(most, most)
        return math.floor(math.log2(max(0.5, min(cells, self.length / 16))))

    def _try(self, root: Node, depth: int) -> list[Node] | None:
        cells = self._leaves(root, depth)
        radius = math.hypot(*self._spreads(cells[len(cells) // 2]))
        self.sharpening = max(1.0, RADIUS / max(1e-6, radius))
        missed = 0
        for number, place in enumerate(self.rng.permutation(len(cells))):
            missed += self._fit(cells[place]) > 1
            if number < PILOTS and 2 * missed > min(PILOTS, len(cells)):
                return None
        # The cells that have met their aim leave some error over for the others.
        while (total := torch.stack([cell.error() for cell in cells]).sum(0)).max() > 1:
            output = int(total.argmax())
            worst = max(cells, key=lambda cell: float(cell.error()[output]))
            worst.most = min(worst.most + 2 * PANEL, self.length // 2)
            halves = self._leaves(worst, 1)
            if len(halves) == 1 or self.spent > 1.5 * self.problem.budget:
                return None
            for half in halves:
                self._fit(half)
            cells = [cell for cell in cells if cell is not worst] + halves
        return cells

    def _spreads(self, node: Node) -> list[float]:
        """By column, in the kernel's coordinates."""
        some = [rows[:: 1 + len(rows) // 64] for rows in node.quantiles]
        inputs = self.problem.encoding.inputs
        return [float(self.z[some[k], c].std(correction=0)) for c, k in enumerate(inputs)]

    def _leaves(self, node: Node, depth: int) -> list[Node]:
        """Halved where it is longest in the kernel's coordinates."""
        if not depth:
            return [node]
        column = int(np.argmax(self._spreads(node)))
        k = self.problem.encoding.inputs[column]
        values = self.z[node.quantiles[k], column]
        if values.min() == values.max():
            return [node]
        border = median_border(values.numpy())[0]
        sides = []
        for side in (values <= border, values > border):
            quantiles = [*node.quantiles[:k], node.quantiles[k][side], *node.quantiles[k + 1 :]]
            sides.append(Node(quantiles, node.share * float(side.double().mean()), node.most))
        node.split = column, border, sides[0], sides[1]
        return [leaf for side in sides for leaf in self._leaves(side, depth - 1)]

    def _fit(self, cell: Node) -> float:
        level, encoding, importance, basis, _ = self.problem
        shift = torch.from_numpy(self.rng.random(len(cell.quantiles)))
        cube = (self.sobol[: self._samples_for(cell.most)] + shift).frac()
        rows = [own[(u * len(own)).long()] for own, u in zip(cell.quantiles, cube.T, strict=True)]
        unit = self.unit.gather(0, torch.stack(rows, 1)[:, encoding.inputs])
        looked_up = splines.look_up(level.table, unit)
        columns = evaluate(level, unit)[:, :-STDS]
        stationary = columns - looked_up[..., 1:-STDS].sum(1)
        samples = Samples(
            self.sharpening * looked_up[..., 0], stationary, importance(columns), basis
        )
        cell.fit = fit_cell(samples, level.family, cell.most, self.dtype, self.rng)
        self.spent += self._cost(cell.most, len(cell.fit.centres))
        return float(cell.fit.error.max())

    def _level(self, root: Node, cells: Sequence[Node]) -> Level:
        numbers = {cell: number for number, cell in enumerate(cells)}

        def tree(node: Node) -> Split | int:
            if node.split is None:
                return numbers[node]
            axis, border, below, above = node.split
            return Split(axis, self.sharpening * border, tree(below), tree(above))

        fits = [cell.fit for cell in cells if cell.fit is not None]
        origin, constant, slopes, centres, weights, _ = zip(*fits, strict=True)
        counts = torch.tensor([len(own) // PANEL for own in centres])
        first = counts.cumsum(0) - counts
        blocks = torch.stack([first, first, counts], 1)
        by_cell = *map(torch.stack, (origin, constant, slopes)), blocks
        packed = pack_centres(torch.cat(centres)), pack(torch.cat(weights))
        old = self.problem.level
        table = old.table.clone()
        table[..., 0] *= self.sharpening
        return assemble(old.family, table, tree(root), by_cell, *packed).in_precision(self.dtype)
