"""Fitting an ``Emulator``: an output transform, then a global layer, then windows on the rest."""

from __future__ import annotations

from llhd.designs import RepeatedDesign
from llhd.gp import exact_fit, overall
from llhd.gp.exact_fit import fit_exact
from llhd.gp.grouping import SharedStudy, most_kernels
from llhd.gp.layer import FACTOR_MEMORY, progress_bar
from llhd.gp.layered_fit import fit_layered
from llhd.gp.parts import Parts
from llhd.gp.shared_fit import fit_shared
from llhd.gp.sites import Sites
from llhd.gp.study import Options, Study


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
