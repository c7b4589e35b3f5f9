"""An ``Emulator``'s fit, from its runs to its fitted state: search, solve, judge."""

from __future__ import annotations

from dataclasses import replace

from llhd._device.budget import budget_for, require_memory
from llhd._ops.dispatch import without_numba
from llhd.gp.data.runs import RunTable
from llhd.gp.fitting import route
from llhd.gp.fitting.options import Options
from llhd.gp.predictors.fitted import FittedGP, ListedRuns, outputs_last
from llhd.gp.validation import cross_validation, lattice_checks
from llhd.gp.validation.assessment import with_extremes

#: Up to this many runs, a fit would gain less from Numba's kernels than it takes to load them.
PLAIN_RUNS = 30_000


def fit_runs(
    runs: RunTable, options: Options, share: bool | None, coarse: FittedGP | None
) -> FittedGP:
    encoding, points, values, names, plan, _ = runs
    budget = budget_for(points.device)
    needed = route.memory_needed(budget, len(points), len(encoding.inputs), len(names))
    require_memory(needed, f"a fit to {len(points):,} runs", "use fewer", points.device)
    stds = None if runs.stds is None else runs.stds.T.contiguous()
    unit = encoding(points)
    sites, share, lattice = route.choose_route(
        unit, values.T, plan, encoding.space, options.family, share, stds, coarse is not None
    )
    options = options._replace(
        share=share,
        learns_noise=lattice is None and options.nugget is None,
        coarse=None if coarse is None else coarse.predictor,
    )
    with without_numba(len(points) <= PLAIN_RUNS):
        predictor, held_out = route.search_and_solve(sites, options, lattice)
        predictor = cross_validation.with_refined_transform(predictor, sites)
        listed = ListedRuns(points, sites.site, sites.first, stds)
        draft = FittedGP(encoding, predictor, outputs_last(values.T), names, plan, listed, coarse)
        if held_out is None:
            found = lattice_checks.judge(draft, options.seed, widen=True)
        else:
            found = cross_validation.judge(draft, held_out, sites, options)
        if not predictor.exact:
            found = with_extremes(found, draft, unit)
    return replace(draft, predictor=found.predictor, assessment=found.assessment)
