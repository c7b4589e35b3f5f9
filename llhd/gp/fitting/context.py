"""The first stage of an ``Emulator``'s fit: each output's transform and global covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd.gp.data.replicates import Replicates
from llhd.gp.data.transforms import (
    OutputTransform,
    Scaling,
    log_ratio,
    scaling,
    signed_size,
    standard,
)
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.profile_likelihood import LOWEST, Candidate, Data, covariance_of
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.windows.kdtree import KDTreeWindows, grow

#: The runs that the global hyperparameters are fitted on.
SEARCH_RUNS = 1000
#: Leave-one-out errors are too small by about this many fitted parameters per run. Without that
#: margin, 95% intervals from 320 runs hold as little as 89%.
OPTIMISM = 2.5


class Options(NamedTuple):
    family: str | None
    nugget: float | None
    #: The number of leading columns that are numeric.
    numeric: int
    seed: int
    progress: bool | None
    #: Whether the outputs share kernels.
    share: bool = False


def can_take_power(values: Tensor, runs: int) -> bool:
    """A power means nothing to an output that varies by a thousandth of its size."""
    size = signed_size(values)
    return size is not None and runs >= 8 and standard(values).spread > 1e-3 * abs(size)


class FitContext:
    """The sites in one random order: the first are searched on, and the last serve as checks.

    Attributes:
        x: the sites, centred.
        z, noise: ``(K, sites)``, the standardised values and each one's multiple of the nugget.
        advance: to call whenever a stage is done for an output.
    """

    def __init__(self, sites: Replicates, options: Options, advance: Callable[[], object]) -> None:
        self.sites = sites
        self.options = options
        self.advance = advance
        self.rng = np.random.default_rng(options.seed)
        self.x = sites.unit - 0.5
        self.order = torch.from_numpy(self.rng.permutation(len(self.x))).to(self.x.device)
        self.noise = 1 / sites.counts.clamp(min=1)
        self.outputs = range(len(sites.y))

        fewest = min(SEARCH_RUNS, int((sites.counts > 0).sum(1).min()))
        degree = model_selection.additive_degree(fewest, options.numeric, self.x.shape[1])
        warped = options.numeric if degree or fewest >= 6 * options.numeric else 0
        candidates, scalings = self._find(degree, warped)
        self.covariance = self.covariance_of(candidates, degree)
        self.transform = OutputTransform(scalings, self.x.device)
        self.z = sites.means(self.transform(sites.y))
        effective_parameters = self.x.new_tensor(
            [candidate.effective_parameters for candidate in candidates]
        )
        self.optimism = 1 + OPTIMISM * effective_parameters / len(self.x)

    def covariance_of(self, candidates: list[Candidate], degree: int) -> Covariance:
        """It ignores an input that no run has varied, whose rate is still the search's guess."""
        covariance = covariance_of(candidates, degree, self.x)
        covariance.rate.masked_fill_(self.x.amin(0) == self.x.amax(0), math.exp(LOWEST[0]))
        return covariance

    def usable(self, output: int, among: Tensor) -> Tensor:
        return among[self.sites.counts[output, among] > 0]

    def searched(self, output: int) -> Tensor:
        return self.usable(output, self.order)[:SEARCH_RUNS]

    def exact(self, output: int, rows: Tensor, last: int) -> global_solve.Exact:
        """The exact GP on these usable sites, with leave-one-out for the ``last`` of them."""
        runs = self.x[rows], self.z[output, None, rows], self.noise[output, rows]
        return global_solve.exact(self.covariance[output : output + 1], *runs, last)

    def partition(self, cell: int, m: int) -> KDTreeWindows:
        """Windows that are narrow in the inputs that matter to any output."""
        rate = self.covariance.rate
        scale = (rate / rate.amax(1, keepdim=True)).amax(0)
        return KDTreeWindows(self.sites.unit, grow(self.sites.unit, scale, cell, m))

    def _find(self, degree: int, warped: int) -> tuple[list[Candidate], list[Scaling]]:
        found = [self._search(k, degree, warped) for k in self.outputs]
        return [candidate for candidate, _ in found], [scale for _, scale in found]

    def _search(self, output: int, degree: int, warped: int) -> tuple[Candidate, Scaling]:
        options = self.options
        y = self.sites.y[output]
        values = y[~y.isnan()]
        size = signed_size(values)
        plain = standard(values)
        chosen = self.searched(output)
        runs, place = self.sites.runs_at(output, chosen)
        if plain.spread and y[runs].min() == y[runs].max():  # the sample has missed a rare event
            rare = self.sites.site[(y - y[runs[0]]).abs().nan_to_num(0.0).argmax()]
            chosen = torch.cat([chosen[:-1], rare[None]])
            runs, place = self.sites.runs_at(output, chosen)

        powered = can_take_power(values, len(chosen))
        if size and powered:
            each = log_ratio(y[runs], size)
        else:
            each = (y[runs] - plain.centre) / (plain.spread or 1)
        noise = self.noise[output, chosen]
        means = torch.zeros_like(noise).index_put((place,), each, accumulate=True) * noise
        repeats = (each, place) if len(runs) > len(chosen) else None
        data = Data(self.x[chosen][None], means[None], noise[None], degree, repeats)

        start = model_selection.first_guess(data, options.nugget, warped, powered)
        candidate = Candidate(options.family or "matern52", start, 0.0)
        if plain.spread and len(chosen) > 1:
            candidate = model_selection.choose(
                data, start, options.family, options.nugget is not None
            )
        self.advance()
        return candidate, scaling(values, float(candidate.hyper.power[0]) if powered else 1.0)
