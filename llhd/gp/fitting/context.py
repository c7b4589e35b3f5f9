"""The search, a fit's first stage, and what it hands on: transforms and global covariances."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._device.budget import budget_for
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.transforms import OutputTransform
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.output_search import OutputModel, OutputSearch, domain_of
from llhd.gp.hyperparameters import model_selection
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.newton import LOWEST
from llhd.gp.hyperparameters.profile_likelihood import Candidate, covariance_of
from llhd.gp.kernels.covariance import Covariance
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.coarse_link import CoarseLink
from llhd.gp.predictors.fitted import Searched
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.solved_windows import SolvedWindows
from llhd.gp.predictors.uneven_noise import UnevenNoise
from llhd.gp.windows.kdtree import KDTreeWindows, grow

#: Leave-one-out errors are too small by a share of about this times the hyperparameters per run.
#: Without the correction, 95% intervals from 320 runs hold as little as 89%.
OPTIMISM = 2.5


class Chosen(NamedTuple):
    """The kernels with their effective numbers of hyperparameters, and a model for each output."""

    covariance: Covariance
    effective_parameters: list[float]
    models: list[OutputModel]
    #: The number ``(K,)`` of each output's kernel, where outputs share them.
    group: Tensor | None = None
    searched: Searched | None = None


class Search:
    """The search for each output's hyperparameters, on the first sites of one random order.

    Attributes:
        x: the sites, centred.
        degree: that of the additive term.
        warped: the number of inputs that may be warped.
        advance: to call whenever a stage is done for an output.
    """

    def __init__(self, sites: Replicates, options: Options, advance: Callable[[], object]) -> None:
        self.sites = sites
        self.options = options
        self.advance = advance
        self.budget = budget_for(sites.unit.device)
        self.rng = np.random.default_rng(options.seed)
        self.x = sites.unit - 0.5
        self.on_host = sites.to(CPU)
        self._order = torch.from_numpy(self.rng.permutation(len(self.x)))
        self.order = self._order.to(self.x.device)
        fewest = min(self.budget.search_runs, int((self.on_host.counts > 0).sum(1).min()))
        self.degree = model_selection.additive_degree(fewest, options.numeric, self.x.shape[1])
        self.warped = options.numeric if self.degree or fewest >= 6 * options.numeric else 0

    async def run(self) -> FitContext:
        return FitContext(self, await self.choose())

    async def choose(self) -> Chosen:
        models = await together(map(self.of_output, range(len(self.sites.y))))
        return self.chosen([model.candidate for model in models], models)

    def chosen(
        self, candidates: list[Candidate], models: list[OutputModel], group: Tensor | None = None
    ) -> Chosen:
        covariance = covariance_on(self.x, candidates, self.degree)
        effective = [candidate.effective_parameters for candidate in candidates]
        searched = Searched(len(self.sites.site), self.degree, candidates)
        return Chosen(covariance, effective, models, group, searched)

    async def of_output(self, k: int, earlier: OutputModel | None = None) -> OutputModel:
        rows = self._with_rare_event(k, self.searched(k))
        form = self.degree, self.warped, self.x.device
        model = await OutputSearch(self.on_host, k, rows, self.options, *form).run(earlier)
        self.advance()
        return model

    def searched(self, output: int) -> Tensor:
        """The sites that an output is searched on, on the host."""
        usable = self._order[self.on_host.counts[output, self._order] > 0]
        return usable[: self.budget.search_runs]

    def _with_rare_event(self, output: int, rows: Tensor) -> Tensor:
        """The sites to search on.

        If the output is constant on them, one where it differs is swapped in.
        """
        sites = self.on_host
        y = sites.y[output]
        values = y[sites.runs_at(output, rows)[0]]
        gaps = (y - values[0]).abs().nan_to_num(0.0)
        if values.min() < values.max() or not gaps.any():
            return rows
        return torch.cat([rows[:-1], sites.site[gaps.argmax()][None]])


def covariance_on(x: Tensor, candidates: list[Candidate], degree: int) -> Covariance:
    """The candidates' covariance. An input that no run varies gets the longest length scale."""
    covariance = covariance_of(candidates, degree, x)
    covariance.rate.masked_fill_(x.amin(0) == x.amax(0), math.exp(LOWEST[0]))
    return covariance


