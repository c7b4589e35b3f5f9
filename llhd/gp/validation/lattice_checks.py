"""Calibrating windows on a lattice, where leaving a run out says little about the gaps."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from llhd._common.checks import as_rng
from llhd.designs.auto import AutoDesign
from llhd.designs.repeated import LOCAL_SIDE
from llhd.gp import statistics
from llhd.gp.fitting.two_level_fit import MIN_CHECKS
from llhd.gp.predictors.fitted import FittedGP
from llhd.gp.validation import calibration
from llhd.gp.validation.assessment import Findings, from_held_out
from llhd.gp.validation.leave_one_out import errors_at, on_lattice
from llhd.gp.windows.lattice import LatticeWindows

#: A fit warns if the expected RMSE is this many times the leave-one-out RMSE.
BLIND = 2.5
#: An RMSE under this share of the output's spread needs no warning.
NEGLIGIBLE = 1e-3
#: The coverage aimed at without check runs. It is lower, as leaving a run out overstates errors.
HOLE_AIM = 0.93
REMEDY = (
    "so its intervals and leave-one-out errors may be too small; llhd.auto_design makes plans "
    "that can tell, and llhd.gp.Emulator takes extra runs"
)


def judge(fitted: FittedGP, seed: int, widen: bool) -> Findings:
    """Calibrate and assess windows on a lattice.

    Without ``widen``, the intervals stay as they are.
    """
    rng = as_rng(seed)
    local_gp = fitted.local_gp
    plan = fitted.plan
    usable = ~fitted.outputs.isnan()
    assert plan is not None
    # Where factors are not stored, each held-out run costs one.
    count = 1500 if local_gp.solved.has_factors or len(plan) > 100 * local_gp.windows.m else 200
    checks = usable[:, on_lattice(plan) :]
    checked = bool(checks.sum(1).min() >= MIN_CHECKS)
    first = on_lattice(plan) if checked else 0
    rows = first + (checks if checked else usable).any(0).nonzero()[:, 0]
    rows = rows[rows.new_tensor(rng.choice(len(rows), min(count, len(rows)), replace=False))]
    errors, std = errors_at(fitted, rows)
    factor = calibration.interval_factor(errors, std, calibration.AIM if checked else HOLE_AIM)

    others = None if checked else calibration.neighbouring_predictions(local_gp, rng)
    if others is not None:
        means, stds = others
        scores = ((means.amax(1) - means.amin(1)) / stds.amax(1)).nan_to_num(0.0, 0.0)
        factor = factor.maximum(scores.quantile(0.95, dim=1) / 1.96)
    if widen:
        factor = factor if checked else factor.clamp(min=1)
        fitted = replace(fitted, predictor=fitted.predictor.calibrated(factor, False))
        std = std * factor[:, None]
    found = from_held_out(fitted, rows, errors, std, rng, count)
    if checked:
        return Findings(fitted.predictor, found)
    if others is not None:
        zero = torch.zeros_like(others[0][:, 0])
        values = [fitted.transform.inverse(mean, zero)[0] for mean in others[0].unbind(1)]
        found = found.at_least(statistics.rms(values[1] - values[2]) / 2)
    caveat = _caveat(fitted, errors.new_tensor(found.rmse), errors, others is None)
    return Findings(fitted.predictor, found._replace(caveat=caveat))


def _caveat(fitted: FittedGP, expected: Tensor, errors: Tensor, lone_windows: bool) -> str | None:
    ratio = float((expected / statistics.rms(errors)).nan_to_num(0.0, 0.0).max())
    if ratio > BLIND:
        return (
            f"the emulator's error between the runs looks {ratio:.0f} times that at them: the "
            f"output has detail that the lattice misses, {REMEDY}"
        )
    windows = fitted.local_gp.windows
    assert isinstance(windows, LatticeWindows)
    if windows.n > windows.m:
        unseen = lone_windows or windows.m / windows.n > LOCAL_SIDE
    else:  # one window, where an error too small to matter needs no warning
        rough = (expected > NEGLIGIBLE * fitted.transform.spread[:, 0]).any()
        unseen = not isinstance(fitted.plan, AutoDesign) and windows.d > 1 and bool(rough)
    return f"no run of this plan shows the error between its points, {REMEDY}" if unseen else None
