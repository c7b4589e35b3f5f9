"""An ``Emulator``'s fit, from its runs to its fitted state: search, solve, judge."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from llhd._common.progress import progress_bar
from llhd._device.budget import budget_for, require_memory
from llhd._ops.dispatch import without_numba
from llhd.gp.data.replicates import Replicates
from llhd.gp.data.runs import RunTable
from llhd.gp.fitting import route
from llhd.gp.fitting.context import FitContext
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.updating import Update
from llhd.gp.hyperparameters.evaluation import run
from llhd.gp.predictors.fitted import FittedGP, ListedRuns, outputs_last
from llhd.gp.predictors.two_level import Solved
from llhd.gp.validation import cross_validation, lattice_checks, sharing
from llhd.gp.validation.assessment import with_coarse_error, with_extremes

#: Up to this many runs, a fit would gain less from Numba's kernels than it takes to load them.
PLAIN_RUNS = 30_000


def fit_runs(
    runs: RunTable, options: Options, share: bool | None, coarse: FittedGP | None
) -> FittedGP:
    unit, stds = _encoded(runs)
    space, y = runs.encoding.space, runs.values.T
    sites, share, lattice = route.choose_route(
        unit, y, runs.plan, space, options.family, share, stds, coarse is not None
    )
    options = options._replace(
        share=bool(share),
        learns_noise=lattice is None and options.nugget is None,
        coarse=None if coarse is None else coarse.predictor,
    )
    with without_numba(len(unit) <= PLAIN_RUNS):
        found = None
        if share is None:
            found = sharing.tried(sites if lattice is None else Replicates(unit, y, True), options)
        if found is None:
            with progress_bar("fitting", route.stages(sites, options), options.progress) as bar:
                (context,) = route.search([sites], options, bar)
                found = context, route.solve(context, lattice)
        return _judged(runs, unit, *found, coarse)


def update(earlier: FittedGP, runs: RunTable, options: Options, optimize: bool) -> FittedGP:
    """The ``earlier`` fit, gone on to ``runs``, which begin with its own."""
    unit, stds = _encoded(runs)
    predictor = earlier.predictor
    sites = Replicates(unit, runs.values.T, True, stds)
    options = options._replace(
        share=predictor.shared,
        learns_noise=options.nugget is None,
        coarse=None if earlier.coarse is None else earlier.coarse.predictor,
    )
    with without_numba(len(unit) <= PLAIN_RUNS):
        context = run(Update(sites, options, lambda: None, earlier, optimize).run(), unit.device)
        solved = route.solve_again(context, predictor)
        return _judged(runs, unit, context, solved, earlier.coarse, earlier)


def _encoded(runs: RunTable) -> tuple[Tensor, Tensor | None]:
    """The runs' encoded points and their stds ``(K, runs)``, if the memory holds their fit."""
    encoding, points, _, names, _, stds = runs
    budget = budget_for(points.device)
    needed = route.memory_needed(budget, len(points), len(encoding.inputs), len(names))
    require_memory(needed, f"a fit to {len(points):,} runs", "use fewer", points.device)
    return encoding(points), None if stds is None else stds.T.contiguous()


def _judged(
    runs: RunTable,
    unit: Tensor,
    context: FitContext,
    solved: Solved,
    coarse: FittedGP | None,
    earlier: FittedGP | None = None,
) -> FittedGP:
    sites, options = context.sites, context.options
    predictor = cross_validation.with_refined_transform(solved.predictor, sites)
    listed = ListedRuns(runs.points, sites.site, sites.first, sites.stds)
    y = outputs_last(runs.values.T)
    draft = FittedGP(runs.encoding, predictor, y, runs.names, runs.plan, listed, coarse)
    if solved.held_out is None:
        found = lattice_checks.judge(draft, options.seed, widen=True)
    else:
        found = cross_validation.judge(draft, solved.held_out, sites, options, earlier)
    if not predictor.exact:
        found = with_extremes(found, draft, unit)
    if predictor.link is not None:
        found = with_coarse_error(found, draft, sites.unit)
    return replace(
        draft, predictor=found.predictor, assessment=found.assessment, searched=context.searched
    )
