"""Fitting an ``Emulator``: an output transform, then a global layer, then windows on the rest."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from llhd.designs import RepeatedDesign
from llhd.gp import exact_fit, overall
from llhd.gp.exact_fit import fit_exact
from llhd.gp.grouping import SharedStudy, complete_sites, most_kernels
from llhd.gp.layer import FACTOR_MEMORY, progress_bar
from llhd.gp.layered_fit import fit_layered
from llhd.gp.parts import Parts
from llhd.gp.shared_fit import fit_shared
from llhd.gp.sites import Sites
from llhd.gp.study import Options, Study

#: Up to this many runs, leaving one out is far too hopeful, and fits to other folds replace it.
REFIT_RUNS, FOLDS = 300, 5


def compose(sites: Sites, options: Options, plan: RepeatedDesign | None) -> Parts:
    stages = most_kernels(len(sites.unit)) if options.share else 2 * len(sites.y)
    with progress_bar("fitting", stages + 1, options.progress) as bar:
        if options.share:
            return fit_shared(SharedStudy(sites, options, bar.update))
        study = Study(sites, options, bar.update)
        return (
            fit_exact(study)
            if len(sites.unit) <= exact_fit.EXACT_MEAN
            else fit_layered(study, plan)
        )


def memory_needed(runs: int, columns: int, outputs: int = 1) -> int:
    """Roughly the most bytes that a fit holds, for this many columns of encoded inputs."""
    if runs <= exact_fit.EXACT_MEAN:
        work = 20 * runs**2
    else:
        work = 12 * overall.MAX_CENTRES * min(runs, overall.MAX_CANDIDATES)
    stored = min(2 * FACTOR_MEMORY, 20_000 * runs * outputs)
    return work + stored + 8 * runs * (8 * columns + 12 * outputs)


def cross_validate(sites: Sites, options: Options) -> tuple[Tensor, Tensor]:
    """Errors and stds ``(K, sites)`` in the user's units, from whole fits to the other folds."""
    order = np.random.default_rng(options.seed).permutation(len(sites.unit))
    fold = torch.from_numpy(order % FOLDS).to(sites.unit.device)
    errors, stds = (torch.full_like(sites.counts, torch.nan) for _ in range(2))
    with progress_bar("judging", FOLDS, options.progress) as bar:
        for k in range(FOLDS):
            kept, held = (fold[sites.site] != k) & (sites.site >= 0), fold == k
            others = Sites(sites.unit[sites.site[kept]], sites.y[:, kept], merge=True)
            usable = complete_sites(others)[None] if options.share else others.counts > 0
            if held.any() and usable.sum(1).min() > 1:
                parts = compose(others, options._replace(progress=False), None)
                mean, std = parts.predict(sites.unit[held], std=True, noise=True)
                assert std is not None
                errors[:, held], stds[:, held] = sites.y[:, sites.first[held]] - mean, std
            bar.update()
    return errors, stds
