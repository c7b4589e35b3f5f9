"""The folds of cross-validation by whole fits, for runs that are few or clustered."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from llhd._common.checks import CPU
from llhd._device.budget import budget_for
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import FEW_RUNS
from llhd.gp.fitting import route
from llhd.gp.fitting.grouping import complete_sites
from llhd.gp.fitting.options import Options

FOLDS = 5
#: Folds stop once this many clusters have been held out, since each costs a whole fit.
ENOUGH = 300


def has_few_sites(sites: Replicates) -> bool:
    """Whether leave-one-out is too optimistic, as the hyperparameters have seen every run."""
    return FEW_RUNS <= len(sites.unit) <= budget_for(sites.unit.device).refit_runs


class Folds:
    """Each fold holds out whole ``clusters`` of sites, and by default single sites.

    Attributes:
        held, runs: for each fold that leaves enough to fit, its sites and all other runs.
        checked: the sites of all folds.
    """

    def __init__(self, sites: Replicates, options: Options, clusters: Tensor | None = None) -> None:
        self.sites = sites
        device = sites.unit.device
        on_host = sites.to(CPU)
        labels = np.arange(len(sites.unit)) if clusters is None else clusters.cpu().numpy()
        count = labels.max() + 1
        fold = torch.from_numpy(
            np.random.default_rng(options.seed).permutation(count)[labels] % FOLDS
        )
        folds = min(FOLDS, math.ceil(FOLDS * ENOUGH / count))
        self.checked = (fold < folds).nonzero()[:, 0].to(device)
        self.held: list[Tensor] = []
        self.runs: list[Replicates] = []
        for k in range(folds):
            others = on_host.subset((fold[on_host.site] != k) & (on_host.site >= 0))
            usable = complete_sites(others)[None] if options.share else others.counts > 0
            if (fold == k).any() and usable.sum(1).min() > 1:
                self.held.append((fold == k).nonzero()[:, 0].to(device))
                self.runs.append(others.to(device))
        self.stages = sum(route.stages(runs, options) for runs in self.runs)
