"""The one place that chooses how an ``Emulator`` is fitted: exactly, in two levels, or shared."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from llhd._device.budget import Budget, budget_for
from llhd._ops.families import BY_SMOOTHNESS
from llhd.designs import RepeatedDesign
from llhd.designs.auto import CheckedDesign
from llhd.designs.base import Design
from llhd.gp.data.replicates import Replicates
from llhd.gp.fitting.context import FitContext, Search
from llhd.gp.fitting.exact_fit import HELD_OUT_IN_UPDATE, fit_exact
from llhd.gp.fitting.grouping import SharedSearch, most_kernels, should_share
from llhd.gp.fitting.options import Options
from llhd.gp.fitting.shared_fit import fit_shared
from llhd.gp.fitting.two_level_fit import fit_two_level
from llhd.gp.hyperparameters.batching import together
from llhd.gp.hyperparameters.evaluation import run
from llhd.gp.predictors.two_level import Solved, TwoLevelGP
from llhd.space import Space


class Route(NamedTuple):
    sites: Replicates
    #: Whether the outputs share kernels, or None if only a trial can tell.
    share: bool | None
    #: The repeated design whose windows are used, if any.
    lattice: RepeatedDesign | None


def lattice_of(plan: Design | None) -> RepeatedDesign | None:
    core = plan.repeated if isinstance(plan, CheckedDesign) else plan
    return core if isinstance(core, RepeatedDesign) else None


def shared_lattice(plan: Design | None, space: Space, budget: Budget) -> RepeatedDesign | None:
    """The repeated design whose windows can share factors, if the runs are too many to be exact."""
    core = lattice_of(plan)
    if core is None or len(core) <= budget.exact_runs or core.space != space:
        return None
    # Windows that are huge, or nearly all different, are better made as for scattered runs.
    return core if core.window <= 2000 and core.d <= 8 else None


def choose_route(
    unit: Tensor,
    y: Tensor,
    plan: Design | None,
    space: Space,
    kernel: str | None,
    share: bool | None,
    stds: Tensor | None = None,
    has_coarse: bool = False,
) -> Route:
    """For encoded runs, and their outputs and any known noise ``(K, runs)``."""
    if stds is not None or has_coarse:  # then neither outputs nor windows can share a factor
        if share:
            raise ValueError("share=True cannot go with noise= or coarse=; leave share out")
        return Route(Replicates(unit, y, True, stds), False, None)
    lattice = None
    if kernel in (None, *BY_SMOOTHNESS.values()):
        lattice = shared_lattice(plan, space, budget_for(unit.device))
    sites = Replicates(unit, y, merge=lattice is None)
    share = should_share(sites, share)
    if share and lattice is not None:
        return Route(Replicates(unit, y, merge=True), share, None)
    return Route(sites, share, lattice)


def search(runs: Sequence[Replicates], options: Options, bar: tqdm) -> list[FitContext]:
    """Search on several sets of runs at once, such as all runs and their folds."""
    kind = SharedSearch if options.share else Search
    searches = [kind(sites, options, bar.update).run() for sites in runs]
    return run(together(searches), runs[0].unit.device) if runs else []


def stages(sites: Replicates, options: Options) -> int:
    """How often the search and the solve for these runs advance a progress bar."""
    return 1 + most_kernels(len(sites.unit)) if options.share else 2 * len(sites.y)


def solve(context: FitContext, plan: RepeatedDesign | None = None) -> Solved:
    if context.options.share:
        return fit_shared(context)
    if len(context.x) <= context.budget.exact_runs:
        return fit_exact(context)
    return fit_two_level(context, plan)


def solve_again(context: FitContext, earlier: TwoLevelGP) -> Solved:
    """After runs were added, with as much of the ``earlier`` solve as still holds."""
    if not earlier.exact:
        return fit_two_level(context, None, earlier)
    if context.options.share or len(context.x) > context.budget.exact_runs:
        return solve(context)
    return fit_exact(context, HELD_OUT_IN_UPDATE)


def memory_needed(budget: Budget, runs: int, columns: int, outputs: int = 1) -> int:
    """Roughly the most bytes that a fit holds, for this many columns of encoded inputs."""
    if runs <= budget.exact_runs:
        work = 20 * runs**2
    else:
        work = 12 * budget.centres * min(runs, budget.candidates)
    stored = min(2 * budget.store_bytes, 20_000 * runs * outputs)
    return work + stored + 8 * runs * (8 * columns + 12 * outputs)
