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
from llhd.cli.common import MAX_LISTED, protect, reading, save_figure
from llhd.files.inputs import read_inputs
from llhd.files.plans import Plan, load_plan
from llhd.files.points import as_columns
from llhd.files.results import Results, read_results, with_more
from llhd.gp import Emulator, statistics


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    picture = output.with_suffix(".png")
    if picture == output:
        raise ValueError(f"{output} is the name of the plot; name the model as in -o model.llhd")
    protect(output, args.plan, args.results, *args.more)
    plan = load_plan(args.plan) if _is_plan(Path(args.plan)) else None
    space = read_inputs(args.plan, fixed=True, **reading(args)) if plan is None else plan.space
    model = Emulator(space, args.kernel, share=args.share, device=args.device)
    source = space if plan is None else plan
    results = read_results(args.results, source, args.outputs, args.failed, **reading(args))
    for path in args.more:
        results = with_more(results, path, source, failed=args.failed, **reading(args))
    print(_counts(plan, results), flush=True)
    x: Any = as_columns(space, results.extra)
    if plan is not None:
        x = [plan, x] if len(results.extra) else plan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs failed")
        if args.failed:
            warnings.filterwarnings("ignore", ".*If that marks a failure")
        model.fit(x, results.y, names=results.names)
    model.save(output)
    _report(model)
    save_figure(
        _figure(model) if len(model.names) <= MAX_LISTED else _series_figure(model), picture
    )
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
    spreads = statistics.spread(y).tolist()
    errors, coverages = (part.view(-1).tolist() for part in model.accuracy())
    print("To expect at new points, judged on held-out runs:")
    listed = list(range(len(errors)))
    if len(errors) > MAX_LISTED:
        shares = [
            error / spread if spread else 0.0 for error, spread in zip(errors, spreads, strict=True)
        ]
        kernels = f"{len(model.layer.covariance)} shared" if model.shared else "their own"
        print(
            f"  {len(errors):,} outputs with {kernels} kernels: median RMSE "
            f"{100 * np.median(shares):.2g}% of the spread, {np.mean(coverages):.0%} inside the "
            "95% interval. The worst:"
        )
        listed = np.argsort(shares)[:-4:-1].tolist()
    for k in listed:
        name = model.names[k]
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
    down, across = -(-len(y) // 3), min(len(y), 3)
    figure = Figure((4.5 * across, 4.2 * down), layout="constrained")
    expected = model.accuracy().rmse.view(-1).tolist()
    for k, name in enumerate(model.names):
        known = torch.isfinite(errors[k])
        if known.any():
            ax = figure.add_subplot(down, across, k + 1)
            plots.predictions(y[k, known], (y[k] - errors[k])[known], ax=ax)
            label = ax.texts[0]
            label.set_text(
                f"{label.get_text()} at these runs\nRMSE {expected[k]:.3g} to expect at new points"
            )
            ax.set(xlabel="simulated", ylabel="predicted from the other runs")
            ax.set_title(name, parse_math=False)
            if model.powers[k] < 0.5 and np.ptp(y[k, known].log().nan_to_num().cpu().numpy()) > 5:
                ax.set(xscale="log", yscale="log")
    return figure


def _series_figure(model: Emulator) -> Figure:
    """A typical and the worst held-out run, and the error along the outputs."""
    assert model.y is not None
    rows, errors = model.held_out
    y, numbers = model.y.T, np.arange(1, len(errors) + 1)
    figure = Figure((11, 4.2), layout="constrained")
    runs, sizes = figure.subplots(1, 2)
    order = statistics.rms(errors.T).nan_to_num(0.0).argsort()
    for k, (place, label) in enumerate([(len(order) // 2, "a typical run"), (-1, "the worst run")]):
        true, error = y[:, rows[order[place]]].cpu(), errors[:, order[place]].cpu()
        runs.plot(numbers, true, color=f"C{k}", linewidth=3, alpha=0.4, label=label)
        runs.plot(numbers, true - error, "--", color="black", linewidth=1, label="predicted" * k)
    runs.set(xlabel="output", title="Runs predicted from the others")
    runs.legend()
    spread = statistics.spread(y)
    for label, values in (("spread", spread), ("RMSE to expect", model.accuracy().rmse)):
        sizes.plot(numbers, values.where(values > 0, torch.nan).cpu(), label=label)
    sizes.set(xlabel="output", yscale="log")
    sizes.legend()
    return figure
