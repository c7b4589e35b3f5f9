"""From an ``Emulator``'s runs to its fit, calibrated and judged."""

from __future__ import annotations

from llhd._device.memory import require_memory
from llhd._ops.dispatch import without_numba
from llhd.gp.data.runs import RunTable
from llhd.gp.fitting import route
from llhd.gp.fitting.options import Options
from llhd.gp.predictors.fitted import FittedGP, ListedRuns, outputs_last
from llhd.gp.validation import assessment, cross_validation
from llhd.gp.validation.assessment import Assessment

#: Up to this many runs, a fit would gain less from the fused kernels than it takes to load them.
PLAIN_RUNS = 30_000


def fit_runs(
    runs: RunTable, options: Options, share: bool | None, coarse: FittedGP | None
) -> tuple[FittedGP, Assessment]:
    encoding, points, values, names, plan, _ = runs
    needed = route.memory_needed(len(points), len(encoding.inputs), len(names))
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
        predictor = route.compose(sites, options, lattice)
        listed = ListedRuns(points, sites.site, sites.first, stds)
        fitted = FittedGP(encoding, predictor, outputs_last(values.T), names, plan, listed, coarse)
        found = cross_validation.assess(fitted, sites, options)
        if not predictor.exact:
            found = assessment.with_extremes(found, fitted, unit)
    return fitted, found