class FitContext:
    """The search's result, which the solves start from. The last sites of its order are held out.

    Attributes:
        z, noise: ``(K, sites)``, the standardised values and each one's multiple of the nugget.
        offset: the coarse simulator's share of those values, which ``z`` is without.
        weights: ``(K, runs)``, or None if all runs are equally noisy.
    """

    def __init__(self, search: Search, chosen: Chosen) -> None:
        self.sites = sites = search.sites
        self.options = options = search.options
        self.x, self.order, self.rng = search.x, search.order, search.rng
        self.budget, self.advance, self.search = search.budget, search.advance, search
        self.outputs = range(len(sites.y))
        self.covariance, effective_parameters, self.models, self.group, self.searched = chosen
        self.transform = OutputTransform([model.scaling for model in self.models], self.x.device)
        self.weights = self._weights()
        self.noise = sites.noise(self.weights)
        self.z = sites.means(self.transform(sites.y), self.weights)
        self.link = self._link()
        self.uneven = self._uneven_noise()
        self.offset = torch.zeros_like(self.z)
        if self.link is not None and options.coarse is not None:
            coarse = options.coarse.predict(sites.unit, std=False, noise=False)
            self.offset = self.link(self.transform, *coarse)[0]
            self.z = self.z - self.offset
        self.effective_parameters = self.x.new_tensor(effective_parameters)
        self.optimism = 1 + OPTIMISM * self.effective_parameters / len(self.x)

    def usable(self, output: int, among: Tensor) -> Tensor:
        return among[self.sites.counts[output, among] > 0]

    def exact(self, output: int, rows: Tensor, last: int) -> global_solve.Exact:
        """The exact GP on these usable sites, with leave-one-out for the ``last`` of them."""
        runs = self.x[rows], self.z[output, None, rows], self.noise[output, rows]
        return global_solve.exact(self.covariance[output : output + 1], *runs, last)

    def partition(self, cell: int, m: int, covariance: Covariance | None = None) -> KDTreeWindows:
        """Windows that are narrow in the inputs that matter to any output, by default globally."""
        rate = (self.covariance if covariance is None else covariance).rate
        scale = (rate / rate.amax(1, keepdim=True)).amax(0)
        return KDTreeWindows(self.sites.unit, grow(self.sites.unit, scale, cell, m))

    def other_parts(self) -> dict[str, Any]:
        """The arguments of a ``TwoLevelGP`` beside its two layers."""
        parts: dict[str, Any] = {"weights": self.weights}
        parts["noise"] = self.uneven
        if self.link is not None:
            parts |= {"coarse": self.options.coarse, "link": self.link}
        return parts

    def local_gp(
        self, solved: SolvedWindows, variance: Tensor, own_variance: bool, **given: Tensor
    ) -> LocalGP:
        if self.uneven is not None:
            given["even"] = self.uneven.even()
        return LocalGP.of(solved, variance, own_variance, **given)

    def _uneven_noise(self) -> UnevenNoise | None:
        fields = {k: model.noise for k, model in enumerate(self.models) if model.noise is not None}
        if not fields:
            return None
        moved = [field.to(self.x.device) for field in fields.values()]
        return UnevenNoise([*fields], moved, self.z.new_ones(len(self.z)))

    def _weights(self) -> Tensor | None:
        if all(model.weights is None for model in self.models):
            return None
        even = torch.ones_like(self.sites.y[0])
        return torch.stack([even if m.weights is None else m.weights.to(even) for m in self.models])

    def _link(self) -> CoarseLink | None:
        if not any(model.coarse for model in self.models):
            return None
        table = self.x.new_tensor([[m.coarse, *domain_of(m.scaling)] for m in self.models])
        return CoarseLink(table[:, :1].clone(), table.T[1:, :, None].clone())
