"""Calibrating windows on a lattice, where leaving a run out says little about the gaps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from llhd.designs.auto import AutoDesign, CheckedDesign
from llhd.designs.base import Design
from llhd.designs.repeated import LOCAL_SIDE
from llhd.gp import calibration
from llhd.gp.base import Model
from llhd.gp.layer import Layer
from llhd.gp.windows import LatticeWindows

#: Fewer usable check runs than this do not settle the calibration.
MIN_CHECKS = 50
#: Leave-one-out is called blind once the error to expect is this many times larger.
BLIND = 2.5
#: An RMSE under this share of the output's spread.
NEGLIGIBLE = 1e-3
#: A run that is left out opens a hole in the lattice, so fewer of those need be inside.
HOLE_AIM = 0.93
REMEDY = (
    "so its intervals and leave-one-out errors may be too small; llhd.auto_design makes plans "
    "that can tell, and llhd.gp.Emulator takes extra runs"
)


def on_lattice(plan: Design) -> int:
    """The number of runs, before the check runs, that windows hold."""
    return len(plan.repeated if isinstance(plan, CheckedDesign) else plan)


def left_out(layer: Layer, plan: Design, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The layer's mean and std at runs without their own values. No window holds a check run."""
    unit, inside = plan.unit_rows(rows), rows < on_lattice(plan)
    mean, std = (unit.new_empty(len(layer.y), len(rows)) for _ in range(2))
    if inside.any():
        errors, std[:, inside] = layer.leave_one_out(rows[inside], unit[inside])
        mean[:, inside] = layer.y[:, rows[inside]] - errors
    if not inside.all():
        found = layer.predict(unit[~inside], std=True, noise=True)
        assert found.std is not None
        mean[:, ~inside], std[:, ~inside] = found.mean, found.std
    return mean, std


def assess(model: Model, plan: Design, rng: np.random.Generator, widen: bool) -> str | None:
    """Set the model's accuracy and, with ``widen``, its intervals. Gives a doubt, if any."""
    layer, usable = model.layer, ~model._columns().isnan()
    # Where factors are not stored, each held-out run costs one.
    count = 1500 if layer.has_factors or len(plan) > 100 * layer.windows.m else 200
    checks = usable[:, on_lattice(plan) :]
    checked = bool(checks.sum(1).min() >= MIN_CHECKS)
    first = on_lattice(plan) if checked else 0
    rows = first + (checks if checked else usable).any(0).nonzero()[:, 0]
    rows = rows[rows.new_tensor(rng.choice(len(rows), min(count, len(rows)), replace=False))]
    errors, std = model._errors(rows, *model._left_out(rows))
    factor = calibration.interval_factor(errors, std, calibration.AIM if checked else HOLE_AIM)

    others = None if checked else calibration.neighbouring_predictions(layer, rng)
    if others is not None:
        means, stds = others
        scores = ((means.amax(1) - means.amin(1)) / stds.amax(1)).nan_to_num(0.0, 0.0)
        factor = factor.maximum(scores.quantile(0.95, dim=1) / 1.96)
    if widen:
        factor = factor if checked else factor.clamp(min=1)
        layer.calibration, std = layer.calibration * factor, std * factor[:, None]
    model._judge(rows, errors, std, rng, count)
    assert model._accuracy is not None
    if checked:
        return None

    expected = errors.new_tensor(model._accuracy["rmse"])
    if others is not None:
        zero = torch.zeros_like(others[0][:, 0])
        values = [model.transform.inverse(mean, zero)[0] for mean in others[0].unbind(1)]
        expected = expected.maximum(calibration.rms(values[1] - values[2]) / 2)
        model._accuracy["rmse"] = expected.tolist()
    ratio = float((expected / calibration.rms(errors)).nan_to_num(0.0, 0.0).max())
    if ratio > BLIND:
        return (
            f"the emulator's error between the runs looks {ratio:.0f} times that at them: the "
            f"output has detail that the lattice misses, {REMEDY}"
        )
    windows = layer.windows
    assert isinstance(windows, LatticeWindows)
    if windows.n > windows.m:
        unseen = others is None or windows.m / windows.n > LOCAL_SIDE
    else:  # one window, where an error too small to matter needs no warning
        rough = (expected > NEGLIGIBLE * model.transform.spread[:, 0]).any()
        unseen = not isinstance(plan, AutoDesign) and windows.d > 1 and bool(rough)
    return f"no run of this plan shows the error between its points, {REMEDY}" if unseen else None
