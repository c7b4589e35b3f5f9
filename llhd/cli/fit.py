"""``llhd fit``."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from llhd import plots
from llhd.cli.common import protect, reading
from llhd.files.atomic import atomic
from llhd.files.plans import load_plan
from llhd.files.results import read_results
from llhd.gp import WindowGP
from llhd.gp.kernels import family_of


def run(args: argparse.Namespace) -> None:
    output = Path(args.output)
    picture = output.with_suffix(".png")
    if picture == output:
        raise ValueError(f"{output} is the name of the plot; name the model as in -o model.llhd")
    protect(output, args.plan, args.results)
    plan = load_plan(args.plan)
    model = WindowGP(plan, args.kernel, device=args.device)
    results = read_results(args.results, plan, args.outputs, **reading(args))
    used = len(plan) - results.missing - results.failed
    left_out = f"{results.missing:,} missing, {results.failed:,} failed"
    print(f"{used:,} of {len(plan):,} runs complete; {left_out}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs failed")
        model.fit(results.y, names=results.names)
    model.save(output)

    # With many inputs nearly every run has a window, and so a factor, of its own.
    usable = np.flatnonzero(~np.isnan(results.y).all(1))
    rows = np.random.default_rng(0).permutation(usable)[: 20_000 if plan.d <= 9 else 1000]
    loo = model.loo(rows)
    k = len(results.names)
    errors, y = loo.errors.cpu().view(-1, k), torch.from_numpy(results.y[rows])
    print(f"Leave-one-out accuracy on {len(rows):,} runs:")
    shown = min(k, 12)
    figure = Figure((4.5 * min(shown, 3), 4.2 * -(-shown // 3)), layout="constrained")
    for j, name in enumerate(results.names):
        ran = ~y[:, j].isnan()
        rmse, coverage = float(loo.rmse.view(-1)[j]), float(loo.coverage.view(-1)[j])
        spread = float(np.nanstd(results.y[:, j]))
        family = (family_of(model.kernels[j]) or "?")[0]
        share = f" ({100 * rmse / spread:.2g}% of its spread)" if spread else ""
        print(
            f"  {name}: RMSE {rmse:.3g}{share}, "
            f"{coverage:.0%} inside the 95% interval, kernel {family}"
        )
        if j < shown and ran.any():
            ax = figure.add_subplot(-(-shown // 3), min(shown, 3), j + 1)
            plots.predictions(y[ran, j], y[ran, j] - errors[ran, j], ax=ax)
            ax.set(xlabel="simulated", ylabel="predicted from the other runs")
            ax.set_title(name, parse_math=False)
    with atomic(picture) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(temporary, dpi=120)
    print(f"Wrote {output} and {picture}")
