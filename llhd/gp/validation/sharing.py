"""Trying whether some outputs can share kernels, where their number alone does not tell."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._common.progress import progress_bar
from llhd.gp.data.replicates import Replicates
from llhd.gp.fitting import route
from llhd.gp.fitting.context import FitContext
from llhd.gp.fitting.options import Options
from llhd.gp.predictors.two_level import Solved
from llhd.gp.statistics import rms, spread

#: Outputs share unless fits of their own have under this share of the error.
GAIN = 0.8


def tried(sites: Replicates, options: Options) -> tuple[FitContext, Solved] | None:
    """The shared fit, unless the output of median error and the worst do better alone."""
    shared = options._replace(share=True)
    with progress_bar(
        "trying shared kernels", route.stages(sites, shared) + 4, options.progress
    ) as bar:
        (context,) = route.search([sites], shared, bar)
        solved = route.solve(context)
        errors = _held_out_errors(context, solved)
        order = (errors / spread(sites.y)).nan_to_num(0.0).argsort()
        delegates = torch.stack([order[len(order) // 2], order[-1]])
        bounds = [options.bounds_of(k) for k in delegates.tolist()]
        (alone,) = route.search([sites.of_outputs(delegates)], options._replace(bounds=bounds), bar)
        own = _held_out_errors(alone, route.solve(alone))
    # Shared kernels have no place for a noise that varies.
    does_better = alone.uneven is not None or (own / errors[delegates]).prod() < GAIN**2
    return None if does_better else (context, solved)


def _held_out_errors(context: FitContext, solved: Solved) -> Tensor:
    """Each output's RMSE ``(K,)`` in the user's units."""
    assert solved.held_out is not None
    held, mean, _, optimism = solved.held_out
    predicted = context.transform.inverse(mean, None)[0]
    return optimism * rms(context.sites.means(context.sites.y)[:, held] - predicted)
