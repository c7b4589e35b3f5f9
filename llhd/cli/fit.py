"""``llhd fit``."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from llhd import plots
from llhd.cli.common import protect, reading
from llhd.files.atomic import atomic
from llhd.files.inputs import read_inputs
from llhd.files.plans import Plan, load_plan
from llhd.files.points import as_columns
from llhd.files.results import Results, read_results
from llhd.gp import Emulator
from llhd.gp.calibration import rms

MAX_PANELS = 12


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    picture = output.with_suffix(".png")
    if picture == output:
        raise ValueError(f"{output} is the name of the plot; name the model as in -o model.llhd")
    protect(output, args.plan, args.results)
    plan = load_plan(args.plan) if _is_plan(Path(args.plan)) else None
    space = read_inputs(args.plan, **reading(args)) if plan is None else plan.space
    model = Emulator(space, args.kernel, device=args.device)
    results = read_results(
        args.results, space if plan is None else plan, args.outputs, **reading(args)
    )
    print(_counts(plan, results), flush=True)
    x: Any = as_columns(space, results.extra)
    if plan is not None:
        x = [plan, x] if len(results.extra) else plan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs failed")
        model.fit(x, results.y, names=results.names)
    model.save(output)
    _report(model)
    with atomic(picture) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        _figure(model).savefig(temporary, dpi=120)
    print(f"Wrote {output} and {picture}")


def _is_plan(path: Path) -> bool:
    if path.suffix.lower() == ".json" or not path.is_file():
        return True
    with open(path, "rb") as file:
        return file.read(64).lstrip().startswith(b"{")


def _counts(plan: Plan | None, results: Results) -> str:
    runs, extra = len(results.y), len(results.extra)
    text = f"{runs - results.missing - results.failed:,} of {runs:,} runs complete; "
    text += f"{results.missing:,} missing, {results.failed:,} failed"
    return text + (f"; {extra:,} were not in the plan" if plan is not None and extra else "")


def _report(model: Emulator) -> None:
    assert model.y is not None
    y = model.y.view(len(model.y), -1).T
    spreads = rms(y - y.nanmean(1, keepdim=True)).tolist()
    errors, coverages = (part.view(-1).tolist() for part in model.accuracy())
    print("To expect at new points, judged on held-out runs:")
    for k, name in enumerate(model.names):
        share = f" ({100 * errors[k] / spreads[k]:.2g}% of its spread)" if spreads[k] else ""
        power = model.powers[k]
        scale = {1.0: "", 0.0: " on its logarithm"}.get(power, f" on its power {power:.2g}")
        print(
            f"  {name}: RMSE {errors[k]:.3g}{share}, {coverages[k]:.0%} inside the 95% interval, "
            f"kernel {model.families[k]}{scale}"
        )


def _figure(model: Emulator) -> Figure:
    assert model.y is not None
    rows, errors = model.held_out
    y = model.y.view(len(model.y), -1)[rows].T
    shown = min(len(y), MAX_PANELS)
    down, across = -(-shown // 3), min(shown, 3)
    figure = Figure((4.5 * across, 4.2 * down), layout="constrained")
    for k, name in enumerate(model.names[:shown]):
        known = torch.isfinite(errors[k])
        if known.any():
            ax = figure.add_subplot(down, across, k + 1)
            plots.predictions(y[k, known], (y[k] - errors[k])[known], ax=ax)
            ax.set(xlabel="simulated", ylabel="predicted from the other runs")
            ax.set_title(name, parse_math=False)
            if model.powers[k] < 0.5 and np.ptp(y[k, known].log().nan_to_num().cpu().numpy()) > 5:
                ax.set(xscale="log", yscale="log")
    return figure
