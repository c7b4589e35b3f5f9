"""What a fitted emulator predicts at its own runs, each without that run's output."""

from __future__ import annotations

import torch
from torch import Tensor

from llhd._device.budget import require_memory
from llhd.designs.auto import CheckedDesign
from llhd.designs.base import Design
from llhd.gp.data.replicates import Replicates
from llhd.gp.predictors import global_solve
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.predictors.local_gp import LocalGP
from llhd.gp.predictors.two_level import TwoLevelGP
from llhd.gp.windows.lattice import GridWindows


def errors_at(fitted: FittedGP, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each run's output less its prediction, and that one's std: ``(K, r)`` in the user's units."""
    if fitted.runs is None:
        assert fitted.plan is not None
        return fitted.errors(rows, *_on_plan(fitted.local_gp, fitted.plan, rows))
    return fitted.errors(rows, *_at_sites(fitted, fitted.runs.site[rows].clamp(min=0)))


def rows_at_hand(fitted: FittedGP) -> Tensor:
    """The runs whose errors cost no new factor. An exact fit of many has left out only a sample."""
    rows = torch.arange(len(fitted.y), device=fitted.y.device)
    if fitted.runs is None or fitted.predictor.left_out is None:
        return rows
    return rows[~_is_lacking(fitted.predictor)[fitted.runs.site.clamp(min=0)]]


def _is_lacking(predictor: TwoLevelGP) -> Tensor:
    """``(sites,)``: where the fit has not left out a run that succeeded."""
    assert predictor.left_out is not None
    return (predictor.left_out.isnan() & ~predictor.local_gp.y.isnan()).any(0)


def output_factor(fitted: FittedGP) -> Tensor:
    """F ``(K, r)``, where F·Fᵀ is the correlation between the outputs' errors."""
    outputs = len(fitted.names)
    if outputs == 1:
        return fitted.y.new_ones(1, 1)
    rows = rows_at_hand(fitted)
    errors, std = errors_at(fitted, rows[:: 1 + len(rows) // 2000])
    # Clip the scores, so that one outlying run does not make all outputs correlated.
    scores = (errors / std).nan_to_num(0.0, 0.0, 0.0).clamp(-4, 4)
    directions, sizes, _ = torch.linalg.svd(scores, full_matrices=False)
    factor = directions * sizes
    return factor / factor.norm(dim=1, keepdim=True).clamp(min=1e-300)


def on_lattice(plan: Design) -> int:
    """The number of runs, before the check runs, that windows hold."""
    return len(plan.repeated if isinstance(plan, CheckedDesign) else plan)


def _on_plan(local_gp: LocalGP, plan: Design, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The windows' mean and std at runs, each without its own value.

    No window holds a check run.
    """
    unit = plan.unit_rows(rows)
    inside = rows < on_lattice(plan)
    mean, std = (unit.new_empty(len(local_gp.y), len(rows)) for _ in range(2))
    if inside.any():
        errors, std[:, inside] = local_gp.leave_one_out(rows[inside], unit[inside])
        mean[:, inside] = local_gp.y[:, rows[inside]] - errors
    if not inside.all():
        found = local_gp.predict(unit[~inside], std=True, noise=True)
        assert found.std is not None
        mean[:, ~inside] = found.mean
        std[:, ~inside] = found.std
    return mean, std


def _at_sites(fitted: FittedGP, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised means and stds ``(K, r)`` at the ``chosen`` sites.

    A run's repeats are left out with it. Beyond the exact GP, the global layer is not refitted.
    """
    predictor = fitted.predictor
    plan = fitted.plan
    runs = fitted.listed
    unit = fitted.encoding(runs.points[runs.first[chosen]])
    local_gp = predictor.local_gp
    gain = predictor.gain[:, None]
    if isinstance(local_gp.windows, GridWindows):
        assert plan is not None
        local, std = _on_plan(local_gp, plan, chosen)
    else:
        errors, std = local_gp.leave_one_out(chosen, unit)
        local = local_gp.y[:, chosen] - errors
    counts = None
    if predictor.weights is not None:
        counts = _sites(fitted).counts
    std = for_one_run(predictor, chosen, gain * predictor.by_output(std), counts)
    if predictor.exact and _has_every_site_as_a_centre(predictor):
        left_out = predictor.left_out
        if left_out is None or _is_lacking(predictor)[chosen].any():
            left_out = fitted.remembered("left out", lambda: _exactly(predictor, _sites(fitted)))
        return left_out[:, chosen], std
    mean = predictor.from_coarse(unit).mean
    if predictor.trend is not None:
        mean = mean + predictor.trend(unit)
    return mean if predictor.exact else mean + gain * local, std


def _has_every_site_as_a_centre(predictor: TwoLevelGP) -> bool:
    """Whether the global layer is exact. Shared kernels of many runs use chosen centres instead."""
    assert predictor.trend is not None
    centres = len(predictor.trend.expansions[0].centres)
    return not predictor.shared or centres == predictor.local_gp.y.shape[1]


def _sites(fitted: FittedGP) -> Replicates:
    return Replicates(fitted.encoding(fitted.listed.points), fitted.outputs, merge=True)


def for_one_run(predictor: TwoLevelGP, sites: Tensor, std: Tensor, counts: Tensor | None) -> Tensor:
    """The std of a single run, from that of the mean of a site's repeats.

    Uneven noise needs the ``counts`` of all sites' runs.
    """
    local_gp = predictor.local_gp
    if local_gp.noise is None:
        return std
    nugget = local_gp.calibration**2 * local_gp.process_variance * local_gp.covariance.nugget
    of_mean = local_gp.noise[:, sites]
    of_run: Tensor | float = 1.0
    if predictor.weights is not None and counts is not None:
        of_run = of_mean * counts[:, sites].clamp(min=1)
    missing = predictor.by_output(nugget[:, None] * (of_run - of_mean))
    return (std**2 + predictor.gain[:, None] ** 2 * missing).sqrt()


def _exactly(predictor: TwoLevelGP, sites: Replicates) -> Tensor:
    """Each site's prediction ``(K, sites)`` from the others. Shared outputs must all be there."""
    x = sites.unit - 0.5
    what = f"leaving each of {len(x):,} runs out"
    require_memory(20 * len(x) ** 2, what, "move the model to a larger device", x.device)
    offset = predictor.from_coarse(sites.unit).mean
    z = sites.means(predictor.transform(sites.y), predictor.weights) - offset
    by_output = sites.noise(predictor.weights)
    mean = torch.full_like(z, torch.nan)
    kernel_of = x.new_tensor(predictor.kernel_rows())
    for g in range(len(predictor.local_gp.covariance)):
        served = kernel_of == g
        complete = ~z[slice(None) if predictor.shared else served].isnan().any(0)
        whole = int(complete.sum())
        order = (~complete).byte().argsort(stable=True)[: None if predictor.shared else whole]
        noise = sites.shared_noise if predictor.shared else by_output[g]
        runs = x[order], z[served][:, order], noise[order]
        found = global_solve.exact(predictor.local_gp.covariance[g : g + 1], *runs, whole, whole)
        mean[served[:, None] & complete] = (runs[1][:, :whole] - found.errors).flatten()
    return mean + offset
