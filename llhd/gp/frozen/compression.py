"""Replacing one long kernel sum by short ones in the cells of a k-d tree, fitted to its values.

More cells cost time once, while longer sums cost time at every query. So the shortest sums are
tried first, in as many cells as the budget pays for. Work is counted and not timed, so that a seed
fixes the result. The tree is kept on the host, and its cells are fitted on the device in batches.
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

from llhd._common.checks import CPU
from llhd._device.budget import chunk_size
from llhd._device.random import Random
from llhd._ops.cell_sum import splines
from llhd._ops.cell_sum.operation import evaluate
from llhd._ops.cell_sum.reference import STDS, CellSum, Split, assemble, pack, pack_centres
from llhd._ops.window_sum.cache import PANEL
from llhd.gp.data.encoding import Encoding
from llhd.gp.frozen.greedy import CellFit, Samples, fit_cells
from llhd.gp.windows.kdtree import median_border

#: The most centres per cell in each attempt, and the samples per centre.
LENGTHS, OVERSAMPLING = (128, 256, 512, 1024), 4
#: An attempt is abandoned if most of its first `PILOTS` cells miss their target, or if the first
#: two have `HOPELESS` times the allowed squared error.
PILOTS, HOPELESS = 6, 10.0
#: Factors that shorten the kernel's length scales. In a small cell a flat kernel is
#: ill-conditioned.
SHARPENINGS = (2.0, 4.0, 8.0)
#: A tree that only needs refining may spend this multiple of the budget, as giving up wastes all.
OVERRUN = 2.5
#: The multiples of the allowed error for which the centres are estimated, for the report.
LOOSER = (3, 10, 30, 100)


class Task(NamedTuple):
    #: The sum to compress, which has one cell.
    kernel_sum: CellSum
    encoding: Encoding
    #: Maps the sum's columns ``(s, r)`` to ``Samples.importance``.
    importance: Callable[[Tensor], Tensor]
    basis: Tensor | None
    #: Gives a sum's RMS gap to the model on new points, divided by the allowed gap.
    excess: Callable[[CellSum], float]
    #: The work that may be spent, in counted seconds.
    budget: float


@dataclass(eq=False)
class Node:
    #: For each input, those of its quantiles that lie in the node.
    quantiles: list[np.ndarray]
    share: float = 1.0
    most: int = 0
    fit: CellFit | None = None
    split: tuple[int, float, Node, Node] | None = None

    def error(self) -> np.ndarray:
        assert self.fit is not None
        return self.share * self.fit.errors[-1]


class Compressed(NamedTuple):
    #: None if no shorter sum meets the tolerance within the budget. It is stored in float64.
    kernel_sum: CellSum | None
    #: Multiples of the allowed error, each with the fewer centres that it would about need.
    looser: list[tuple[float, int]]


def compress(task: Task, dtype: torch.dtype, rng: np.random.Generator) -> Compressed:
    """The weights are safe to round to ``dtype``, unless a cell needs float64."""
    search = _Search(task, dtype, rng)
    found = search.run()
    centres = PANEL * float((found or task.kernel_sum).blocks[:, 2].double().mean())
    looser = []
    for factor, needed in search.needed.items():
        if needed < 0.8 * centres:
            centres = needed
            looser.append((float(factor), round(needed)))
    return Compressed(found, looser)


class _Search:
    def __init__(self, task: Task, dtype: torch.dtype, rng: np.random.Generator) -> None:
        self.task = task
        #: The precision that each attempt starts in, and the precision in use.
        self.wanted = self.dtype = dtype
        self.rng = rng
        self.device = task.kernel_sum.table.device
        self.random = Random(rng, self.device)
        self.spent = 0.0
        #: The fewest centres that any attempt's cells needed for each of the ``LOOSER`` errors.
        self.needed = dict.fromkeys(LOOSER, math.inf)
        self.sharpening = 1.0
        #: How often float64 has been tried on a cell of the present tree.
        self.float64_trials = 0
        kernel_sum, encoding = task[:2]
        self.length = kernel_sum.longest * PANEL
        d = encoding.space.d
        count = max(2048, 2**17 // d)
        cube = (torch.arange(count, dtype=torch.float64, device=CPU)[:, None] + 0.5) / count
        self.unit = encoding(encoding.from_cube(cube.expand(-1, d)))
        self.z = splines.look_up(kernel_sum.table[..., :1], self.unit)[..., 0].cpu().numpy()
        self.sobol = qmc.Sobol(d, rng=rng).random(8192)
        self.everywhere = [np.arange(count)] * d

    def run(self) -> CellSum | None:
        lengths = [most for most in LENGTHS if 2 * most <= self.length]
        if lengths and (kernel_sum := self._try(lengths[0], 0)):
            return kernel_sum
        for most in lengths:
            depth = self._affordable(most)
            if depth >= 0 and (kernel_sum := self._try(most, depth)):
                return kernel_sum
        return None

    def _samples_for(self, most: int) -> int:
        return min(len(self.sobol), OVERSAMPLING * (most + self.z.shape[1]))

    def _sampling_cost(self, most: int) -> float:
        inputs, outputs = self.task.kernel_sum.slopes.shape[1:]
        return self._samples_for(most) * self.length * 1e-9 * (1.2 + inputs / 12 + outputs / 20)

    def _fitting_cost(self, most: int, used: int) -> float:
        outputs = self.task.kernel_sum.slopes.shape[2]
        return 2e-3 + self._samples_for(most) * used * (3e-10 * (used + 2 * outputs) + 4e-8)

    def _affordable(self, most: int) -> int:
        """The depth of the largest tree that the remaining budget pays for, with ``most`` centres a
        cell.
        """
        cost = self._sampling_cost(most) + self._fitting_cost(most, most)
        cells = (self.task.budget - self.spent) / cost
        return math.floor(math.log2(max(0.5, min(cells, self.length / 16))))

    def _try(self, most: int, depth: int) -> CellSum | None:
        root = Node(self.everywhere, most=most)
        cells = self._leaves(root, depth)
        shuffled = [cells[place] for place in self.rng.permutation(len(cells))]
        errors = [self._pilot(shuffled[0], may_sharpen=depth > 2), *self._fit_all(shuffled[1:2])]
        if min(errors) <= HOPELESS:
            errors += self._fit_all(shuffled[2:PILOTS])
        is_promising = 2 * sum(error > 1 for error in errors) <= len(errors)
        if is_promising:
            self._fit_all(shuffled[PILOTS:])
        self._note_looser([cell.fit for cell in cells if cell.fit is not None])
        if not is_promising:
            return None
        aim = 1.0
        while reached := self._refine(cells, aim):
            kernel_sum = self._assembled(root, cells)
            excess = self.task.excess(kernel_sum)
            if excess <= 1:
                return kernel_sum
            aim = 0.9 * reached / excess**2
        return None

    def _note_looser(self, fits: Sequence[CellFit]) -> None:
        curves = [fit.errors.max(1) for fit in fits]
        for factor in LOOSER:
            if all(curve.min() <= factor**2 for curve in curves):
                blocks = np.mean([1 + np.argmax(curve <= factor**2) for curve in curves])
                self.needed[factor] = min(self.needed[factor], PANEL * float(blocks))

    def _refine(self, cells: list[Node], aim: float) -> float | None:
        """Split the worst cells, in place, until the mean squared error meets ``aim``.

        It returns that error, or None if the budget runs out. Only the mean counts, so cells below
        the target leave room for others.
        """
        while (total := (errors := np.stack([cell.error() for cell in cells])).sum(0)).max() > aim:
            own = errors[:, total.argmax()]
            order = np.argsort(-own, kind="stable")
            # The worst cells that hold the excess between them, but no more than an eighth of all.
            count = 1 + int(np.searchsorted(own[order].cumsum(), total.max() - aim))
            halves = []
            for worst in [cells[place] for place in order[: min(count, 1 + len(cells) // 8)]]:
                worst.most = min(worst.most + 2 * PANEL, self.length // 2)
                halves += self._leaves(worst, 1)
                if worst.split is None or self.spent > OVERRUN * self.task.budget:
                    return None
                cells.remove(worst)
            self._fit_all(halves)
            cells += halves
        return max(float(total.max()), 1e-300)

    def _spreads(self, node: Node) -> list[float]:
        """The node's standard deviation along each of the kernel's coordinates."""
        some = [rows[:: 1 + len(rows) // 64] for rows in node.quantiles]
        inputs = self.task.encoding.inputs
        return [float(self.z[some[k], c].std()) for c, k in enumerate(inputs)]

    def _leaves(self, node: Node, depth: int) -> list[Node]:
        """Split a node ``depth`` times at the median of its widest coordinate, and return the
        leaves.
        """
        if not depth:
            return [node]
        column = int(np.argmax(self._spreads(node)))
        k = self.task.encoding.inputs[column]
        values = self.z[node.quantiles[k], column]
        if values.min() == values.max():
            return [node]
        border = median_border(values)[0]
        sides = []
        for side in (values <= border, values > border):
            quantiles = [*node.quantiles[:k], node.quantiles[k][side], *node.quantiles[k + 1 :]]
            sides.append(Node(quantiles, node.share * float(side.mean()), node.most))
        node.split = column, border, sides[0], sides[1]
        return [leaf for side in sides for leaf in self._leaves(side, depth - 1)]

    def _pilot(self, cell: Node, may_sharpen: bool) -> float:
        """Fit a tree's first cell, and shorten the length scales while that halves its error."""
        samples = self._samples([cell])
        self.float64_trials = 0
        self.dtype = self.wanted
        self.sharpening = 1.0
        (error,) = self._fit([cell], samples)
        for factor in SHARPENINGS if may_sharpen else ():
            if error <= 1:
                break
            before = self.sharpening, cell.fit
            self.sharpening = factor
            (sharper,) = self._fit([cell], samples)
            if sharper > error / 2:
                self.sharpening, cell.fit = before
                break
            error = sharper
        return error

    def _fit_all(self, cells: Sequence[Node]) -> list[float]:
        """Fit the cells in batches of one size that suit the device, and return their errors."""
        errors = []
        for most in sorted({cell.most for cell in cells}):
            own = [cell for cell in cells if cell.most == most]
            columns = most + 4 * self.task.kernel_sum.table[:, 0].numel()
            step = chunk_size(self.device, (self._samples_for(most) + most) * columns, 2**21)
            for start in range(0, len(own), step):
                batch = own[start : start + step]
                errors += self._fit(batch, self._samples(batch))
        return errors

    def _samples(self, cells: Sequence[Node]) -> Samples:
        kernel_sum, encoding, importance, basis = self.task[:4]
        sobol = self.sobol[: self._samples_for(cells[0].most)]
        rows = []
        for cell in cells:
            cube = (sobol + self.rng.random(sobol.shape[1])) % 1
            pairs = zip(cell.quantiles, cube.T, strict=True)
            rows.append(np.stack([own[(u * len(own)).astype(int)] for own, u in pairs], 1))
        places = torch.from_numpy(np.concatenate(rows)[:, encoding.inputs]).to(self.device)
        unit = self.unit.gather(0, places)
        looked_up = splines.look_up(kernel_sum.table, unit)
        columns = evaluate(kernel_sum, unit)[:, :-STDS]
        stationary = columns - looked_up[..., 1:-STDS].sum(1)
        self.spent += len(cells) * self._sampling_cost(cells[0].most)
        parts = kernel_sum.mixed(looked_up[..., 0]), stationary, importance(columns)
        z, values, factors = (part.unflatten(0, (len(cells), -1)) for part in parts)
        return Samples(z, values, factors, basis)

    def _fit(self, cells: Sequence[Node], samples: Samples) -> list[float]:
        """Fit the cells, and return the squared error of each one's worst output."""
        samples = samples._replace(z=self.sharpening * samples.z)
        most = cells[0].most

        def fitted(own: Samples, dtype: torch.dtype) -> list[CellFit]:
            fits = fit_cells(own, self.task.kernel_sum.family, most, dtype, self.random)
            self.spent += sum(self._fitting_cost(most, len(fit.centres)) for fit in fits)
            return fits

        fits = fitted(samples, self.dtype)
        missed = [place for place, fit in enumerate(fits) if fit.worst > 1]
        trials = missed[: PILOTS - self.float64_trials] if self.dtype == torch.float32 else []
        self.float64_trials += len(trials)
        doubles = fitted(samples.of(trials), torch.float64) if trials else []
        for place, double in zip(trials, doubles, strict=True):
            if 4 * double.worst < fits[place].worst:
                self.dtype = torch.float64
                fits[place] = double
        for cell, fit in zip(cells, fits, strict=True):
            cell.fit = fit
        return [fit.worst for fit in fits]

    def _assembled(self, root: Node, cells: Sequence[Node]) -> CellSum:
        numbers = {cell: number for number, cell in enumerate(cells)}

        def tree(node: Node) -> Split | int:
            if node.split is None:
                return numbers[node]
            axis, border, below, above = node.split
            return Split(axis, self.sharpening * border, tree(below), tree(above))

        fits = [cell.fit for cell in cells if cell.fit is not None]
        origin, constant, slopes, centres, weights, _ = zip(*fits, strict=True)
        counts = torch.tensor([len(own) // PANEL for own in centres], device=self.device)
        first = counts.cumsum(0) - counts
        blocks = torch.stack([first, first, counts], 1)
        by_cell = *map(torch.stack, (origin, constant, slopes)), blocks
        packed = pack_centres(torch.cat(centres)), pack(torch.cat(weights))
        old = self.task.kernel_sum
        table = old.table.clone()
        table[..., 0] *= self.sharpening
        return assemble(old.family, table, tree(root), by_cell, *packed, mixing=old.mixing)
